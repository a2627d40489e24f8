"""Fitting a memory polynomial to the measured input and output of an amplifier.

A measurement fills only a part of the band, so it leaves most combinations of taps undetermined.
Plain least squares fills those with amplified noise, which any wider signal then brings out. So the
taps after the first have a Gaussian prior that decays with the lag, and whose size and decay
maximise the marginal likelihood. Taps that the measurement does not call for stay near zero.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import signal

_DECAYS = (0.1, 0.3, 0.5, 0.7, 0.85, 1.0)  # of a tap's deviation, from one lag to the next
_PRIOR_OVER_NOISE = np.logspace(-8, 24, 129)
_INTERPOLATION_REACH, _STEPS_PER_SAMPLE = 16, 32
_MOST_PRECURSORS = 3
# A delay other than the correlation's peak must halve the error to be believed.
_HANDICAP = math.log(2)


class Fit(NamedTuple):
    """``cost`` is minus the log marginal likelihood of a sample, and ``nmse`` is unbiased."""

    cost: float
    nmse: float
    coefficients: np.ndarray


def aligned_fit(x: np.ndarray, y: np.ndarray, num_orders: int, taps: int) -> Fit:
    """For stretches ``[rows, samples]``. ``y`` may lead or lag ``x``, by a part of a sample too."""
    exact = _delay(x, y)
    peak = round(exact)
    # Memory moves the peak to a later sample than the response's first.
    handicaps: dict[float, float] = {exact: _HANDICAP}
    handicaps |= {peak - lag: _HANDICAP for lag in range(min(taps, _MOST_PRECURSORS + 1))}
    handicaps |= {peak: 0.0} | ({0: 0.0} if 0 < peak < taps / 2 else {})
    best = Fit(math.inf, math.inf, np.zeros((num_orders, taps)))
    for delay, handicap in handicaps.items():
        inputs, outputs = _overlap(x, y, delay)
        if outputs[:, taps - 1 :].size > num_orders * taps and outputs[:, taps - 1 :].any():
            fit = _fit(inputs, outputs, num_orders, taps)
            best = min(best, fit._replace(cost=fit.cost + handicap), key=lambda fit: fit.cost)
    return best


def _delay(x: np.ndarray, y: np.ndarray) -> float:
    """The samples by which ``y`` lags ``x``, from the peak of their cross-correlation."""
    correlation = signal.fftconvolve(y, x[:, ::-1].conj(), axes=-1).sum(0)
    peak, reach = int(np.abs(correlation).argmax()), _INTERPOLATION_REACH
    around = np.pad(correlation, reach)[peak : peak + 2 * reach + 1]
    fractions = np.linspace(-0.5, 0.5, _STEPS_PER_SAMPLE + 1)[1:-1]
    heights = [abs(around @ _interpolator(fraction)) for fraction in fractions]
    return peak - (x.shape[-1] - 1) + float(fractions[np.argmax(heights)])


def _interpolator(fraction: float) -> np.ndarray:
    """The weights of a sample and its neighbours in the value ``fraction`` of a sample later."""
    distances = np.arange(-_INTERPOLATION_REACH, _INTERPOLATION_REACH + 1) - fraction
    return np.sinc(distances) * np.cos(np.pi * distances / (len(distances) + 1)) ** 4


def _overlap(x: np.ndarray, y: np.ndarray, delay: float) -> tuple[np.ndarray, np.ndarray]:
    """The samples that both have, with ``y`` advanced by ``delay``."""
    whole, reach = round(delay), _INTERPOLATION_REACH
    size = max(x.shape[-1] - abs(whole), 0)
    x, y = x[:, max(-whole, 0) :][:, :size], y[:, max(whole, 0) :][:, :size]
    if delay == whole:
        return x, y
    y = signal.fftconvolve(y, _interpolator(delay - whole)[None, ::-1], "same", axes=-1)
    return x[:, reach:-reach], y[:, reach:-reach]


def _fit(x: np.ndarray, y: np.ndarray, num_orders: int, taps: int) -> Fit:
    # What preceded a stretch is unknown, so its first outputs are left out.
    wanted = y[:, taps - 1 :].ravel()
    past = np.lib.stride_tricks.sliding_window_view(x, taps, -1)[..., ::-1, None]
    terms = (past * np.abs(past) ** (2 * np.arange(num_orders))).reshape(wanted.size, -1)
    # In the triangular factor, the rows below the first tap's hold what that tap cannot explain.
    r = np.asarray(np.linalg.qr(np.column_stack([terms, wanted]), "r"))
    first, memory, target = r[:num_orders], r[num_orders:, num_orders:-1], r[num_orders:, -1]
    count, mean_power = wanted.size - num_orders, np.mean(np.abs(wanted) ** 2)
    lags = np.repeat(np.arange(taps - 1), num_orders)

    def with_prior(decay: float) -> Fit:
        left, singular, right = np.linalg.svd(memory * decay**lags)
        seen = left.conj().T @ target
        gains = _PRIOR_OVER_NOISE[:, None] * np.append(singular, 0) ** 2
        noise = np.sum(np.abs(seen) ** 2 / (1 + gains), 1) / count + 1e-30 * mean_power
        costs = np.log(noise / mean_power) + np.log1p(gains).sum(1) / count
        # No echo in an amplifier is much stronger than its output.
        costs[1:][(_PRIOR_OVER_NOISE * noise)[1:] > mean_power / np.mean(np.abs(x) ** 2)] = np.inf
        ratio = _PRIOR_OVER_NOISE[best := costs.argmin()]
        shrunk = ratio * singular * seen[:-1] / (1 + gains[best, :-1])
        later = decay**lags * (right.conj().T @ shrunk)
        rest = first[:, -1] - first[:, num_orders:-1] @ later
        own = np.linalg.lstsq(first[:, :num_orders], rest, rcond=None)[0]
        return Fit(costs[best], noise[best] / mean_power, np.r_[own, later].reshape(taps, -1).T)

    return min(map(with_prior, _DECAYS), key=lambda fit: fit.cost)
