"""Any Sionna channel model as the channel of a link."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import tensorflow as tf
from sionna.phy.channel import ChannelModel, CIRDataset

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import complex_dtype, precision_of, require
from zak_sionna.channel.bridge import stated
from zak_sionna.channel.bridge.survey import Surveyed
from zak_sionna.channel.cir import by_pair, checked_cir, from_time_on
from zak_sionna.channel.model import FadingModel, Request, Traits
from zak_sionna.channel.sampled import SampledRealization, half_span, time_steps
from zak_sionna.dd.grid import DDGrid
from zak_sionna.numerics.tensors import power

_SPARE_BINS = 4
_NEGLIGIBLE_SHARE = 1e-3
_PHASE_ERROR = 3e-3  # in radians, from rounding the time
# Sionna's models hold their settings in single precision, which may have rounded them down.
_ROUNDED_UP = 1 + 1e-6


@dataclass(frozen=True)
class SionnaChannel(FadingModel):
    """Adapter for any Sionna ``ChannelModel``, with the delay and Doppler bounds that a link needs.

    A link wraps a bare model in this. Wrap it yourself to scale it to unit gain, to state the
    bounds, or to give the sampling frequency of a time-varying ``CIRDataset``.

    Args:
        model: Sionna's model, or one of your own on Sionna's base class.
        max_delay: The maximum delay in seconds. By default it comes from trial draws.
        max_doppler: The maximum Doppler shift in hertz. By default it follows from the model's
            speed, and is measured if the model has none.
        sampling_frequency: For a ``CIRDataset``, the rate of its time steps in hertz. The last of
            them is the end of the data frame.
        normalize: Scale the model to a mean gain of one, which Eb/N0 presumes. The fading stays.
            Each user, and each drop of UMi, UMa or RMa, is scaled on its own, as by slow power
            control.
        delay_offset: A delay in seconds that all paths share. See :doc:`/over_the_air`.
        doppler_offset: A Doppler shift in hertz that all paths share.

    Example:
        >>> from sionna.phy.channel.tr38901 import TDL
        >>> channel = zs.SionnaChannel(TDL("A", 300e-9, 3.5e9, min_speed=30.0), normalize=True)
        >>> round(channel.max_doppler)
        350
    """

    model: Any
    max_delay: float = None  # type: ignore[assignment]
    max_doppler: float = None  # type: ignore[assignment]
    sampling_frequency: float | None = None
    normalize: bool = field(default=False, kw_only=True)

    if TYPE_CHECKING:
        _surveyed: ClassVar[Surveyed]
        _delay_is_stated: ClassVar[bool]

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance("model", self.model, ChannelModel, 'TDL("A", 300e-9, 3.5e9)')
        self._store(normalize=checks.flag("normalize", self.normalize))
        for name, unit in ("max_delay", "seconds"), ("max_doppler", "hertz"):
            if (bound := getattr(self, name)) is not None:
                self._store(**{name: checks.number(name, bound, 0, unit=unit)})
        if self.sampling_frequency is not None:
            least = max(4 * (self.max_doppler or 0), 1e-9)
            rate = checks.number("sampling_frequency", self.sampling_frequency, least, unit="hertz")
            self._store(sampling_frequency=rate)
        if isinstance(self.model, CIRDataset):
            self._check_dataset()
        surveyed = Surveyed(self.model, self.normalize)
        self._store(_surveyed=surveyed, _delay_is_stated=self.max_delay is not None)
        if self.max_delay is None:
            self._store(max_delay=surveyed.survey.max_delay * _ROUNDED_UP)
        if self.max_doppler is None:
            self._store(max_doppler=surveyed.max_doppler() * _ROUNDED_UP)
        _warn_if_faster(self)

    def _check_dataset(self) -> None:
        a, tau = next(stated.dataset_entries(self.model, 1))
        gains, _ = checked_cir((np.asarray(a)[None], np.asarray(tau)[None]), tf.complex128)
        if gains.shape[-1] > 1 and None in (self.sampling_frequency, self.max_doppler):
            raise ValueError(
                f"The CIRDataset has {gains.shape[-1]} time steps but does not say how far apart: "
                "give channel=SionnaChannel(dataset, max_doppler=..., sampling_frequency=...)."
            )

    def _traits(self, grid: DDGrid) -> Traits:
        survey, is_dataset = self._surveyed.survey, isinstance(self.model, CIRDataset)
        return Traits(
            survey.profile,
            self.max_delay if survey.fixed_delays else survey.profile.significant_delay,
            2 * self.max_doppler,
            survey.antennas,
            fixed_batch_size=self.model.batch_size if is_dataset else None,
            compiles_under_xla=self._surveyed.caller.traceable and not is_dataset,
            how_to_normalize="give channel=SionnaChannel(model, normalize=True)",
            lifetime=self._lifetime(),
        )

    def _lifetime(self) -> float:
        """Only Sionna's own models are known to draw the same rays for any times."""
        if isinstance(self.model, CIRDataset) or not stated.is_sionnas_own(self.model):
            return 0.0
        turns = _PHASE_ERROR / np.finfo(self.model.rdtype.as_numpy_dtype).eps / (2 * math.pi)
        return float(turns / self.max_doppler) if self.max_doppler else math.inf

    def _realize(self, request: Request) -> SampledRealization:
        _warn_if_faster(self)
        grid, antennas, _, max_doppler, limit, earliest, _, time = request
        num_steps, rate, start = time_steps(grid, limit, earliest)
        if self.sampling_frequency is not None:
            rate, limit = self.sampling_frequency, min(limit, self.sampling_frequency / 4)
            num_steps = math.ceil((2 * half_span(grid) - earliest) * rate) + 1
        dtype = complex_dtype(precision_of(max_doppler.dtype))
        if time is None:
            gains, delay = self._surveyed.frames(request.size, num_steps, rate, dtype)
        else:
            rates = tf.cast(from_time_on(time + start, num_steps, rate), self.model.rdtype)
            gains, delay = self._surveyed.frames(request.size, num_steps + 1, rates, dtype)
            gains = gains[..., 1:]
        gains, delay = by_pair(gains, delay, antennas.axes)
        if self.sampling_frequency is not None:
            start = half_span(grid) - (gains.shape[-1] - 1) / rate
        if isinstance(self.model, CIRDataset):
            _require_batch_size(self.model, request.size)
        delay = self._bounded(grid, gains, delay)
        return SampledRealization.of(grid, gains, delay, rate, start, limit)

    def _bounded(self, grid: DDGrid, gains: tf.Tensor, delay: tf.Tensor) -> tf.Tensor:
        """The delays, with those beyond the link's window moved to its end, if that is harmless."""
        latest = self.max_delay
        # The window has room for the pulse's tail, but a guard sized by a dataset's start has none.
        if self._delay_is_stated or not isinstance(self.model, CIRDataset):
            latest += _SPARE_BINS / grid.bandwidth
        if self._delay_is_stated or not stated.redraws_delay_spread(self.model):
            energy = tf.reduce_sum(power(gains), -1)
            late = tf.reduce_sum(energy * tf.cast(delay > latest, energy.dtype), -1, keepdims=True)
            material = late > _NEGLIGIBLE_SHARE * tf.reduce_sum(energy, -1, keepdims=True)
            message = (
                f"delay={{}} s exceeds max_delay={self.max_delay:g} s: make a new link, with a "
                "higher one in SionnaChannel. Shuffle a dataset whose late entries differ."
            )
            delay = require(~(material & (delay > latest)), delay, message)
        return tf.where(delay > latest, tf.constant(latest, delay.dtype), delay)


def _warn_if_faster(channel: SionnaChannel) -> None:
    if (own := stated.stated_doppler(channel.model) or 0) > 1.05 * channel.max_doppler:
        checks.warn(
            f"The model has Doppler shifts up to {own:.4g} Hz, but the link is sized for "
            f"max_doppler={channel.max_doppler:.4g}: give SionnaChannel a higher one."
        )


def _require_batch_size(dataset: CIRDataset, batch_size: int | tf.Tensor) -> None:
    """A dataset ignores the batch size that it is asked for."""
    size = tf.cast(batch_size, tf.float32)
    message = f"batch_size={{}} does not fit the CIRDataset: give its own, {dataset.batch_size}."
    require(tf.equal(size, dataset.batch_size), size, message)
