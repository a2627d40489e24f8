"""A channel, a resampler and a quantizer that share no code with the package."""

import numpy as np
from scipy import interpolate, signal

PATHS = (0.8, 0.0, 600.0), (0.3 - 0.4j, 0.7e-6, -400.0), (-0.15j, 2.5e-6, 900.0)


def capture(x, rate, new_rate, snr_db=25.0, offset=0.0, ppm=0.0, wait=0.0, paths=PATHS, seed=0):
    """Of unit power. The SNR is within 540 kHz."""
    curve = interpolate.CubicSpline(
        np.arange(2 * len(x)) / (2 * rate), signal.resample_poly(x, 2, 1), extrapolate=False
    )
    times = np.arange(int((len(x) / rate + 2 * wait) * new_rate)) / new_rate * (1 + 1e-6 * ppm)
    y = sum(
        gain * np.nan_to_num(curve(times - wait - delay)) * np.exp(2j * np.pi * shift * times)
        for gain, delay, shift in paths
    )
    y *= np.exp(2j * np.pi * offset * times) / np.sqrt(np.mean(np.abs(x) ** 2))
    noise = np.random.default_rng(seed).normal(size=(len(y), 2)) @ [1, 1j]
    return y + noise * np.sqrt(new_rate / 540e3 / 2 * 10 ** (-snr_db / 10))


def with_neighbour(y, rate, centre, level_db=35.0, width=200e3):
    noise = np.random.default_rng(1).normal(size=(len(y), 2)) @ [1, 1j]
    distance = (np.fft.fftfreq(len(y), 1 / rate) - centre + rate / 2) % rate - rate / 2
    noise = np.fft.ifft(np.fft.fft(noise) * (np.abs(distance) < width / 2))
    return y + noise / noise.std() * 10 ** (level_db / 20)


def with_dc_step(y, rate, duration=20e-3, level_db=26.0):
    return y + (0.6 - 0.8j) * 10 ** (level_db / 20) * (np.arange(len(y)) < duration * rate)


def swapped(y):
    return y.imag + 1j * y.real


def quantized(y, datatype):
    """With a DC offset, and at a gain that suits the type."""
    parts = np.c_[y.real + 0.3, y.imag - 0.2].ravel()
    if datatype == "cf32_le":
        return (3e-4 * parts).astype("<f4").tobytes()
    kind, scale, zero = {
        "ci16_le": ("<i2", 900, 0),
        "ci8": ("i1", 25, 0),
        "cu8": ("u1", 25, 127.5),
    }[datatype]
    limits = np.iinfo(kind)
    return np.clip(np.round(scale * parts + zero), limits.min, limits.max).astype(kind).tobytes()
