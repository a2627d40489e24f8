"""Each impairment alone, against theory and against literal formulas."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import signal

import zak_sionna as zs
from tests.helpers import assert_close, compiled, db, error_db, gaussian


def unit_gaussian(seed, *shape):
    x = gaussian(seed, *shape)
    return x / np.sqrt(np.mean(np.abs(x) ** 2))


def memory_polynomial(coefficients, x):
    y = np.zeros(len(x), complex)
    for n in range(len(x)):
        for (k, m), c in np.ndenumerate(coefficients):
            y[n] += c * x[n - m] * abs(x[n - m]) ** (2 * k) if n >= m else 0
    return y


@pytest.mark.parametrize(
    ("smoothness", "backoff_db", "output_db", "sdr_db"),
    [
        *[(2, 3, -1.33, 17.15), (2, 6, -0.54, 23.22), (2, 9, -0.18, 31.49)],
        *[(3, 3, -1.00, 17.46), (3, 6, -0.30, 25.11), (3, 9, -0.06, 36.61)],
    ],
)
def test_rapp_meets_the_values_of_bussgangs_theorem(smoothness, backoff_db, output_db, sdr_db):
    x = unit_gaussian(0, 10**6)
    y = zs.RappAmplifier(backoff_db, smoothness)(x).numpy()
    gain = np.vdot(x, y) / len(x)
    assert db(np.mean(np.abs(y) ** 2)) == pytest.approx(output_db, abs=0.02)
    assert -error_db(y, gain * x) == pytest.approx(sdr_db, abs=0.2)


def test_back_off_refers_to_the_nominal_power_and_a_compiled_graph_follows_it():
    x, amplifier = unit_gaussian(0, 2, 50), zs.RappAmplifier(3.0)
    run, padded = compiled(amplifier), np.pad(x * [[1], [10]], ((0, 0), (0, 50)))
    assert_close(run(tf.constant(padded))[0, :50], amplifier(x)[0], 1e-5)
    assert_close(amplifier(0.1 * x, nominal_power=0.01), 0.1 * amplifier(x), 1e-5)
    amplifier.backoff_db = 80.0
    assert_close(run(tf.constant(padded)), padded, 1e-5)
    assert run.experimental_get_tracing_count() == 1
    assert amplifier.get_config()["backoff_db"] == 80


def test_a_hard_limiter_neither_overflows_nor_loses_its_gradient_at_zero():
    x = tf.constant([0, 0.5, 1e6], tf.complex64)
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = zs.RappAmplifier(0.0, 100)(x)
        total = tf.reduce_sum(tf.math.real(y))
    np.testing.assert_allclose(y, [0, 0.5, 1], atol=1e-4)
    np.testing.assert_allclose(tape.gradient(total, x), [1, 1, 0], atol=1e-4)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 3e4])
def test_the_fit_predicts_an_unseen_stretch_in_any_units(scale):
    true = np.array([[20, 2j, -1], [-1 + 0.5j, 0.1, 0], [0.02, 0, 0.01j]])
    x, unseen = unit_gaussian(0, 900), unit_gaussian(1, 300)
    y = memory_polynomial(true, x)
    amplifier = zs.PolynomialAmplifier.fit(scale * x[100:], scale * y[100:], order=5, taps=3)
    assert_close(amplifier(scale * unseen), scale * memory_polynomial(true, unseen), 1e-5)
    # At a nominal power, it is driven as it was measured, and keeps that power.
    driven = amplifier(x[100:], nominal_power=np.mean(np.abs(x[100:]) ** 2)).numpy()
    expected = y[100:] * np.linalg.norm(x[100:]) / np.linalg.norm(y[100:])
    assert_close(driven[2:], expected[2:], 1e-4)
    amplifier.backoff_db = -20.0
    assert np.abs(amplifier(x, nominal_power=1.0)).max() < 0.2


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (np.ones(99), np.ones(100), {}, r"shape \(99,\) and y \(100,\): align"),
        (np.ones(99), np.r_[np.nan, np.ones(98)], {}, "y is NaN or infinite in 1 of 99"),
        (np.ones(10), np.ones(10), {}, "cannot determine 16 coefficients"),
        (np.ones((99, 2)), np.ones((99, 2)), {}, "complex samples along the last axis"),
        (np.zeros(99), np.ones(99), {}, "not all zero"),
        (np.ones(99), np.ones(99), {"order": 4}, "order=4 is even"),
    ],
)
def test_bad_measurements_are_refused(x, y, options, message):
    with pytest.raises(ValueError, match=message):
        zs.PolynomialAmplifier.fit(x, y, **options)


def phases(layer, frames, size, rate):
    return np.unwrap(np.angle(layer(np.ones((frames, size)), sampling_frequency=rate)))


@pytest.mark.parametrize("carrier", [29.55e9, 3.5e9])
def test_phase_noise_has_the_spectrum_of_tr_38_803(carrier):
    phi = phases(zs.PhaseNoise(carrier), 48, 2**16, 4.096e6)
    f, density = signal.welch(phi, 4.096e6, nperseg=2**15, detrend="linear")
    density = density.mean(0) / 2 * (29.55e9 / carrier) ** 2
    for offset, level_db in {1e3: -66.7, 1e4: -87.4, 1e5: -96.9, 1e6: -99.4}.items():
        near = np.abs(f - offset) < 0.05 * offset
        assert db(density[near].mean()) == pytest.approx(level_db, abs=1)


def test_a_short_frame_has_the_wander_that_is_slower_than_the_frame():
    """E[(φ(t) − φ(s))²] = 4 ∫ L(f) (1 − cos 2πf(t − s)) df, which is mostly from below 1 kHz."""
    f = np.geomspace(1e-3, 5e5, 200_000)
    level = 10**3.2 * (1 + (f / 3e3) ** 2.37) * (1 + (f / 550e3) ** 2.7)
    level /= (1 + f**3.3) * (1 + (f / 1.6e6) ** 3.3) * (1 + f / 30e6)
    phi = phases(zs.PhaseNoise(29.55e9), 4000, 700, 1e6)
    for lag in 10, 100, 699:
        expected = 4 * np.trapezoid(level * (1 - np.cos(2 * np.pi * f * lag * 1e-6)), f)
        assert db(np.mean((phi[:, lag] - phi[:, 0]) ** 2) / expected) == pytest.approx(0, abs=0.4)


def test_a_linewidth_gives_a_random_walk_that_the_antennas_share():
    layer = zs.PhaseNoise(linewidth=100.0, sampling_frequency=1e6)
    phi = phases(layer, 4000, 501, 1e6)
    for lag in 1, 30, 250, 500:
        ratio = np.mean((phi[:, lag] - phi[:, 0]) ** 2) / (2 * np.pi * 100 * lag * 1e-6)
        assert db(ratio) == pytest.approx(0, abs=0.4)
    y = layer(np.ones((2, 3, 64))).numpy()
    assert np.array_equal(y[:, 0], y[:, 2])
    assert not np.allclose(y[0], y[1])
    assert_close(zs.PhaseNoise(linewidth=0.0)(np.ones(5), 1e6), np.ones(5), 1e-6)


@pytest.mark.parametrize(("delay", "shift"), [(0.0, 700.0), (1.3e-6, 0.0), (-4.1e-6, -2e4)])
def test_the_offsets_are_a_path_of_unit_gain(delay, shift):
    modulator = zs.ZakModulator(grid := zs.DDGrid(18, 18), 4)
    x, rate = modulator(gaussian(0, 2, 18, 18)), modulator.sampling_frequency
    y = zs.FrequencyOffset(shift)(x, rate, float(modulator.sample_times[0]))
    expected = zs.WaveformChannel(grid)(x, zs.DDPaths([1.0], [delay], [shift]))
    assert error_db(zs.TimingOffset(delay)(y, rate), expected) < -60


def test_an_adc_gains_6_db_a_bit_at_any_gain_and_has_so_many_levels():
    x = unit_gaussian(0, 2, 10**5) * [[1e-4], [50]]
    for bits in range(4, 11):
        y = zs.ADC(bits, headroom_db=15.0)(x).numpy()
        for row in 0, 1:
            assert -error_db(y[row], x[row]) == pytest.approx(6.02 * bits + 4.77 - 15, abs=0.15)
    # The optimal uniform quantizers of a Gaussian signal have these errors.
    for bits, error in {1: 0.3634, 2: 0.1188, 3: 0.03744, 4: 0.01154}.items():
        y = zs.ADC(bits)(x[0]).numpy()
        assert error_db(y, x[0]) == pytest.approx(db(error), abs=0.1)
        assert len(np.unique(y.real)) == 2**bits


def test_the_gain_control_ignores_padding_and_gradients_pass_the_rounding():
    x, adc = unit_gaussian(0, 500), zs.ADC(3)
    assert_close(adc(np.pad(x, (0, 500)), frame_length=500)[:500], adc(x), 1e-5)
    x = tf.constant(x, tf.complex64)
    with tf.GradientTape() as tape:
        tape.watch(x)
        total = tf.reduce_sum(tf.math.real(zs.ADC(8, 20.0)(x)))
    np.testing.assert_allclose(tape.gradient(total, x), 1, atol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: zs.FrequencyOffset(600.0)(np.ones(4), 1e3), "600 is beyond the sampling band"),
        (lambda: zs.FrequencyOffset(1.0)(np.ones(4)), "needs a sampling_frequency"),
        (lambda: zs.TimingOffset(1.0)(np.ones(4), 1e3), "offset=1 is longer than the samples"),
        (lambda: zs.PhaseNoise(), "give exactly one"),
        (lambda: zs.PhaseNoise(28.0), "carrier_frequency=28.0 is not valid.*hertz"),
        (lambda: zs.RappAmplifier(np.nan), "backoff_db=nan is not valid"),
        (lambda: zs.RappAmplifier(6.0)(np.ones(4), -3.0), "nominal_power=-3 is no power"),
        (lambda: zs.PolynomialAmplifier([1.0, 0.1]), r"give \[orders, taps\]"),
        (lambda: zs.ADC(0), "bits=0 is not valid"),
        (lambda: zs.ADC(4)(1.0), "known number of samples"),
        (lambda: zs.ZakModulator(zs.DDGrid(4, 4), pulse_span=8), "give oversampling too"),
    ],
)
def test_bad_settings_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
