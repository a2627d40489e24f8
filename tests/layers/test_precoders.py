import numpy as np
import pytest
import tensorflow as tf

import zak_sionna as zs
from tests import reference
from tests.helpers import (
    PAPER_GRID,
    THREE_PATHS,
    TOLERANCE,
    assert_close,
    compiled,
    db,
    gaussian,
    matrix_of,
)
from tests.layers.cases import hard_channels
from zak_sionna import DDGrid, DDPrecoder, DDSupport, RZFPrecoder

RHO, SUPPORT = 10**1.5, (-2, 4, 2)
DOUBLE = {"precision": "double"}


def sinr_db(grid, h, a, rho):
    return db(reference.sinr(reference.taps_of(zs.compose_filters(grid, h, a, **DOUBLE)), rho))


@pytest.mark.parametrize(("precision", "tolerance"), [("single", 2e-5), ("double", 1e-6)])
def test_reference_values(precision, tolerance):
    h = zs.effective_channel(PAPER_GRID, THREE_PATHS, (12, 12), precision=precision)
    a = DDPrecoder(PAPER_GRID, DDSupport(*SUPPORT), precision=precision).filter(h, 1 / RHO)
    expected = {
        (0, 0): 0.556813 + 0.108393j,
        (-1, 0): 0.102391 + 0.192172j,
        (0, -1): 0.336283 + 0.059467j,
        (1, 1): -0.002702 + 0.002776j,
    }
    taps = reference.taps_of(a)
    assert {key: taps[key] for key in expected} == pytest.approx(expected, abs=tolerance)
    assert np.count_nonzero(a) == 12 * 14
    assert sinr_db(PAPER_GRID, h, [[1]], RHO) == pytest.approx(0.36, abs=0.005)
    assert sinr_db(PAPER_GRID, h, a, RHO) == pytest.approx(8.78, abs=0.005)


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize(
    ("shape", "support"),
    [
        ((18, 18), SUPPORT),
        ((7, 5), (-1, 2, 1)),
        ((6, 9), (0, 4, 4)),
        ((9, 4), (0, 0, 0)),
        ((4, 2), (-1, 2, 0)),
    ],
)
def test_theorem_1_as_the_paper_writes_it(shape, support, precision):
    h = gaussian(0, 11, 11)
    precoder = DDPrecoder(DDGrid(*shape), DDSupport(*support), precision=precision)
    a = precoder.filter(h, 1 / RHO)
    expected = reference.array_of(
        reference.theorem_1(reference.taps_of(h), support, *shape, RHO), a.shape
    )
    assert_close(a, expected, TOLERANCE[precision])
    x = gaussian(1, *shape)
    precoded = matrix_of(precoder.grid, expected) @ x.ravel()
    assert_close(np.ravel(precoder(x, h, 1 / RHO)), precoded, TOLERANCE[precision])


def test_l_max_at_run_time_is_l_max_in_the_support():
    h, x, grid = gaussian(0, 9, 9), gaussian(1, 8, 9), DDGrid(8, 9)
    changed = DDPrecoder(grid, DDSupport(-1, 2, 1))(x, h, 0.1, l_max=3)
    assert_close(changed, DDPrecoder(grid, DDSupport(-1, 2, 3))(x, h, 0.1), 2e-4)


@pytest.mark.parametrize("seed", range(3))
def test_unit_energy_and_no_perturbation_raises_the_papers_sinr(seed):
    grid, support, h = DDGrid(7, 6), (-1, 1, 1), gaussian(seed, 3, 3)
    a = DDPrecoder(grid, DDSupport(*support), **DOUBLE).filter(h, 1 / RHO).numpy()
    assert np.linalg.norm(matrix_of(grid, a)) ** 2 == pytest.approx(grid.num_carriers)
    best = sinr_db(grid, h, a, RHO)
    for step in 1e-4, -1e-4, 0.3:
        other = a + step * gaussian(seed + 1, *a.shape) * (a != 0)
        assert sinr_db(grid, h, other / np.linalg.norm(other), RHO) < best


@pytest.mark.slow
def test_single_precision_under_xla_keeps_the_dense_sinr_on_hard_channels():
    channels = hard_channels()
    design = compiled(DDPrecoder(PAPER_GRID, DDSupport(*SUPPORT)).filter)
    for rho in 0.1, 10**1.5, 1e4:
        filters = design(channels, tf.constant(1 / rho))
        for h, a in zip(channels, filters, strict=True):
            dense = reference.theorem_1(reference.taps_of(h), SUPPORT, 18, 18, rho)
            expected = sinr_db(PAPER_GRID, h, reference.array_of(dense, a.shape), rho)
            assert sinr_db(PAPER_GRID, h, a, rho) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize(
    ("shape", "taps"), [((18, 18), 13), ((7, 5), 9), ((4, 2), 19), ((5, 3), 1)]
)
def test_rzf_is_the_dense_regularised_inverse_at_the_frames_energy(shape, taps, precision):
    grid, h, x = DDGrid(*shape), gaussian(0, taps, 5), gaussian(1, *shape)
    expected = reference.regularised_inverse(matrix_of(grid, h), 2.0) @ x.ravel()
    expected *= np.linalg.norm(x) / np.linalg.norm(expected)
    precoded = RZFPrecoder(grid, precision=precision)(x, h, 0.5)
    assert_close(np.ravel(precoded), expected, TOLERANCE[precision])


def frame_sinr_db(matrix, x, precoded, rho):
    received = matrix @ np.ravel(precoded)
    gain = np.vdot(x, received) / np.vdot(x, x)
    return db(abs(gain) ** 2 / (np.mean(np.abs(received - gain * x.ravel()) ** 2) + 1 / rho))


def test_rzf_keeps_the_dense_sinr_on_hard_channels():
    channels, x = hard_channels(), gaussian(0, 18, 18)
    for rho in 0.1, 10**1.5, 1e4:
        for h, precoded in zip(
            channels, RZFPrecoder(PAPER_GRID)(x, channels, 1 / rho), strict=True
        ):
            matrix = matrix_of(PAPER_GRID, h)
            dense = reference.regularised_inverse(matrix, rho) @ x.ravel()
            dense *= np.linalg.norm(x) / np.linalg.norm(dense)
            expected = frame_sinr_db(matrix, x, dense, rho)
            assert frame_sinr_db(matrix, x, precoded, rho) == pytest.approx(expected, abs=0.01)


def wide_channels():
    """With all their tails: two draws, nulls at the band's edge and within, and a far echo."""
    drawn = zs.effective_channel(PAPER_GRID, zs.VehicularA(5e3)(2), (11, 6), **DOUBLE)
    delays = np.array([[0.5, 0.5], [0.3, 1.3], [-4.2, 3.6]]) / PAPER_GRID.bandwidth
    paths = zs.DDPaths([[0.7, 0.3], [0.7, -0.7], [0.7, 0.7j]], delays, [0.0, 900.0])
    return np.concatenate([drawn, zs.effective_channel(PAPER_GRID, paths, (11, 6), **DOUBLE)])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:half_widths")
def test_rzf_keeps_the_dense_sinr_where_it_factorises_only_the_strong_rows():
    channels, x = wide_channels(), gaussian(0, 18, 18)
    matrices = [matrix_of(PAPER_GRID, h) for h in channels]
    for rho in 0.1, 1e4:
        found = RZFPrecoder(PAPER_GRID)(x, channels, 1 / rho)
        for matrix, precoded in zip(matrices, found, strict=True):
            dense = reference.regularised_inverse(matrix, rho) @ x.ravel()
            dense *= np.linalg.norm(x) / np.linalg.norm(dense)
            expected = frame_sinr_db(matrix, x, dense, rho)
            assert frame_sinr_db(matrix, x, precoded, rho) == pytest.approx(expected, abs=0.01)
    assert np.isfinite(RZFPrecoder(PAPER_GRID)(x, [channels[0], 0 * channels[0]], 0.0)).all()


@pytest.mark.parametrize("antennas", [(1, 1), (2, 3)])
def test_rzf_on_a_wide_filter_has_the_dense_value_and_slope(antennas):
    grid, (users, senders) = DDGrid(7, 3), antennas
    h, change = gaussian(0, 2, *antennas, 15, 3) * 0.6 ** np.abs(np.c_[-7:8])
    x, weights = gaussian(1, users, 7, 3), gaussian(2, senders * 21)

    def dense(step):
        matrix = reference.block_matrix(h + step * change, 7, 3)
        sent = reference.regularised_inverse(matrix, 10.0) @ x.ravel()
        return np.real(weights @ sent) * np.linalg.norm(x) / np.linalg.norm(sent)

    precoder = RZFPrecoder(grid, num_rx_ant=users, num_tx_ant=senders, **DOUBLE)
    step = tf.zeros([], tf.float64)
    with tf.GradientTape() as tape:
        tape.watch(step)
        sent = precoder(x, h + tf.cast(step, tf.complex128) * change, 0.1)
        value = tf.math.real(tf.reduce_sum(weights * tf.reshape(sent, [-1])))
    assert float(value) == pytest.approx(dense(0), rel=1e-9)
    assert float(tape.gradient(value, step)) == pytest.approx((dense(1e-6) - dense(-1e-6)) / 2e-6)


def test_rzf_reference_sinr():
    h, x = zs.effective_channel(PAPER_GRID, THREE_PATHS, (9, 9)), np.eye(324).reshape(324, 18, 18)
    response = (
        matrix_of(PAPER_GRID, h) @ RZFPrecoder(PAPER_GRID)(x, h, 1 / RHO).numpy().reshape(324, -1).T
    )
    useful = abs(np.trace(response) / 324) ** 2
    sinr = useful / (np.linalg.norm(response) ** 2 / 324 - useful + 1 / RHO)
    assert db(sinr) == pytest.approx(10.56, abs=0.02)


def test_the_learned_precoder_starts_as_theorem_1_and_keeps_unit_energy():
    grid, support, h = DDGrid(8, 7), DDSupport(-1, 2, 1), gaussian(0, 3, 7, 7)
    learned = zs.LearnedPrecoder(grid, support)
    assert_close(learned.filter(h, 0.1), DDPrecoder(grid, support).filter(h, 0.1), 1e-6)
    learned.set_weights([w + 0.2 for w in learned.get_weights()])
    np.testing.assert_allclose(np.sum(np.abs(learned.filter(h, 0.1)) ** 2, (1, 2)), 1, rtol=1e-5)


def test_a_subclass_sends_the_filter_that_it_returns():
    class Own(zs.DDPrecoder):
        def filter(self, h, no, l_max=None):
            return h

    grid, x, h = zs.DDGrid(7, 5), gaussian(0, 2, 7, 5), gaussian(1, 2, 3, 3)
    sent = Own(grid, zs.DDSupport(-1, 1, 1))(x, h, 0.1)
    assert_close(sent, zs.twisted_convolution(grid, h, x), 1e-5)


@pytest.mark.parametrize("pulse", [zs.GaussianSincPulse(), zs.GaussianPulse()])
def test_overlapping_carriers_send_the_energy_of_the_frame_before_precoding(pulse):
    grid = DDGrid(18, 18, pulse=pulse)
    h = zs.effective_channel(grid, zs.VehicularA(max_doppler=1e3)(4))
    frames = gaussian(0, 4, 18, 18)
    x = RZFPrecoder(grid)(frames, h, 1 / RHO)
    overlaps = zs.effective_channel(grid, zs.DDPaths([[1.0]], [[0.0]], [[0.0]]))
    sent = np.vdot(x, zs.DDChannel(grid)(x, overlaps, 0.0)).real
    assert db(sent / np.vdot(frames, frames).real) == pytest.approx(0, abs=0.01)
