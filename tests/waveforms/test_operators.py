"""Both channel operators, and the equalizer on them, against dense matrices."""

import numpy as np
import pytest
import tensorflow as tf

import zak_sionna as zs
from tests import reference
from tests.helpers import assert_close, compiled, db, error_db, gaussian, qpsk
from tests.waveforms.own import OTSM, matrix_of_waveform, random_waveform
from zak_sionna.channel.propagation import Propagation
from zak_sionna.dd.pilot_patterns import Placement
from zak_sionna.dd.pulse_model import PulseModel
from zak_sionna.dd.waveform import ZakOTFS, transform_of
from zak_sionna.frames.ofdm.model import GridModel
from zak_sionna.links.frame_link import frames_received

GRID, NO = zs.DDGrid(12, 8), tf.constant([0.05], tf.float64)
LONG = zs.PowerDelayProfile([0, 3e-6, 9e-6], [0, -3, -6], 3e3)
MIMO = {"num_rx_ant": 3, "num_tx_ant": 2}


def matrix_of_map(function, shape):
    units = np.eye(np.prod(shape), dtype=complex).reshape(-1, *shape)
    return np.reshape(function(tf.constant(units)), (len(units), -1)).T


def dense_lmmse(matrix, y, variance, no):
    """Each symbol's estimate without its own prior, and the variance of its error."""
    inverse = np.linalg.inv((matrix * variance) @ matrix.conj().T + no * np.eye(len(matrix)))
    gains = np.sum(matrix.conj() * (inverse @ matrix), 0).real
    return matrix.conj().T @ inverse @ y / gains, 1 / gains - variance


def check_adjoint_and_solve(operator, shape):
    matrix = matrix_of_map(operator.apply, shape)
    for own, dense in (operator, matrix), (operator.transposed(), matrix.conj().T):
        x, y = (
            gaussian(0, 1, size // np.prod(shape[1:]), *shape[1:]) for size in dense.shape[::-1]
        )
        assert_close(np.ravel(own.adjoint(tf.constant(y))), dense.conj().T @ y.ravel(), 1e-9)
        unit, noise = own.normalized(NO)
        dense = dense * float(noise[0] / NO[0]) ** 0.5
        expected = np.linalg.solve(
            dense.conj().T @ dense + float(noise[0]) * np.eye(x.size), x.ravel()
        )
        assert_close(np.ravel(unit.solve(tf.constant(x), noise)), expected, 1e-3)
    return matrix


def on_pulse(waveform, streams):
    pilots = zs.SpreadPilot(GRID) if streams > 1 else zs.GuardedPilot(GRID, (3, 8))
    transform = transform_of(waveform, GRID, tf.complex128)
    model = PulseModel(GRID, Placement.of(pilots, streams), transform)
    h = gaussian(1, 1, streams, streams, 5, 3) / 4
    zak, own = (matrix_of_waveform(x, GRID) for x in (ZakOTFS(GRID), transform.waveform))
    zak, own = (np.kron(np.eye(streams), x) for x in (zak, own))
    in_time = zak @ reference.block_matrix(h[0], *GRID.shape) @ zak.conj().T
    return model, model.channel(tf.constant(h)), in_time, own


def test_the_operator_on_a_pulse_is_the_dense_matrix():
    _, operator, expected, _ = on_pulse(None, 2)
    assert_close(check_adjoint_and_solve(operator, (2, 96)), expected, 1e-9)


@pytest.mark.parametrize("streams", [1, 2])
@pytest.mark.parametrize("waveform", [None, OTSM(), zs.CPFreeOFDM(12), zs.CPFreeOFDM(1)], ids=str)
def test_on_a_pulse_each_symbols_estimate_and_variance_are_exact(waveform, streams):
    """A waveform that does not spread has a prior variance for each symbol."""
    model, operator, in_time, own = on_pulse(waveform, streams)
    assert model.spreads == (not isinstance(waveform, zs.CPFreeOFDM))
    mask = np.tile(model.placement.data_mask.ravel(), streams)
    variance = np.random.default_rng(0).uniform(0.02, 1, (1, streams, mask.sum() // streams))
    pooled, y = model.pooled(tf.constant(variance)), gaussian(2, 1, streams, 96)
    found = operator.lmmse(tf.constant(y), pooled, NO)
    matrix = (in_time @ own)[:, mask]
    expected = dense_lmmse(matrix, y.ravel(), np.ravel(pooled + 0 * variance), 0.05)
    for ours, theirs in zip(found, expected, strict=True):
        # There an empty carrier has a small variance, and not none.
        assert_close(np.ravel(ours), theirs, 1e-8 if model.spreads or mask.all() else 0.05)


@pytest.mark.parametrize("waveform", [zs.CPFreeOFDM(96), random_waveform(96, complex)], ids=type)
def test_without_cells_the_probed_variances_are_near_the_exact_ones(waveform):
    model, _, _, own = on_pulse(waveform, 2)
    h = gaussian(1, 1, 2, 2, 5, 3) / 2 * [0.1, 1, 0.1]
    zak = np.kron(np.eye(2), matrix_of_waveform(ZakOTFS(GRID), GRID))
    matrix = zak @ reference.block_matrix(h[0], *GRID.shape) @ zak.conj().T @ own
    y, ones = gaussian(2, 1, 2, 96), tf.ones([1, 2, 1], tf.float64)
    no_eff = model.channel(tf.constant(h)).lmmse(tf.constant(y), ones, NO)[1]
    assert model.cells is None
    assert np.std(db(np.ravel(no_eff) / dense_lmmse(matrix, y.ravel(), 1, 0.05)[1])) < 0.7


def over_ofdm(kind, **options):
    link = kind(GRID, LONG, coderate=None, precision="double", **options)
    model, drawn = (
        GridModel(link.frame_config.modem, link.channel_source, False),
        link.draw_channel(1),
    )
    true = Propagation(link.channel_source, link.channel_source.admit(drawn, 1))
    return link, drawn, model, model.channel(model.of_paths(true))


SHORT = {"cyclic_prefix": 1e-6, "window_length": 2e-6}
LATTICE = {"subcarrier_spacing": 30e3, "pilot_spacing": (2, 3)}


@pytest.mark.filterwarnings("ignore::zak_sionna.arguments.checks.ErrorFloorWarning")
@pytest.mark.parametrize(
    ("kind", "options"),
    [(zs.OFDMLink, LATTICE | SHORT | MIMO), (zs.OFDMLink, LATTICE), (zs.MCOTFSLink, SHORT)],
)
def test_the_operator_over_ofdm_is_the_simulated_channel_with_its_isi(kind, options):
    link, drawn, model, operator = over_ofdm(kind, **options)
    streams = len(model.placement.pilot)
    symbols = tf.constant(qpsk(0, streams, link.num_data_symbols))
    frames = model.placement.place(symbols[None])
    x = model.modulate(frames + model.placement.pilot * 10 ** (link.pilots.pdr_db / 20))
    drawn = link.channel_source.admit(drawn, 1)
    y = frames_received(link, symbols, drawn, 0 * NO, link.stage_settings()).y
    y = np.reshape(model.as_frames("y", y, y.dtype), (1, -1, *x.shape[2:]))
    # The first symbol also gets the frame before.
    assert error_db(operator.apply(x)[:, :, 1:], y[:, :, 1:]) < (
        -55 if "window_length" in options else -35
    )
    check_adjoint_and_solve(operator, x.shape[1:])


@pytest.mark.filterwarnings("ignore::zak_sionna.arguments.checks.ErrorFloorWarning")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (zs.OFDMLink, LATTICE),
        (zs.OFDMLink, LATTICE | MIMO),
        (zs.OFDMLink, LATTICE | SHORT),
        (zs.OFDMLink, {"transform_precoding": True}),
        (zs.ZakOFDMLink, {"pilots": zs.SpreadPilot(GRID)} | MIMO),
    ],
)
def test_over_ofdm_the_estimates_and_their_variances_are_near_the_exact_ones(kind, options):
    _, _, model, operator = over_ofdm(kind, **options)
    shape = len(model.placement.pilot), model.placement.num_data_symbols
    matrix = matrix_of_map(
        lambda x: operator.apply(model.modulate(model.placement.place(x))), shape
    )
    variance = np.random.default_rng(0).uniform(0.02, 1, (1, *shape))
    pooled = model.pooled(tf.constant(variance))
    variance = np.ravel(pooled + 0 * variance)
    y = matrix @ (gaussian(1, len(variance)) * variance**0.5) + 0.05**0.5 * gaussian(2, len(matrix))
    signal = tf.reshape(y, [1, -1, *operator.local.shape[3::2]])
    x_hat, no_eff = map(np.ravel, np.broadcast_arrays(*operator.lmmse(signal, pooled, NO)))
    expected, exact = dense_lmmse(matrix, y, variance, 0.05)
    assert np.mean(np.abs(x_hat - expected) ** 2 / exact) < 0.1
    assert np.sqrt(np.mean(db(no_eff / exact) ** 2)) < 1


def test_in_a_compiled_loop_the_equalizer_gives_what_it_gives_eagerly():
    """XLA got this size wrong when a matrix of equal constants weighted the variances."""
    pilots = zs.SpreadPilot(zs.DDGrid(20, 20))
    equalizer = zs.EPEqualizer(pilots, 2, support=zs.DDSupport(-2, 6, 12))
    y, h = (
        tf.constant(x, tf.complex64) for x in (gaussian(0, 16, 20, 20), gaussian(1, 16, 13, 5) / 8)
    )

    def no_eff(y, h):
        return equalizer(y, h, 0.0, 4.0, prior=tf.zeros([16, 800]))[1]

    assert_close(compiled(no_eff)(y, h), no_eff(y, h), 1e-3)
