import numpy as np
import pytest
import tensorflow as tf

import zak_sionna as zs
from tests import reference
from tests.helpers import PAPER_GRID, THREE_PATHS, assert_close, compiled, db, error_db, gaussian
from zak_sionna import DDGrid, DDPaths, effective_channel

DOUBLE = {"precision": "double"}
PULSES = {
    "rrc": (zs.RRCPulse(0.2, 0.2), reference.rrc(0.2), reference.rrc(0.2), 1e-6),
    "unequal": (zs.RRCPulse(0.35, 0.9), reference.rrc(0.35), reference.rrc(0.9), 1e-6),
    # The reference cuts the sinc's slow tails short.
    "sinc": (zs.SincPulse(), np.sinc, np.sinc, 1e-3),
    "gaussian": (zs.GaussianPulse(), *[reference.gaussian(1.584)] * 2, 1e-10),
    "gaussian-sinc": (zs.GaussianSincPulse(), *[reference.gaussian_sinc(0.044)] * 2, 1e-10),
}


@pytest.mark.parametrize("precision", ["single", "double"])
def test_reference_taps(precision):
    h = reference.taps_of(effective_channel(PAPER_GRID, THREE_PATHS, (9, 9), precision=precision))
    expected = {
        (0, 0): 0.672685 - 0.249104j,
        (1, 0): 0.128673 - 0.294389j,
        (0, 1): 0.506576 + 0.070166j,
        (1, -1): 0.040003 - 0.021602j,
    }
    assert {key: h[key] for key in expected} == pytest.approx(expected, abs=1.5e-6)


@pytest.mark.filterwarnings("ignore:half_widths")
@pytest.mark.parametrize("shape", [(7, 5), (3, 2)])
@pytest.mark.parametrize("name", PULSES)
def test_against_numerical_integration(name, shape):
    pulse, *factors, tolerance = PULSES[name]
    grid = DDGrid(*shape, pulse=pulse)
    taps = reference.effective_taps(*shape, 30e3, factors, THREE_PATHS, (6, 2), reach=500)
    expected = reference.array_of(taps, (13, 5))
    assert_close(effective_channel(grid, THREE_PATHS, (6, 2), **DOUBLE), expected, tolerance)
    assert_close(effective_channel(grid, THREE_PATHS, (6, 2)), expected, max(tolerance, 1e-5))


@pytest.mark.parametrize("name", PULSES)
def test_pulses_have_unit_energy_and_spectra_that_match(name):
    pulse = PULSES[name][0]
    edge = pulse.spectrum_edge("doppler")
    u = (np.arange(20_000) + 0.5) / 10_000 * edge - edge
    d = np.array([0.0, 0.4, 1.0, 2.5])
    correlation = (
        np.cos(2 * np.pi * np.outer(d, u)) @ pulse.spectrum("doppler", u) ** 2 * edge / 1e4
    )
    assert correlation[0] == pytest.approx(1)
    ambiguity = pulse.ambiguity("doppler", tf.constant(d), tf.zeros([], tf.float64))
    np.testing.assert_allclose(ambiguity, correlation, atol=1e-7)


@pytest.mark.parametrize("shape", [(18, 18), (7, 5), (6, 8)])
@pytest.mark.parametrize("name", PULSES)
def test_the_waveform_through_equation_1_is_the_dd_relation(name, shape):
    grid, x = DDGrid(*shape, pulse=PULSES[name][0]), gaussian(0, 2, *shape)
    r = zs.WaveformChannel(grid, 4)(zs.ZakModulator(grid, 4)(x), THREE_PATHS)
    y = zs.DDChannel(grid)(x, effective_channel(grid, THREE_PATHS))
    # The default window cuts the sinc's tails at about -25 dB.
    assert error_db(zs.ZakDemodulator(grid, 4)(r), y) < (-22 if name == "sinc" else -40)


def test_the_waveform_is_the_sum_of_shaped_pulses():
    grid, x = DDGrid(6, 8), gaussian(0, 6, 8)
    modulator, n = zs.ZakModulator(grid, 4), np.arange(-29, 30)
    window = np.cos(np.pi / 0.4 * np.clip(np.abs(n) / 48 - 0.4, 0, 0.2))
    weights = zs.ZakModulator(grid)(x).numpy()[n % 48] * window
    pulses = reference.rrc(0.2)(grid.bandwidth * modulator.sample_times[:, None] - n)
    assert modulator.sampling_frequency == 4 * grid.bandwidth
    assert error_db(modulator(x), pulses @ weights / 2) < -60


@pytest.mark.parametrize("name", ["rrc", "gaussian", "gaussian-sinc"])
def test_noise_has_the_covariance_of_the_matched_filter_on_both_routes(name):
    grid, count, no = DDGrid(4, 3, pulse=PULSES[name][0]), 6000, 0.3
    identity = DDPaths([1.0], [0.0], [0.0])
    taps = reference.effective_taps(4, 3, 30e3, PULSES[name][1:3], identity, (9, 9), reach=100)
    expected = no * reference.channel_matrix(taps, 4, 3)
    silence = np.zeros((count, 4, 3))
    r = zs.WaveformChannel(grid, 4)(zs.ZakModulator(grid, 4)(silence), identity, no)
    for y in zs.DDChannel(grid)(silence, [[1]], no), zs.ZakDemodulator(grid, 4)(r):
        flat = y.numpy().reshape(count, -1)
        np.testing.assert_allclose(flat.T @ flat.conj() / count, expected, atol=0.06 * no)


def test_the_default_window_holds_the_whole_crystalline_regime():
    corner = DDPaths([1.0], [17.5 / 540e3], [8.5 / 0.6e-3])
    energies = [
        np.sum(np.abs(effective_channel(PAPER_GRID, corner, half_widths, **DOUBLE)) ** 2)
        for half_widths in (None, (80, 80))
    ]
    assert db(1 - energies[0] / energies[1]) < -40


def test_the_user_is_told_of_a_narrow_window_and_of_a_wide_spread():
    with pytest.warns(UserWarning, match=r"half_widths=\(2, 9\) leaves out 100%"):
        effective_channel(PAPER_GRID, DDPaths([1.0], [10 / 540e3], [0.0]), (2, 9))
    with pytest.warns(UserWarning, match="Doppler spread of 32000 Hz exceeds"):
        effective_channel(PAPER_GRID, DDPaths([1, 1], [0, 0], [-16e3, 16e3]))
    with pytest.warns(UserWarning, match="delay spread of 3.5e-05 s exceeds"):
        effective_channel(PAPER_GRID, DDPaths([1, 1], [0, 35e-6], [0, 0]))


def test_padded_paths_are_ignored():
    padded = DDPaths(*([*part, pad] for part, pad in zip(THREE_PATHS, (0, -1, 0), strict=True)))
    assert_close(*(effective_channel(PAPER_GRID, p, (9, 9)) for p in (padded, THREE_PATHS)), 1e-6)
    s, channel = (
        zs.ZakModulator(PAPER_GRID, 2)(gaussian(0, 18, 18)),
        zs.WaveformChannel(PAPER_GRID, 2),
    )
    assert_close(channel(s, padded), channel(s, THREE_PATHS), 1e-6)


@pytest.mark.filterwarnings("ignore:half_widths")
@pytest.mark.parametrize("name", ["rrc", "sinc", "gaussian", "gaussian-sinc"])
@pytest.mark.slow
def test_gradients_at_the_origin_on_the_grid_and_at_removable_singularities(name):
    grid = DDGrid(6, 5, pulse=PULSES[name][0])
    weights = gaussian(0, 7, 7)
    # Rows: the gain's two parts, then delay and Doppler in bins. 1.25 and 2.5 are 1/4β and 1/2β.
    start = np.array([[1, 0.5, -1, 0.3], [0, 1, 0.4, 1], [0, 1, 1.25, 2.5], [0, -1, 1.25, 0.3]])

    def loss(p):
        paths = DDPaths(tf.complex(p[0], p[1]), p[2] / grid.bandwidth, p[3] / grid.duration)
        return tf.math.real(
            tf.reduce_sum(weights * effective_channel(grid, paths, (3, 3)), [-2, -1])
        )

    def gradient(p):
        with tf.GradientTape() as tape:
            tape.watch(p)
            value = loss(p)
        return tape.gradient(value, p)

    steps = 1e-7 * np.eye(16).reshape(4, 4, 16).transpose(0, 2, 1)
    above, below = (loss(tf.constant(start[:, None] + sign * steps)) for sign in (1, -1))
    expected = np.reshape((above - below) / 2e-7, (4, 4))
    assert_close(gradient(tf.constant(start)), expected, 1e-6)
    if name == "rrc":
        assert_close(compiled(gradient)(tf.constant(start)), expected, 1e-6)
