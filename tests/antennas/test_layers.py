"""The layers with antennas, against dense block matrices."""

from functools import partial

import numpy as np
import pytest
from sionna.phy.mapping import Constellation

import zak_sionna as zs
from tests import reference
from tests.helpers import (
    PAPER_GRID,
    THREE_PATHS,
    assert_close,
    compiled,
    db,
    error_db,
    gaussian,
    qpsk,
)
from tests.layers.cases import CASES
from tests.layers.test_lmmse_estimator import SMALL, principal_filters
from zak_sionna.dd.filters import half_widths_of, matched_filters

GRID, NO = zs.DDGrid(7, 5), 10**-1.5
DOWNLINKS = pytest.mark.parametrize(("users", "antennas"), [(1, 3), (2, 3), (2, 2)])


def arrays(num_rx_ant, num_tx_ant, precision="double"):
    return {"num_rx_ant": num_rx_ant, "num_tx_ant": num_tx_ant, "precision": precision}


def test_the_channel_is_the_block_matrix():
    x, h = gaussian(0, 4, 3, 7, 5), gaussian(1, 2, 3, 5, 7)
    expected = x.reshape(4, -1) @ reference.block_matrix(h, 7, 5).T
    assert_close(zs.DDChannel(GRID, **arrays(2, 3))(x, h), expected.reshape(4, 2, 7, 5), 1e-9)


@pytest.mark.parametrize(("users", "antennas", "precision"), [(1, 3, "single"), (2, 3, "double")])
def test_the_filters_are_those_of_least_leakage(users, antennas, precision):
    h, x = gaussian(1, users, antennas, 5, 3) / 4, gaussian(2, users, 7, 5)
    precoder = zs.DDPrecoder(GRID, zs.DDSupport(-1, 2, 1), **arrays(users, antennas, precision))
    a, tolerance = precoder.filter(h, 0.05), 2e-3 if precision == "single" else 1e-8
    outside = np.sum(np.abs(h[..., 0, :]) ** 2) / antennas  # delay −2 counts as noise
    dense = reference.least_leakage(h, (-1, 2, 1), 7, 5, 0.05 + outside)
    dense = np.array([[reference.array_of(taps, a.shape[-2:]) for taps in row] for row in dense])
    assert_close(a, dense, tolerance)
    sent = reference.block_matrix(dense, 7, 5) @ x.ravel()
    assert_close(precoder(x, h, 0.05), sent.reshape(antennas, 7, 5), tolerance)


@DOWNLINKS
def test_rzf_is_the_dense_inverse_at_the_energy_of_all_frames(users, antennas):
    h, x = gaussian(1, users, antennas, 5, 3), gaussian(2, users, 7, 5)
    dense = reference.regularised_inverse(reference.block_matrix(h, 7, 5), 2.0) @ x.ravel()
    dense *= np.linalg.norm(x) / np.linalg.norm(dense)
    ours = zs.RZFPrecoder(GRID, **arrays(users, antennas))(x, h, 0.5)
    assert_close(ours, dense.reshape(antennas, 7, 5), 1e-9)


def test_single_precision_keeps_each_users_sinr():
    grid, support = zs.DDGrid(10, 8), zs.DDSupport(-1, 2, 1)
    paths = zs.VehicularA(3e3)(3, num_rx_ant=2, num_tx_ant=3)
    h = np.array(zs.effective_channel(grid, paths, (6, 6), precision="double"))[..., 5:9, 5:8]
    h = np.pad(h, [(0, 0)] * 3 + [(1, 0), (0, 0)])
    h[1, 1] *= 0.03  # a far user beside a near one
    h[2, 1] = h[2, 0] + 0.05 * h[2, 1]  # and two on nearly one channel
    h, no, sinrs = np.concatenate([h] * 3), np.repeat([10.0, 1e-2, 1e-4], 3), []
    for precision in "single", "double":
        precoder = zs.DDPrecoder(grid, support, **arrays(2, 3, precision))
        a = compiled(partial(precoder.filter, h, no), xla=False)().numpy()
        h_a = zs.compose_filters(grid, h[:, :, :, None], a[:, None], precision="double")
        taps = np.abs(np.sum(h_a, 2)) ** 2
        own = np.einsum("buu->bu", taps[..., taps.shape[-2] // 2, taps.shape[-1] // 2])
        sinrs.append(db(own / (taps.sum((2, 3, 4)) - own + no[:, None])))
    assert np.abs(sinrs[0] - sinrs[1]).max() < 0.01


def steered_channel(users, antennas):
    r, t = np.arange(users)[:, None, None], np.arange(antennas)[:, None]
    turns = r * np.array([0, 0.5, -0.8]) + t * np.array([0.3, -0.4, 0.9])
    paths = THREE_PATHS._replace(gain=THREE_PATHS.gain * np.exp(1j * np.pi * turns))
    return zs.effective_channel(PAPER_GRID, paths, (9, 9), precision="double")


@pytest.mark.parametrize("expected", [[19.29], [15.47, 15.46]])
def test_the_sinr_of_rzf_on_four_antennas(expected):
    """On average over the data, so from the matrix of which the layer's frame is a multiple."""
    users = len(expected)
    h, x = steered_channel(users, 4).numpy(), qpsk(0, users, 18, 18)
    channel = reference.block_matrix(h, 18, 18)
    precoder = reference.regularised_inverse(channel, 1 / NO)
    ours, dense = zs.RZFPrecoder(PAPER_GRID, **arrays(users, 4))(x, h, NO), precoder @ x.ravel()
    assert_close(np.ravel(ours), dense * np.linalg.norm(x) / np.linalg.norm(dense), 1e-9)
    whole = channel @ precoder * np.sqrt(x.size) / np.linalg.norm(precoder)
    useful = np.abs(np.diag(whole).reshape(users, -1).mean(1)) ** 2
    received = np.sum(np.abs(whole) ** 2, 1).reshape(users, -1).mean(1)
    assert db(useful / (received - useful + NO)) == pytest.approx(expected, abs=0.01)


def test_the_sinr_of_lmmse_on_four_antennas():
    h, pilots = matched_filters(PAPER_GRID, steered_channel(2, 4)), zs.SpreadPilot(PAPER_GRID, -100)
    no_eff = zs.JointEqualizer(pilots, **arrays(4, 2))(np.zeros((4, 18, 18)), h, 0.0, NO)[1].numpy()
    mse = np.mean(no_eff / (1 + no_eff), -1)
    assert db(1 / mse - 1) == pytest.approx([15.46, 15.48], abs=0.01)


@pytest.mark.parametrize(("antennas", "streams"), [(2, 1), (3, 2)])
@pytest.mark.parametrize(
    "pilots",
    [zs.SpreadPilot(GRID), zs.GuardedPilot(GRID, (2, 2)), zs.EmbeddedPilot(GRID, 4)],
    ids=["ring", "guard", "periods"],
)
def test_the_equalizer_is_dense_lmmse(pilots, antennas, streams):
    h, y = gaussian(1, antennas, streams, 3, 3), gaussian(2, antennas, 7, 5)
    options, silence = arrays(antennas, streams), np.zeros((streams, pilots.num_data_symbols))
    known = zs.DDGridMapper(pilots, **options)(silence).numpy().ravel()
    is_data, matrix = np.tile(pilots.data_mask.ravel(), streams), reference.block_matrix(h, 7, 5)
    dense = reference.lmmse(matrix, y.ravel(), known, is_data, 0.3 * np.eye(y.size))
    for ours, theirs in zip(
        zs.JointEqualizer(pilots, **options)(y, h, 0.0, 0.3), dense, strict=True
    ):
        assert_close(ours, theirs.reshape(streams, -1), 1e-8)


def test_expectation_propagation_is_the_dense_iteration_on_a_strong_and_a_weak_stream():
    pilots, options = zs.SpreadPilot(GRID), arrays(3, 2)
    h, mapper = gaussian(1, 3, 2, 3, 3) * [[[0.3]], [[0.1]]], zs.DDGridMapper(pilots, **options)
    y = zs.DDChannel(GRID, **options)(mapper(qpsk(0, 2, 35)), h, 0.1).numpy()
    matrix, points = reference.block_matrix(h, 7, 5), Constellation("qam", 2).points.numpy()
    data = y.ravel() - matrix @ mapper(np.zeros((2, 35))).numpy().ravel()
    dense, _ = reference.expectation_propagation(
        matrix, data, 0.1, points, np.full((70, 4), 0.25), 3, 2
    )
    x_hat, _ = zs.EPEqualizer(pilots, 3, **options)(y, h, 0.0, 0.1)
    assert_close(x_hat, dense.reshape(2, 35), 1e-5)


@pytest.mark.parametrize("pilots", [zs.GuardedPilot(SMALL, (6, 3)), zs.SpreadPilot(SMALL)])
def test_the_estimator_is_the_dense_one_for_all_streams_at_once(pilots):
    channel, options = zs.VehicularA(2e3), arrays(3, 2, "single")
    symbols, variances = qpsk(1, 2, pilots.num_data_symbols), np.array([[0.1], [0.6]])
    h = zs.effective_channel(SMALL, channel(1, num_rx_ant=3, num_tx_ant=2), (6, 6))[0]
    mapper = zs.DDGridMapper(pilots, **options)
    y = zs.DDChannel(SMALL, **options)(mapper(symbols), h, 0.05).numpy()
    soft = {"data_mean": 0.8 * symbols, "data_var": variances + 0 * symbols.real}
    h_hat, err_var = zs.LMMSEEstimator(pilots, channel, **options)(y, 0.05, **soft)

    filters = principal_filters(SMALL, channel, half_widths_of(h_hat))
    modes = [reference.channel_matrix(reference.taps_of(u), 9, 7) for u in filters]
    a = np.array([u @ x.ravel() for x in mapper(0.8 * symbols).numpy() for u in modes]).T
    gain = reference.gain_over_prior(filters, y, mapper(0.8 * symbols), soft["data_var"], 0.05)
    reached = sum(np.abs(u) ** 2 for u in modes) @ pilots.data_mask.ravel()
    noise = 0.05 + gain * reached * variances.sum()
    error = np.linalg.inv(a.conj().T / noise @ a + np.eye(a.shape[1]))
    weights = (error @ a.conj().T / noise @ y.reshape(3, -1).T).T.reshape(3, 2, -1)
    assert error_db(h_hat, np.tensordot(weights, filters, 1)) < -33
    totals = np.diag(error).real.reshape(2, -1) @ np.sum(np.abs(filters) ** 2, (1, 2))
    assert_close(np.sum(err_var, (2, 3)), np.tile(totals, (3, 1)), 0.03)


def test_the_streams_pilots_share_out_a_guard_or_a_period():
    def pilots_of(pilots):
        silence = np.zeros((3, pilots.num_data_symbols))
        return zs.DDGridMapper(pilots, num_tx_ant=3)(silence).numpy()

    guarded = pilots_of(zs.GuardedPilot(PAPER_GRID, (9, 5)))
    assert np.argwhere(guarded).tolist() == [[0, 6, 9], [1, 9, 9], [2, 12, 9]]
    spread = pilots_of(zs.SpreadPilot(PAPER_GRID))
    six_later = np.eye(13)[12][:, None]
    assert_close(spread[1:], zs.twisted_convolution(PAPER_GRID, six_later, spread[:2]), 1e-5)


ONE_BY_ONE = "channel, precoder, learned precoder, rzf precoder, correlator, lmmse estimator, ep"


@pytest.mark.parametrize("name", [*ONE_BY_ONE.split(", "), "joint, guard", "waveform channel"])
def test_one_antenna_at_each_end_is_the_layer_without_antennas(name):
    def with_axes(x):
        if isinstance(x, zs.DDPaths):
            return zs.DDPaths(*(part[:, None, None] for part in x))
        return x if x.ndim == 1 else x[:, None, None] if x.shape[1:] == (3, 3) else x[:, None]

    case = CASES[name]
    ours = case.layer(num_rx_ant=1, num_tx_ant=1)(*map(with_axes, case.inputs))
    plain = case.layer()(*case.inputs)
    for x, expected in zip(
        *([o] if hasattr(o, "shape") else o for o in (ours, plain)), strict=True
    ):
        assert x.shape[1] == 1
        assert_close(np.reshape(x, expected.shape), expected, 1e-6)


def test_the_waveform_channel_with_antennas_is_the_dd_channel():
    grid, x, options = zs.DDGrid(8, 6), gaussian(0, 2, 3, 8, 6), arrays(2, 3)
    paths = zs.VehicularA(3e3)(2, num_rx_ant=2, num_tx_ant=3)
    r = zs.WaveformChannel(grid, 4, **options)(zs.ZakModulator(grid, 4)(x), paths)
    y = zs.DDChannel(grid, **options)(x, zs.effective_channel(grid, paths))
    assert error_db(zs.ZakDemodulator(grid, 4)(r), y) < -40


X, H, SPREAD = np.ones((3, 7, 5)), np.ones((2, 3, 3, 3)), zs.SpreadPilot(GRID)
MISTAKES = {
    r"h has shape \(3, 2, 3, 3\) .* num_rx_ant=2, num_tx_ant=3.* swapped": lambda: zs.DDChannel(
        GRID, **arrays(2, 3)
    )(X, H.swapaxes(0, 1)),
    r"x has shape \(3, 7, 5\) .* num_rx_ant=2.* swapped": lambda: zs.RZFPrecoder(
        GRID, **arrays(2, 3)
    )(X, H, 0.1),
    r"y has shape \(7, 5\) .* give it these axes": lambda: zs.PilotEstimator(SPREAD, num_rx_ant=2)(
        X[0], 0.1
    ),
    "num_rx_ant=3 is more streams than num_tx_ant=2": lambda: zs.RZFPrecoder(GRID, **arrays(3, 2)),
    "num_tx_ant=3 is more streams than num_rx_ant=2": lambda: zs.EPEqualizer(
        SPREAD, **arrays(2, 3)
    ),
    "num_rx_ant=9 is too many streams": lambda: zs.RZFPrecoder(GRID, **arrays(9, 16)),
    "num_tx_ant=65 is not valid": lambda: zs.DDChannel(GRID, num_tx_ant=65),
    "use LMMSEEstimator": lambda: zs.PilotEstimator(SPREAD, **arrays(2, 2)),
    "no argument num_rx_ant": lambda: zs.OneTapEqualizer(SPREAD, num_rx_ant=2),
    "num_tx_ant=4 pilots do not fit the 3 delay rows": lambda: zs.DDGridMapper(
        zs.GuardedPilot(GRID, (3, 3)), num_tx_ant=4
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
