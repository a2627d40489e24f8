"""Sionna's channel models as the channel of a link."""

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf
from sionna.phy import SPEED_OF_LIGHT
from sionna.phy.channel import ChannelModel, CIRDataset
from sionna.phy.channel.tr38901 import CDL, TDL, Antenna

from zak_sionna import checks
from zak_sionna.channel.fading import Fading, doppler_limit
from zak_sionna.channel.paths import MAX_DELAY
from zak_sionna.channel.sampled import SampledRealization, half_span, single_antenna
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.inputs import complex_dtype, precision_of, require

TR38901_MODELS = tuple(f"{family}-{letter}" for family in ("tdl", "cdl") for letter in "abcde")
_REFERENCE_DOPPLER = 1e3
_SPARE_BINS = 4


def _time_steps(grid: DDGrid, limit: float, earliest: float) -> tuple[int, float, float]:
    """The number, rate and start of the steps that cover the frames from ``earliest`` to 0."""
    rate = max(4 * limit, 8 / half_span(grid))
    margin = math.ceil(half_span(grid) * rate) + 2
    before = margin + math.ceil(-earliest * rate)
    return before + margin + 1, rate, -before / rate


@dataclass(frozen=True)
class TR38901Channel(Fading):
    """Sionna's TDL or CDL with one antenna at each end, in a form that can be stored and swept.

    A link takes Sionna's own ``TDL`` and ``CDL`` objects too, but cannot save them or change
    their Doppler shift.

    Args:
        model: ``"tdl-a"`` to ``"tdl-e"``, or ``"cdl-a"`` to ``"cdl-e"`` (downlink, vertically
            polarised omnidirectional antennas, a random direction of travel).
        delay_spread: The RMS delay spread in seconds.
        max_doppler: The speed over the wavelength, in hertz.

    Example:
        >>> channel = zs.TR38901Channel("tdl-a", delay_spread=300e-9, max_doppler=1e3)
        >>> zs.DDGrid(18, 18).support(channel.max_delay, channel.max_doppler)
        DDSupport(k_min=-2, k_max=4, l_max=2)
    """

    model: str
    delay_spread: float
    max_doppler: float
    _adjustable_doppler: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.choice("model", self.model, TR38901_MODELS)
        self._store(
            delay_spread=checks.number("delay_spread", self.delay_spread, 0, 1e-3, "seconds"),
            max_doppler=checks.number("max_doppler", self.max_doppler, 0, unit="hertz"),
        )

    @property
    def max_delay(self) -> float:
        """The largest delay in seconds."""
        with tf.init_scope():
            return float(np.max(_tr38901(self.model, self.delay_spread, "single").delays))

    def _realize(
        self, grid: DDGrid, batch_size: int | tf.Tensor, max_doppler: tf.Tensor, earliest: float
    ) -> SampledRealization:
        limit = doppler_limit(grid, self)
        num_steps, rate, start = _time_steps(grid, limit, earliest)
        # Moving faster is the same as sampling more slowly, and needs no new model.
        scaled_rate = rate * _REFERENCE_DOPPLER / tf.maximum(max_doppler, 1e-12)
        with tf.init_scope():
            model = _tr38901(self.model, self.delay_spread, precision_of(max_doppler.dtype))
        gains, delay = single_antenna(model(batch_size, num_steps, scaled_rate), model.cdtype)
        return SampledRealization(grid, gains, delay, rate, start, limit)


@functools.lru_cache(maxsize=32)
def _tr38901(name: str, delay_spread: float, precision: str) -> ChannelModel:
    """Sionna's model at the reference Doppler shift; the carrier matters only through that."""
    carrier = 3.5e9
    speed = _REFERENCE_DOPPLER * SPEED_OF_LIGHT / carrier
    common = (name[-1].upper(), delay_spread, carrier)
    if name.startswith("tdl"):
        return TDL(*common, min_speed=speed, precision=precision)
    antenna = Antenna("single", "V", "omni", carrier, precision=precision)
    return CDL(*common, antenna, antenna, "downlink", min_speed=speed, precision=precision)


@dataclass(frozen=True)
class SionnaChannel(Fading):
    """Any single-antenna Sionna ``ChannelModel``, with the bounds that a link sizes itself by.

    A link wraps a bare model in this, and measures the bounds on a few trial draws. Wrap it
    yourself to state them, or to give the sampling frequency of a time-varying ``CIRDataset``.

    Args:
        model: Sionna's model. A ``CIRDataset`` does not compile under XLA, and its batch size must
            be the link's.
        max_delay: The largest delay in seconds.
        max_doppler: The largest Doppler shift in hertz.
        sampling_frequency: For a ``CIRDataset``, the rate of its time steps in hertz. The last of
            them is the end of the data frame.
    """

    model: Any
    max_delay: float
    max_doppler: float
    sampling_frequency: float | None = None

    def __post_init__(self) -> None:
        checks.instance("model", self.model, ChannelModel, 'TDL("A", 300e-9, 3.5e9)')
        self._store(
            max_delay=checks.number("max_delay", self.max_delay, 0, MAX_DELAY, "seconds"),
            max_doppler=checks.number("max_doppler", self.max_doppler, 0, unit="hertz"),
        )
        if self.sampling_frequency is not None:
            least = max(4 * self.max_doppler, 1e-9)
            rate = checks.number("sampling_frequency", self.sampling_frequency, least, unit="hertz")
            self._store(sampling_frequency=rate)

    @property
    def _dataset_batch_size(self) -> int | None:
        return self.model.batch_size if isinstance(self.model, CIRDataset) else None

    def _realize(
        self, grid: DDGrid, batch_size: int | tf.Tensor, max_doppler: tf.Tensor, earliest: float
    ) -> SampledRealization:
        limit = doppler_limit(grid, self)
        num_steps, rate, start = _time_steps(grid, limit, earliest)
        rate = self.sampling_frequency or rate
        dtype = complex_dtype(precision_of(max_doppler.dtype))
        if self.sampling_frequency is not None:
            limit = min(limit, rate / 4)
            num_steps = math.ceil((2 * half_span(grid) - earliest) * rate) + 1
        gains, delay = single_antenna(self.model(batch_size, num_steps, rate), dtype)
        if self.sampling_frequency is not None:
            start = half_span(grid) - (gains.shape[-1] - 1) / rate
        if isinstance(self.model, CIRDataset):
            _require_batch_size(self.model, batch_size)
            if self.sampling_frequency is None:
                require_static(gains)
        # The link's window has room for the pulse's tail beyond max_delay, and for little more.
        message = f"delay={{}} s exceeds max_delay={self.max_delay:g} s: widen SionnaChannel."
        delay = require(delay <= self.max_delay + _SPARE_BINS / grid.bandwidth, delay, message)
        return SampledRealization(grid, gains, delay, rate, start, limit)


def require_static(gains: tf.Tensor) -> None:
    if gains.shape[-1] > 1:
        raise ValueError(
            f"The CIRDataset has {gains.shape[-1]} time steps but does not say how far apart: give "
            "channel=SionnaChannel(dataset, max_delay, max_doppler, sampling_frequency)."
        )


def _require_batch_size(dataset: CIRDataset, batch_size: int | tf.Tensor) -> None:
    """A dataset ignores the batch size that it is asked for."""
    size = tf.cast(batch_size, tf.float32)
    message = f"batch_size={{}} does not fit the CIRDataset: give its own, {dataset.batch_size}."
    require(tf.equal(size, dataset.batch_size), size, message)
