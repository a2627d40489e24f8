import numpy as np
import pytest
from sionna.phy.mapping import Constellation, qam

import zak_sionna as zs
from tests import reference
from tests.helpers import PAPER_GRID, TOLERANCE, assert_close, db, gaussian, matrix_of, qpsk
from tests.layers.cases import hard_channels
from zak_sionna import DDGrid, DDGridMapper, EmbeddedPilot, JointEqualizer, SinglePilot

DOUBLE = {"precision": "double"}


def dense_lmmse(pilots, y, h, covariance):
    known = np.zeros(pilots.grid.shape)
    known[pilots.position] = np.sqrt(pilots.num_data_symbols * 10 ** (pilots.pdr_db / 10))
    matrix, is_data = matrix_of(pilots.grid, h), pilots.data_mask.ravel()
    return reference.lmmse(matrix, np.ravel(y), known.ravel(), is_data, covariance)


def test_the_papers_estimator_and_biased_equalizer():
    pilots, y, rho, eta = SinglePilot(DDGrid(7, 5), -10.0), gaussian(0, 7, 5), 4.0, 0.1
    h_hat, err_var = zs.PilotEstimator(pilots, **DOUBLE)(y, 1 / rho)
    gain = y[3, 2] / (np.sqrt(34 * eta) * (1 + 1 / (rho * eta * 34)))
    assert_close(h_hat, [[gain]], 1e-12)
    equalizer, data = zs.OneTapEqualizer(pilots, **DOUBLE), np.delete(y.ravel(), 17)
    biased = np.conj(gain) * data / (abs(gain) ** 2 + 1 / rho)
    assert_close(equalizer.biased_estimate(y, h_hat, 1 / rho), biased, 1e-12)
    assert_close(equalizer(y, h_hat, err_var, 1 / rho)[0], data / gain, 1e-12)


@pytest.mark.parametrize(
    "pilots",
    [
        EmbeddedPilot(PAPER_GRID),
        EmbeddedPilot(DDGrid(7, 5), 5),
        EmbeddedPilot(DDGrid(9, 6), 7, 3.0, zs.DDSupport(0, 6, 2)),
    ],
)
def test_read_off_returns_the_taps_of_a_channel_within_its_window(pilots):
    window = pilots.window
    shape = [2 * half + 1 for half in window.half_widths]
    taps = reference.within(reference.taps_of(gaussian(0, *shape)), (window.k_min, window.k_max, 2))
    h = reference.array_of(taps, shape)
    y = zs.DDChannel(pilots.grid)(DDGridMapper(pilots)(np.zeros(pilots.num_data_symbols)), h)
    assert_close(zs.PilotEstimator(pilots)(y, 0.0)[0], h, 1e-5)


def test_the_read_off_error_variance_counts_noise_and_leaking_data():
    pilots, h = EmbeddedPilot(PAPER_GRID, pdr_db=10.0), np.zeros((9, 19), complex)
    h[2:, 8:11] = gaussian(0, 7, 3) / 4
    y = zs.DDChannel(PAPER_GRID)(DDGridMapper(pilots)(qpsk(0, 400, 162)), h, 0.05)
    h_hat, err_var = zs.PilotEstimator(pilots)(y, 0.05)
    measured = np.sum(np.abs(h_hat - h) ** 2, (0, 2))
    np.testing.assert_allclose(np.sum(err_var, (0, 2)), measured, rtol=0.1)


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize(
    ("pilots", "taps"),
    [
        (EmbeddedPilot(PAPER_GRID), 9),
        (EmbeddedPilot(PAPER_GRID), 19),
        (SinglePilot(PAPER_GRID), 7),
        (SinglePilot(DDGrid(7, 5)), 1),
        (SinglePilot(DDGrid(7, 5)), 17),
        (EmbeddedPilot(DDGrid(23, 3), 2), 5),
        (EmbeddedPilot(DDGrid(4, 2), 1), 21),
    ],
)
def test_joint_equalization_is_the_dense_unbiased_lmmse(pilots, taps, precision):
    h, y = gaussian(0, taps, 5) / np.sqrt(5 * taps), gaussian(1, *pilots.grid.shape)
    measured = JointEqualizer(pilots, precision=precision)(y, h, 0.0, 0.02, points=qam(2))
    expected = dense_lmmse(pilots, y, h, 0.02 * np.eye(y.size))
    for ours, dense in zip(measured, expected, strict=True):
        assert_close(ours, dense, TOLERANCE[precision])


@pytest.mark.parametrize("pulse", [zs.GaussianPulse(), zs.GaussianSincPulse()])
def test_joint_equalization_allows_for_coloured_noise(pulse):
    grid = DDGrid(4, 3, pulse=pulse)
    colour = zs.effective_channel(grid, zs.DDPaths([1.0], [0.0], [0.0]), (30, 30), **DOUBLE)
    pilots, h, y = SinglePilot(grid), gaussian(0, 3, 3), gaussian(1, 4, 3)
    expected = dense_lmmse(pilots, y, h, 0.1 * matrix_of(grid, colour))
    for ours, dense in zip(JointEqualizer(pilots, **DOUBLE)(y, h, 0.0, 0.1), expected, strict=True):
        assert_close(ours, dense, 3e-4)


@pytest.mark.parametrize("layout", [SinglePilot, EmbeddedPilot])
def test_single_precision_keeps_the_dense_sinr_on_hard_channels(layout):
    pilots, channels = layout(PAPER_GRID), hard_channels()
    symbols = qpsk(0, pilots.num_data_symbols)
    for no in 10.0, 10**-1.5, 1e-4:
        frames = zs.DDChannel(PAPER_GRID)(DDGridMapper(pilots)(symbols), channels, no)
        outputs = JointEqualizer(pilots)(frames, channels, 0.0, no)
        for h, y, x_hat, no_eff in zip(channels, frames, *outputs, strict=True):
            dense_x, dense_no = dense_lmmse(pilots, y, h, no * np.eye(324))
            assert abs(db(np.mean(no_eff) / np.mean(dense_no))) < 0.01
            errors = [np.linalg.norm(x - symbols) ** 2 for x in (x_hat, dense_x)]
            assert abs(db(errors[0] / errors[1])) < 0.01


def test_a_constellation_that_is_no_square_grid_measures_its_error_too():
    pilots, points = SinglePilot(PAPER_GRID), np.exp(2j * np.pi * np.arange(8) / 8)
    symbols = np.random.default_rng(0).choice(points, (20, 323))
    y = DDGridMapper(pilots)(symbols + 0.2 * gaussian(0, 20, 323))
    equalizer = zs.OneTapEqualizer(pilots, constellation=Constellation("custom", 3, points=points))
    assert np.mean(equalizer(y, [[1]], 0.0, 1e-5)[1]) == pytest.approx(0.04, rel=0.05)
