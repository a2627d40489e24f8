"""Sionna's TDL and CDL by name, in a form that can be stored and swept."""

import functools
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from sionna.phy import SPEED_OF_LIGHT
from sionna.phy.channel import ChannelModel
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import precision_of
from zak_sionna.channel.cir_axes import by_pair, checked_cir
from zak_sionna.channel.fading import ChannelSource, Fading
from zak_sionna.channel.sampled import SampledRealization, time_steps
from zak_sionna.dd.antennas import Antennas
from zak_sionna.dd.grid import DDGrid

TR38901_MODELS = tuple(f"{family}-{letter}" for family in ("tdl", "cdl") for letter in "abcde")
_REFERENCE_DOPPLER = 1e3


@dataclass(frozen=True)
class TR38901Channel(Fading):
    r"""Sionna's TDL or CDL, in a form that can be stored and swept.

    A link takes Sionna's own ``TDL`` and ``CDL`` objects too, but cannot save them or change
    their Doppler shift. This one takes its antennas from the link: uncorrelated for TDL, and for
    CDL in rows half a wavelength apart, with the base station at the receiving end if the link
    has ``num_rx_ant``.

    Args:
        model: ``"tdl-a"`` to ``"tdl-e"``, or ``"cdl-a"`` to ``"cdl-e"`` (vertically polarised
            omnidirectional antennas, a random direction of travel).
        delay_spread: The RMS delay spread in seconds.
        max_doppler: The largest Doppler shift :math:`\nu_\mathrm{max}` in hertz: the speed over the
            wavelength.

    Example:
        >>> channel = zs.TR38901Channel("tdl-a", delay_spread=300e-9, max_doppler=1e3)
        >>> zs.DDGrid(18, 18).support(channel.max_delay, channel.max_doppler)
        DDSupport(k_min=-2, k_max=4, l_max=2)
    """

    model: str
    delay_spread: float
    max_doppler: float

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
            return float(np.max(_tr38901(self.model, self.delay_spread, "single", 1, 1).delays))

    def __source__(self, grid: DDGrid, antennas: Antennas) -> ChannelSource:
        return _Source(self, grid, antennas)


class _Source(ChannelSource):
    model: TR38901Channel
    adjustable_doppler = is_standard = True

    def draw(
        self, batch_size: int | tf.Tensor, max_doppler: tf.Tensor, earliest: float = 0.0
    ) -> SampledRealization:
        grid, limit, settings = self.grid, self.doppler_limit, self.model
        num_steps, rate, start = time_steps(grid, limit, earliest)
        # Moving faster is the same as sampling more slowly, and needs no new model.
        scaled_rate = rate * _REFERENCE_DOPPLER / tf.maximum(max_doppler, 1e-12)
        precision, antennas = precision_of(max_doppler.dtype), self.antennas
        with tf.init_scope():
            is_uplink = self.terminals.num_rx_ant is not None
            model = _tr38901(
                settings.model, settings.delay_spread, precision, *antennas.shape, is_uplink
            )
        cir = checked_cir(model(batch_size, num_steps, scaled_rate), model.cdtype)
        return SampledRealization(grid, *by_pair(*cir, antennas.axes), rate, start, limit)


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
