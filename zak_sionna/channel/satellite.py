"""Channels of non-terrestrial networks (NTN)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from scipy import constants

from zak_sionna.arguments import checks
from zak_sionna.channel.models import PowerDelayProfile

# TR 38.811, tables 6.9.2-1 to 4: normalised delays and powers in dB.
_TABLES = {
    "ntn-tdl-a": ((0, 1.0811, 2.8416), (0, -4.675, -6.482)),
    "ntn-tdl-b": ((0, 0.7249, 0.7410, 5.7392), (0, -1.973, -4.332, -11.914)),
    "ntn-tdl-c": ((0, 0, 14.8124), (-0.394, -10.618, -23.373)),
    "ntn-tdl-d": ((0, 0, 0.5596, 7.3340), (-0.284, -11.991, -9.887, -16.771)),
}
_WITH_LINE_OF_SIGHT = ("ntn-tdl-c", "ntn-tdl-d")
NTN_MODELS = tuple(_TABLES)
_EARTH_RADIUS, _EARTH_GRAVITY = 6371e3, 3.986004418e14


@dataclass(frozen=True)
class _Named:
    """As a base, it puts these arguments before the profile's own."""

    model: str
    delay_spread: float


@dataclass(frozen=True, repr=False)
class NTNChannel(PowerDelayProfile, _Named):
    r"""Satellite channel model: a tapped delay line for non-terrestrial networks (NTN-TDL).

    Each tap is one path of a :class:`PowerDelayProfile`, with one Doppler shift in each frame. In C
    and D, the first is a line of sight.

    Reference: 3GPP TR 38.811, section 6.9.2. The tables are from two transcriptions of it.

    Args:
        model: ``"ntn-tdl-a"`` to ``"ntn-tdl-d"``.
        delay_spread: The RMS delay spread in seconds.
        max_doppler: The maximum Doppler shift in hertz that the terminal's own motion causes.
        delay_offset: A delay in seconds that all paths share. See :doc:`/over_the_air`.
        doppler_offset: The satellite's shift in hertz, as from :func:`satellite_doppler`.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Example:
        >>> channel = zs.NTNChannel("ntn-tdl-c", 100e-9, 0.0, doppler_offset=29635.0)
        >>> channel(1).doppler.numpy().tolist()
        [[29635.0, 29635.0, 29635.0]]
    """

    delays: Sequence[float] = field(default=(), init=False, repr=False)
    powers_db: Sequence[float] = field(default=(), init=False, repr=False)
    line_of_sight: Sequence[bool] | None = field(default=None, init=False, repr=False)
    dopplers: Sequence[float | None] | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        delays, powers_db = _TABLES[checks.choice("model", self.model, NTN_MODELS)]
        spread = checks.number("delay_spread", self.delay_spread, 0, 1, "seconds")
        self._store(
            delay_spread=spread,
            delays=[spread * delay for delay in delays],
            powers_db=powers_db,
            line_of_sight=[self.model in _WITH_LINE_OF_SIGHT, *[False] * (len(delays) - 1)],
        )
        super().__post_init__()


def satellite_doppler(altitude: float, elevation_deg: float, carrier_frequency: float) -> float:
    r"""The Doppler shift in hertz of a satellite in a circular orbit that passes overhead.

    .. math::
        \nu = \frac{v}{c} \, \frac{R}{R + h} \, \cos(\alpha) \, f_c

    :math:`R` is the Earth's radius, and :math:`v` the orbital speed. The Earth does not rotate.

    Args:
        altitude: The orbit's height :math:`h` in metres.
        elevation_deg: The angle :math:`\alpha` in degrees, from 0 as it rises to 180 as it sets.
        carrier_frequency: The carrier :math:`f_c` in hertz.

    Example:
        >>> round(zs.satellite_doppler(600e3, 50, 2e9))
        29635
    """
    radius = _EARTH_RADIUS + checks.number("altitude", altitude, 1e5, 1e8, "metres")
    angle = math.radians(checks.number("elevation_deg", elevation_deg, 0, 180, "degrees"))
    carrier = checks.number("carrier_frequency", carrier_frequency, 1e6, unit="hertz")
    speed = math.sqrt(_EARTH_GRAVITY / radius)
    return speed / constants.c * _EARTH_RADIUS / radius * math.cos(angle) * carrier
