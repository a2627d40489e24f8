"""Sionna's channel models as the channel of a link."""

import functools
import math
import operator
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import tensorflow as tf
from sionna.phy import SPEED_OF_LIGHT
from sionna.phy.channel import ChannelModel, CIRDataset
from sionna.phy.channel.tr38901 import CDL, TDL, Antenna

from zak_sionna import checks
from zak_sionna.channel.bridge import stated
from zak_sionna.channel.bridge.calls import Caller
from zak_sionna.channel.bridge.survey import Survey, measured_doppler
from zak_sionna.channel.delay_profile import DelayProfile
from zak_sionna.channel.fading import Fading, doppler_limit
from zak_sionna.channel.sampled import SampledRealization, half_span, single_antenna
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.inputs import complex_dtype, precision_of, require
from zak_sionna.dd.randomness import borrowed_generators
from zak_sionna.dd.tensors import power

TR38901_MODELS = tuple(f"{family}-{letter}" for family in ("tdl", "cdl") for letter in "abcde")
_REFERENCE_DOPPLER = 1e3
_SPARE_BINS = 4
_NEGLIGIBLE_SHARE = 1e-3
# Sionna's models hold their settings in single precision, which may have rounded them down.
_ROUNDED_UP = 1 + 1e-6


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
            delay_spread=checks.number("delay_spread", self.delay_spread, 0, 1, "seconds"),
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

    A link wraps a bare model in this. Wrap it yourself to scale it to unit gain, to state the
    bounds, or to give the sampling frequency of a time-varying ``CIRDataset``.

    Args:
        model: Sionna's model, or one of your own on Sionna's base class.
        max_delay: The largest delay in seconds. By default it comes from trial draws.
        max_doppler: The largest Doppler shift in hertz. By default it follows from the model's
            speed, and is measured if the model has none.
        sampling_frequency: For a ``CIRDataset``, the rate of its time steps in hertz. The last of
            them is the end of the data frame.
        normalize: Scale the model to a mean gain of one, which Eb/N0 presumes. The fading stays.
            Each drop of UMi, UMa or RMa is scaled on its own, as by slow power control.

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
        _caller: ClassVar[Caller]
        _survey: ClassVar[Survey]
        _topology: ClassVar[tuple[Any, ...]]
        _delay_is_stated: ClassVar[bool]

    def __post_init__(self) -> None:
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
        with borrowed_generators():
            self._store(_caller=Caller.of(self.model), _delay_is_stated=self.max_delay is not None)
            self._take_survey()
            if self.max_delay is None:
                self._store(max_delay=self._survey.max_delay * _ROUNDED_UP)
            if self.max_doppler is None:
                own = stated.stated_doppler(self.model)
                shift = measured_doppler(self._caller) if own is None else own * _ROUNDED_UP
                self._store(max_doppler=shift)
        self._warn_if_faster()

    def _check_dataset(self) -> None:
        a, tau = next(stated.dataset_entries(self.model, 1))
        gains, _ = single_antenna((np.asarray(a)[None], np.asarray(tau)[None]), tf.complex128)
        if gains.shape[-1] > 1 and None in (self.sampling_frequency, self.max_doppler):
            raise ValueError(
                f"The CIRDataset has {gains.shape[-1]} time steps but does not say how far apart: "
                "give channel=SionnaChannel(dataset, max_doppler=..., sampling_frequency=...)."
            )

    def _take_survey(self) -> None:
        topology = stated.topology(self.model)
        if any(map(tf.is_symbolic_tensor, topology)):
            raise ValueError(
                "The model's topology was set inside a compiled function, so its drops cannot be "
                "measured: call set_topology outside it."
            )
        self._store(_survey=Survey.of(self._caller, self.normalize), _topology=topology)

    def _warn_if_faster(self) -> None:
        if (own := stated.stated_doppler(self.model) or 0) > 1.05 * self.max_doppler:
            warnings.warn(
                f"The model has Doppler shifts up to {own:.4g} Hz, but the link is sized for "
                f"max_doppler={self.max_doppler:.4g}: give SionnaChannel a higher one.",
                stacklevel=4,
            )

    @property
    def _dataset_batch_size(self) -> int | None:
        return self.model.batch_size if isinstance(self.model, CIRDataset) else None

    @property
    def _usual_delay(self) -> float:
        survey = self._survey
        return self.max_delay if survey.fixed_delays else survey.profile.significant_delay

    def _delay_profile(self, grid: DDGrid) -> DelayProfile:
        return self._survey.profile

    def _realize(
        self, grid: DDGrid, batch_size: int | tf.Tensor, max_doppler: tf.Tensor, earliest: float
    ) -> SampledRealization:
        self._follow_the_model()
        limit = doppler_limit(grid, self)
        num_steps, rate, start = _time_steps(grid, limit, earliest)
        rate = self.sampling_frequency or rate
        dtype = complex_dtype(precision_of(max_doppler.dtype))
        if self.sampling_frequency is not None:
            limit = min(limit, rate / 4)
            num_steps = math.ceil((2 * half_span(grid) - earliest) * rate) + 1
        gains, delay = self._caller.frames(batch_size, num_steps, rate, dtype, self._survey.scale)
        if self.sampling_frequency is not None:
            start = half_span(grid) - (gains.shape[-1] - 1) / rate
        if isinstance(self.model, CIRDataset):
            _require_batch_size(self.model, batch_size)
        delay = self._bounded(grid, gains, delay)
        return SampledRealization(grid, gains, delay, rate, start, limit)

    def _follow_the_model(self) -> None:
        """Sionna's users call ``set_topology`` between batches."""
        self._warn_if_faster()
        same_drops = all(map(operator.is_, self._topology, stated.topology(self.model)))
        if self.normalize and not same_drops:
            with tf.init_scope(), borrowed_generators():
                self._take_survey()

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


def _require_batch_size(dataset: CIRDataset, batch_size: int | tf.Tensor) -> None:
    """A dataset ignores the batch size that it is asked for."""
    size = tf.cast(batch_size, tf.float32)
    message = f"batch_size={{}} does not fit the CIRDataset: give its own, {dataset.batch_size}."
    require(tf.equal(size, dataset.batch_size), size, message)
