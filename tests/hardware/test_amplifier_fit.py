"""The fit of an amplifier to a measurement that fills a fifth of the band."""

import numpy as np
import pytest
from scipy import signal

import zak_sionna as zs
from tests.helpers import assert_close, error_db, gaussian

SIZE = 8000
FREQUENCIES = np.fft.fftfreq(SIZE)
X = np.fft.ifft(gaussian(0, SIZE) * (np.abs(FREQUENCIES) < 0.1))
X *= 0.5 / X.std()
WIDE = np.clip(0.3 * gaussian(1, 2000).view(float), -0.8, 0.8).view(complex)
NOISE = 0.005 * gaussian(2, SIZE)


def cubic(x):
    return x * (1 - 0.1 * np.abs(x) ** 2)


@pytest.mark.parametrize("taps", [1, 4, 8, 16, 64])
@pytest.mark.parametrize("delay", [0, -2, 6, 700])
def test_neither_spare_taps_nor_a_delay_harm_outside_the_measured_band(taps, delay):
    amplifier = zs.PolynomialAmplifier.fit(X, np.roll(cubic(X), delay) + NOISE, 5, taps)
    assert error_db(amplifier(WIDE), cubic(WIDE)) < -45


def test_a_delay_of_a_part_of_a_sample():
    y = np.fft.ifft(np.fft.fft(cubic(X)) * np.exp(-2j * np.pi * 2.4 * FREQUENCIES))
    assert error_db(zs.PolynomialAmplifier.fit(X, y + NOISE, 5, 1)(WIDE), cubic(WIDE)) < -45


@pytest.mark.parametrize("taps", [4, 16])
@pytest.mark.parametrize("delay", [0, 9])
def test_real_memory_is_kept_and_not_taken_for_a_delay(taps, delay):
    y = signal.lfilter([1, 0.5, 0.3], 1, cubic(X))
    amplifier = zs.PolynomialAmplifier.fit(X, np.roll(y, delay) + NOISE, 5, taps)
    # Spare taps can stand in for the first, so a delay that is not 0 is known only to a sample.
    errors = [error_db(amplifier(X)[16:-1], y[16 + lag :][: SIZE - 17]) for lag in (0, bool(delay))]
    assert min(errors) < (-40 if delay else -50)


def test_columns_of_i_and_q_are_read():
    x, y = (np.column_stack([z.real, z.imag]) for z in (X, cubic(X) + NOISE))
    expected = zs.PolynomialAmplifier.fit(X, cubic(X) + NOISE).coefficients
    assert_close(zs.PolynomialAmplifier.fit(x, y).coefficients, expected, 1e-9)
    with pytest.raises(ValueError, match=r"x is real, of shape \(2, 8000\): .* two columns"):
        zs.PolynomialAmplifier.fit(x.T, y.T)


@pytest.mark.parametrize(
    "y", [NOISE, X.conj(), X * np.exp(0.01j * np.arange(SIZE))], ids=["noise", "swapped", "offset"]
)
def test_a_bad_fit_is_an_error(y):
    with pytest.raises(ValueError, match="does not fit y: its NMSE is"):
        zs.PolynomialAmplifier.fit(X, y)
