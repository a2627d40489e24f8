"""Channels given as Sionna gives them, by sampled gains ``a(t)``, fitted with Doppler shifts."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import require
from zak_sionna.channel.paths import DDPaths, checked_paths
from zak_sionna.channel.realization import PathRealization, Realization, as_times
from zak_sionna.channel.windows import MATERIAL_LOSS, check_half_widths, warn_about_paths
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.path_sum import sum_paths
from zak_sionna.numerics.batching import align_leading
from zak_sionna.numerics.tensors import phasor, power, sinc

# A frame is taken to end where its time window falls below this amplitude.
_WINDOW_END = 1e-4
# Singular values below this share are left out of the fit, which is then exact to about as much.
_FIT_CUTOFF = 1e-6
_ROUNDED_UP = 1.001
_KERNEL_STEPS = 16  # to either side, for gains that are sampled twice as fast as they need


def half_span(grid: DDGrid) -> float:
    """The time from a frame's centre to its end, in seconds."""
    times = np.linspace(0, grid.pulse.spectrum_edge("doppler"), 1001)
    inside = np.abs(grid.pulse.spectrum("doppler", times)) > _WINDOW_END
    return float(times[inside].max()) * grid.duration


class _Fit(NamedTuple):
    """The time steps used, the Doppler shifts, and the least-squares map from one to the other."""

    steps: np.ndarray
    shifts: np.ndarray
    to_weights: np.ndarray


@functools.lru_cache(maxsize=64)
def _shift_fit(num_steps: int, rate: float, start: float, span: float, limit: float) -> _Fit:
    """The shifts lie twice as close as in a Fourier series, since the gains are not periodic."""
    if num_steps == 1:
        return _Fit(np.zeros(1, int), np.zeros(1), np.ones((1, 1), complex))
    times = start + np.arange(num_steps) / rate
    if times[0] > -span + 1 / rate or times[-1] < span - 1 / rate:
        raise ValueError(
            f"The {num_steps} time steps at sampling_frequency={rate:g} Hz cover {times[0]:g} to "
            f"{times[-1]:g} s, but the frame lasts from {-span:g} to {span:g} s: give at least "
            f"{math.ceil(2 * span * rate) + 1} steps, centred on the frame."
        )
    stride = max(int(rate / max(8 * limit, 16 / span)), 1)
    steps = np.arange(0, num_steps, stride)
    steps = steps[np.abs(times[steps]) <= span + 2 * stride / rate]
    spacing = 1 / (4 * (span + 2 * stride / rate))
    count = math.ceil(limit / spacing) + 6
    shifts = spacing * np.arange(-count, count + 1)
    tones = np.exp(2j * np.pi * np.outer(shifts, times[steps]))
    return _Fit(steps, shifts, np.linalg.pinv(tones, _FIT_CUTOFF))


@dataclass(frozen=True)
class SampledRealization(Realization):
    """Gains ``[..., P, steps]`` and delays, from ``start`` at ``rate``, shifts to ``limit``."""

    rate: float
    start: float
    limit: float

    @classmethod
    def of(cls, grid: DDGrid, gains: tf.Tensor, delay: tf.Tensor, *timing: float) -> Self:
        strength = tf.reduce_max(power(gains), -1)
        return cls(
            grid, (gains, checked_paths(grid, (strength, delay, 0.0), gains.dtype).delay), *timing
        )

    @property
    def gains(self) -> tf.Tensor:
        return self.tensors[0]

    @property
    def delay(self) -> tf.Tensor:
        return self.tensors[1]

    @property
    def reach(self) -> float:
        """How far from a frame's centre one fit holds, in seconds."""
        if self.gains.shape[-1] == 1:
            return math.inf
        return max(half_span(self.grid), self.grid.occupied_duration / 2)

    def shifted(self, delay: tf.Tensor, doppler: tf.Tensor, at_receiver: bool) -> Any:
        if (steps := self.gains.shape[-1]) == 1:
            paths = DDPaths(self.gains[..., 0], self.delay, tf.zeros_like(self.delay))
            return PathRealization(self.grid, paths).shifted(delay, doppler, at_receiver)
        times, rank = self.start + np.arange(steps) / self.rate, self.gains.shape.rank
        delay, doppler = (align_leading("shift", x, rank) for x in (delay, doppler))
        gains = self._fitted(times, delay) if at_receiver else self.gains
        since = tf.constant(times, delay.dtype) - delay
        since -= 0 if at_receiver else self.delay[..., None]
        gains *= phasor(doppler * since, gains.dtype)
        return replace(self, tensors=(gains, self.delay + delay[..., 0]))

    def response_over(self, times: np.ndarray, earliest: float) -> tuple[tf.Tensor, tf.Tensor]:
        if (reach := self.reach) == math.inf:
            return self.impulse_response(times)
        # Beyond the frames only the pulse's tails are sent, and the gains stay as they are.
        centres = np.clip(2 * reach * np.floor(times / (2 * reach) + 0.5), earliest, 0)
        pieces = [
            replace(self, start=self.start - centre).impulse_response(
                np.clip(times[centres == centre] - centre, -reach, reach)
            )[0]
            for centre in np.unique(centres)
        ]
        return tf.concat(pieces, -1), self.delay

    def on(self, grid: DDGrid, dtype: tf.DType, earliest: float) -> Any:
        steps, span = self.gains.shape[-1], half_span(grid) - 1 / self.rate
        end = self.start + (steps - 1) / self.rate
        if steps > 1 and (self.start > earliest - span or end < span):
            raise ValueError(
                f"channel was drawn from {self.start:g} to {end:g} s, but this link needs it from "
                f"{earliest - half_span(grid):g} to {half_span(grid):g} s: draw it from the link "
                "with the longest frame and the earliest csit."
            )
        return super().on(grid, dtype, earliest)

    def _weights(self, centre: float) -> tf.Tensor:
        """The weight of each shift in each gain, about ``centre``, as ``[..., P, J]``."""
        fit = self._fit(centre)
        # The fit is ill-conditioned in directions that do not matter, but single would round badly.
        samples = tf.cast(tf.gather(self.gains, fit.steps, axis=-1), tf.complex128)
        return tf.cast(tf.tensordot(samples, fit.to_weights, 1), self.gains.dtype)

    def _fit(self, centre: float = 0.0) -> _Fit:
        span = half_span(self.grid)
        return _shift_fit(self.gains.shape[-1], self.rate, self.start - centre, span, self.limit)

    def filters(self, half_widths: tuple[int, int], times: np.ndarray) -> tf.Tensor:
        half_widths, times = check_half_widths(self.grid, half_widths), as_times(times)
        shifts = tf.constant(self._fit().shifts, self.delay.dtype)
        delay = self.delay[..., None, None, :]
        gain = tf.linalg.matrix_transpose(tf.stack([self._weights(time) for time in times], -3))
        gain *= phasor(shifts[:, None] * delay, gain.dtype)
        return sum_paths(self.grid, gain, delay, shifts, half_widths)

    def impulse_response(self, times: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
        times, end = as_times(times), self.reach
        if (farthest := np.abs(times).max()) > _ROUNDED_UP * end:
            raise ValueError(
                f"times reach {farthest:g} s from the frame's centre, and this model's gains are "
                f"drawn up to ±{end:g} s: stay within the frame, or use a longer one."
            )
        return self._fitted(times), self.delay

    def _fitted(self, times: np.ndarray, lag: tf.Tensor | None = None) -> tf.Tensor:
        weights, shifts = self._weights(0.0), self._fit().shifts
        if lag is not None:
            weights *= phasor(-lag * tf.constant(shifts, lag.dtype), weights.dtype)
        return tf.tensordot(weights, phasor(np.outer(shifts, times), weights.dtype), 1)

    def warn(self, half_widths: tuple[int, int]) -> None:
        """Warn of a wide spread or a narrow window, if the values are known."""
        gains = tf.get_static_value(self.gains)
        if gains is None:
            return
        steps = self._fit().steps
        samples = gains[..., steps]
        fitted = self._fitted(self.start + steps / self.rate).numpy()
        energy = np.sum(np.abs(samples) ** 2, (-2, -1))
        if np.any(np.sum(np.abs(fitted - samples) ** 2, (-2, -1)) > MATERIAL_LOSS**2 * energy):
            checks.warn(
                f"The gains hold Doppler shifts beyond ±{self.limit:g} Hz, which the filter leaves "
                "out: raise doppler_period or sampling_frequency."
            )
        # Each tap's own spectrum, tapered like the frame, stands in for its paths.
        taper = np.hanning(len(steps) + 2)[1:-1]
        interval = (steps[1] - steps[0]) / self.rate if len(steps) > 1 else 1.0
        spectrum = np.fft.fft(samples * taper)
        shifts = np.fft.fftfreq(len(steps), interval)
        parts = np.broadcast_arrays(spectrum, self.delay.numpy()[..., None], shifts)
        flat = (tf.constant(part.reshape(len(part), -1)) for part in parts)
        warn_about_paths(self.grid, DDPaths(*flat), half_widths)


class SampledPaths(NamedTuple):
    """Sionna's gains ``[..., P, steps]``, centred on time 0, and delays ``[..., P]``.

    It holds tensors alone, so that it passes through a functional model. Its two frequencies are
    alike for all frames, and shaped ``[batch]``.
    """

    gain: tf.Tensor
    delay: tf.Tensor
    sampling_frequency: tf.Tensor
    max_doppler: tf.Tensor

    def gains_at(self, times: np.ndarray) -> tf.Tensor:
        """By a sinc under a Gaussian window, whose error is below −90 dB."""
        half = (self.gain.shape[-1] - 1) / 2
        steps = tf.cast(self.sampling_frequency[0], tf.float64) * times
        message = "The frame outlasts the paths drawn, by {} steps: give GeneratePaths a duration."
        beyond = tf.reduce_max(tf.abs(steps)) + _KERNEL_STEPS - half
        offsets = steps + 0 * require(beyond <= 0, beyond, message) - np.c_[-half : half + 1]
        kernel = sinc(offsets) * tf.exp(-np.pi / 4 * tf.square(offsets) / _KERNEL_STEPS)
        return tf.tensordot(self.gain, tf.cast(kernel, self.gain.dtype), 1)

    def on(self, grid: DDGrid, limit: float, earliest: float = 0.0) -> SampledRealization:
        """For frames from ``earliest`` to 0, whose filters hold Doppler shifts up to ``limit``."""
        message = f"The paths have max_doppler={{}} Hz, beyond {limit:g}: raise doppler_period."
        shift = require(self.max_doppler[0] <= _ROUNDED_UP * limit, self.max_doppler[0], message)
        count, rate, start = time_steps(grid, limit, earliest)
        gains = self.gains_at(start + np.arange(count) / rate) + tf.cast(0 * shift, self.gain.dtype)
        return SampledRealization.of(grid, gains, self.delay, rate, start, limit)


def as_sampled_paths(paths: object, dtype: tf.DType) -> SampledPaths | None:
    """A loaded functional model passes them on as a list."""
    if not (isinstance(paths, tuple | list) and len(paths) == len(SampledPaths._fields)):
        return None
    gain, *rest = paths
    return SampledPaths(tf.cast(gain, dtype), *(tf.cast(x, dtype.real_dtype) for x in rest))


def time_steps(grid: DDGrid, limit: float, earliest: float) -> tuple[int, float, float]:
    """The number, rate and start of the steps that cover the frames from ``earliest`` to 0."""
    rate = max(4 * limit, 8 / half_span(grid))
    margin = math.ceil(half_span(grid) * rate) + 2
    before = margin + math.ceil(-earliest * rate)
    return before + margin + 1, rate, -before / rate
