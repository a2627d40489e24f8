"""Sionna's TDL and CDL by name, in a form that can be stored and swept."""

import functools
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from sionna.phy import SPEED_OF_LIGHT
from sionna.phy.channel import ChannelModel
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import SISO
from zak_sionna.arguments.casting import complex_dtype, precision_of
from zak_sionna.channel.cir import by_pair, checked_cir, from_time_on
from zak_sionna.channel.model import DelayProfile, FadingModel, Request, Traits
from zak_sionna.channel.sampled import SampledRealization, time_steps
from zak_sionna.dd.grid import DDGrid
from zak_sionna.numerics.randomness import borrowed_generators

TR38901_MODELS = tuple(f"{family}-{letter}" for family in ("tdl", "cdl") for letter in "abcde")
_REFERENCE_DOPPLER = 1e3
_PROFILE_FRAMES = 512


@dataclass(frozen=True)
class TR38901Channel(FadingModel):
    r"""3GPP TR 38.901 tapped or clustered delay line (TDL, CDL), which can be stored and swept.

    A link takes Sionna's own ``TDL`` and ``CDL`` objects too, but cannot save them or change their
    Doppler shift. This one takes its antennas from the link: uncorrelated for TDL, and for CDL
    uniform linear arrays with half-wavelength spacing, with the base station at the receiving end
    if the link has ``num_rx_ant``.

    Reference: Sionna's ``TDL`` and ``CDL``.

    Args:
        model: ``"tdl-a"`` to ``"tdl-e"``, or ``"cdl-a"`` to ``"cdl-e"`` (vertically polarised
            omnidirectional antennas, a random direction of travel).
        delay_spread: The RMS delay spread in seconds.
        max_doppler: The maximum Doppler shift :math:`\nu_\mathrm{max}` in hertz: the speed over the
            wavelength.
        delay_offset: A delay in seconds that all paths share. See :doc:`/over_the_air`.
        doppler_offset: A Doppler shift in hertz that all paths share.

    Example:
        >>> channel = zs.TR38901Channel("tdl-a", delay_spread=300e-9, max_doppler=1e3)
        >>> zs.DDGrid(18, 18).support(channel.max_delay, channel.max_doppler)
        DDSupport(k_min=-2, k_max=4, l_max=2)
    """

    model: str
    delay_spread: float
    max_doppler: float

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("model", self.model, TR38901_MODELS)
        self._store(
            delay_spread=checks.number("delay_spread", self.delay_spread, 0, 1, "seconds"),
            max_doppler=checks.number("max_doppler", self.max_doppler, 0, unit="hertz"),
        )

    @property
    def max_delay(self) -> float:
        """The maximum delay in seconds."""
        with tf.init_scope():
            return float(np.max(_tr38901(self.model, self.delay_spread, "single", 1, 1).delays))

    def _traits(self, grid: DDGrid) -> Traits:
        profile = _profile(self, grid)
        return Traits(profile, self.max_delay, 2 * self.max_doppler, adjustable_doppler=True)

    def _realize(self, request: Request) -> SampledRealization:
        return _drawn(self, request)


def _drawn(channel: TR38901Channel, request: Request) -> SampledRealization:
    grid, antennas, _, max_doppler, limit, earliest, _, time = request
    num_steps, rate, start = time_steps(grid, limit, earliest)
    # Moving faster is the same as sampling more slowly, and needs no new model.
    scaled_rate = rate * _REFERENCE_DOPPLER / tf.maximum(max_doppler, 1e-12)
    precision = precision_of(max_doppler.dtype)
    settings = channel.model, channel.delay_spread, precision if time is None else "double"
    with tf.init_scope():
        model = _tr38901(*settings, *antennas.shape, antennas.num_rx_ant is not None)
    if time is None:
        a, tau = model(request.size, num_steps, scaled_rate)
    else:
        scaled_rate = tf.cast(scaled_rate, tf.float64)
        speed = tf.maximum(tf.cast(max_doppler, tf.float64), 1e-12) / _REFERENCE_DOPPLER
        rates = from_time_on((time + start) * speed, num_steps, scaled_rate)
        a, tau = model(request.size, num_steps + 1, rates)
        a = a[..., 1:]
    cir = checked_cir((a, tau), complex_dtype(precision))
    return SampledRealization.of(grid, *by_pair(*cir, antennas.axes), rate, start, limit)


@functools.lru_cache(maxsize=32)
def _profile(channel: TR38901Channel, grid: DDGrid) -> DelayProfile:
    """From trial draws, which show what CDL's antennas make of its table."""
    limit = max(grid.doppler_period / 2, channel.max_doppler)
    with tf.init_scope(), borrowed_generators():
        shift = tf.constant(channel.max_doppler, tf.float64)
        trial = _drawn(channel, Request(grid, SISO, _PROFILE_FRAMES, shift, limit))
        gains, delays = trial.impulse_response(np.zeros(1))
    return DelayProfile.of(np.abs(gains) ** 2, delays, _PROFILE_FRAMES)


@functools.lru_cache(maxsize=32)
def _tr38901(
    name: str,
    delay_spread: float,
    precision: str,
    num_rx: int,
    num_tx: int,
    is_uplink: bool = False,
) -> ChannelModel:
    """Sionna's model at the reference Doppler shift; the carrier matters only through that."""
    carrier = 3.5e9
    speed = _REFERENCE_DOPPLER * SPEED_OF_LIGHT / carrier
    common = (name[-1].upper(), delay_spread, carrier)
    options = {"min_speed": speed, "precision": precision}
    if name.startswith("tdl"):
        return TDL(*common, num_rx_ant=num_rx, num_tx_ant=num_tx, **options)
    user, station = (
        AntennaArray(1, count, "single", "V", "omni", carrier, precision=precision)
        for count in ((num_tx, num_rx) if is_uplink else (num_rx, num_tx))
    )
    return CDL(*common, user, station, "uplink" if is_uplink else "downlink", **options)
