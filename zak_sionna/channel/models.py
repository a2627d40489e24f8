"""Channel models that draw paths. Each is also a Sionna ``ChannelModel``."""

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import ChannelModel
from sionna.phy.utils import complex_normal

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.arguments.casting import precision_of, resolve_precision, without_autograph
from zak_sionna.channel.model import DelayProfile, FadingModel, Request, Traits
from zak_sionna.channel.paths import MAX_PATHS, DDPaths, gains_at
from zak_sionna.channel.realization import PathRealization
from zak_sionna.dd.grid import DDGrid
from zak_sionna.numerics.tensors import power, scaled

# As in Sionna's TDL. TR 38.901 rounds its cosine to 0.7.
_LINE_OF_SIGHT_ANGLE = math.pi / 4


@dataclass(frozen=True)
class PathModel(FadingModel, ChannelModel):
    """Base of the models that give each path one Doppler shift."""

    precision: str | None = field(default=None, kw_only=True)

    @abc.abstractmethod
    def _draw(
        self, batch_size: int | tf.Tensor, max_doppler: tf.Tensor, axes: tuple[int, ...]
    ) -> DDPaths:
        """Paths that broadcast to ``[batch_size, *axes, P]``, in ``max_doppler``'s precision."""

    def _realize(self, request: Request) -> PathRealization:
        paths = self._draw(request.size, request.max_doppler, request.antennas.axes)
        return PathRealization(request.grid, paths).later(request.time)

    @without_autograph
    def __call__(
        self,
        batch_size: int | tf.Tensor,
        num_time_steps: int | None = None,
        sampling_frequency: float | None = None,
        *,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
    ) -> Any:
        """Draw :class:`DDPaths` of shape ``[batch_size, P]``.

        With antennas, the gains are ``[batch_size, num_rx_ant, num_tx_ant, P]``. The pairs fade
        independently and share the delays and shifts, which are ``[batch_size, 1, 1, P]``.

        Called as Sionna calls a ``ChannelModel``, with its three arguments, it returns Sionna's
        ``(a, tau)`` for one transmitter and one receiver.
        """
        if not tf.is_tensor(batch_size):
            batch_size = checks.integer("batch_size", batch_size, 1)
        if (num_time_steps is None) != (sampling_frequency is None):
            raise TypeError(
                f"num_time_steps={num_time_steps} and sampling_frequency={sampling_frequency}: "
                "give both for Sionna's (a, tau), or neither for DDPaths."
            )
        antennas = Antennas(num_rx_ant, num_tx_ant)
        axes = antennas.axes if num_time_steps is None else antennas.shape
        paths = self._draw(batch_size, tf.constant(self.max_doppler, self.rdtype), axes)
        if self.delay_offset or self.doppler_offset:
            gain, delay, doppler = paths
            paths = DDPaths(gain, delay + self.delay_offset, doppler + self.doppler_offset)
        if num_time_steps is None:
            return paths
        steps = tf.cast(tf.range(num_time_steps), self.rdtype)
        a = gains_at(paths, steps / tf.cast(sampling_frequency, self.rdtype))
        return a[:, None, :, None], paths.delay


def _column(name: str, values: Any, low: float, high: float, unit: str) -> tuple[float, ...]:
    if np.ndim(values) != 1 or not 1 <= len(values) <= MAX_PATHS:
        raise ValueError(f"{name} has shape {np.shape(values)}: list 1 to {MAX_PATHS} paths.")
    return tuple(checks.number(name, value, low, high, unit) for value in values)


@dataclass(frozen=True)
class PowerDelayProfile(PathModel):
    r"""Multipath fading channel with a given power-delay profile (PDP).

    By default each path has a Rayleigh gain and arrives from a random direction:

    .. math::
        g_i \sim \mathcal{CN}(0, P_i), \qquad \nu_i = \nu_\mathrm{max} \cos \theta_i, \qquad
        \theta_i \sim \mathcal{U}[0, 2 \pi).

    The mean powers :math:`P_i` are scaled to sum to one.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Section V.

    Args:
        delays: The paths' delays in seconds.
        powers_db: The paths' relative powers in dB.
        max_doppler: The maximum Doppler shift :math:`\nu_\mathrm{max}` in hertz: the speed over the
            wavelength. No stated shift may exceed it. If every path has a stated shift it is the
            largest of them, and may be given as ``None``.
        line_of_sight: For each path, whether it has a fixed magnitude and a uniform phase. Unless
            its shift is stated, such a path arrives at 45°, as in Sionna's ``TDL``.
        dopplers: For each path, its shift in hertz, or ``None`` to draw it at random. A link
            cannot change the ``max_doppler`` of a profile that states a shift.
        delay_offset: A delay in seconds that all paths share. See :doc:`/over_the_air`.
        doppler_offset: A Doppler shift in hertz that all paths share.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Example:
        >>> zs.PowerDelayProfile([0, 1e-6], [0, -3], max_doppler=500.0)(4).gain.shape
        TensorShape([4, 2])
        >>> zs.PowerDelayProfile([0, 1e-6], [0, -3], None, dopplers=[0, -236]).max_doppler
        236.0
    """

    delays: Sequence[float]
    powers_db: Sequence[float]
    max_doppler: float
    line_of_sight: Sequence[bool] | None = field(default=None, kw_only=True, repr=False)
    dopplers: Sequence[float | None] | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(
            delays=_column("delays", self.delays, 0, math.inf, "seconds"),
            powers_db=_column("powers_db", self.powers_db, -1000, 1000, "dB"),
            precision=resolve_precision(self.precision),
        )
        self._for_each_path("powers_db")
        direct = [checks.flag("line_of_sight", on) for on in self._for_each_path("line_of_sight")]
        shifts = [
            None if shift is None else checks.number("dopplers", shift, unit="hertz")
            for shift in self._for_each_path("dopplers")
        ]
        # One form for one channel, so that equal profiles are stored alike.
        self._store(
            line_of_sight=tuple(direct) if any(direct) else None,
            dopplers=tuple(shifts) if any(shift is not None for shift in shifts) else None,
            max_doppler=_doppler_bound(self.max_doppler, shifts),
        )

    def __repr__(self) -> str:
        shown = (f.name for f in fields(self) if f.repr or (f.init and getattr(self, f.name)))
        arguments = ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)
        return f"{type(self).__qualname__}({arguments})"

    def _for_each_path(self, name: str) -> Sequence[Any]:
        values = getattr(self, name)
        if values is None:
            return ()
        if np.shape(values) != (len(self.delays),):
            found = f"has {len(values)}" if np.ndim(values) == 1 else f"is {values!r}"
            raise ValueError(
                f"delays has {len(self.delays)} entries and {name} {found}: give one of each for "
                "every path."
            )
        return values

    def _traits(self, grid: DDGrid) -> Traits:
        shifts: Any = self.dopplers or [None]
        spread = 2 * self.max_doppler if None in shifts else float(np.ptp(shifts))
        profile = DelayProfile.of(self.mean_powers, self.delays)
        return Traits(profile, self.max_delay, spread, adjustable_doppler=self.dopplers is None)

    @property
    def mean_powers(self) -> np.ndarray:
        """The paths' linear powers, which sum to one."""
        powers = 10 ** (np.array(self.powers_db) / 10)
        return powers / powers.sum()

    @property
    def max_delay(self) -> float:
        """The maximum delay in seconds."""
        return max(self.delays)

    def _draw(
        self, batch_size: int | tf.Tensor, max_doppler: tf.Tensor, axes: tuple[int, ...]
    ) -> DDPaths:
        real, shape = max_doppler.dtype, [batch_size, *[1] * len(axes), len(self.delays)]
        fading = complex_normal([batch_size, *axes, len(self.delays)], precision=precision_of(real))
        angle = config.tf_rng.uniform(shape, 0, 2 * np.pi, real)
        if self.line_of_sight is not None:
            phase = scaled(fading, tf.math.rsqrt(power(fading)))
            fading = tf.where(self.line_of_sight, phase, fading)
            angle = tf.where(self.line_of_sight, tf.constant(_LINE_OF_SIGHT_ANGLE, real), angle)
        doppler = max_doppler * tf.cos(angle)
        if self.dopplers is not None:
            stated = tf.constant([shift or 0.0 for shift in self.dopplers], real)
            doppler = tf.where([shift is None for shift in self.dopplers], doppler, stated)
        return DDPaths(
            scaled(fading, tf.constant(np.sqrt(self.mean_powers), real)),
            tf.broadcast_to(tf.constant(self.delays, real), shape),
            doppler,
        )


def _doppler_bound(given: float | None, shifts: Sequence[float | None]) -> float:
    """A ``max_doppler`` that no path exceeds, and that is no mere label beside stated shifts."""
    largest = max((abs(shift) for shift in shifts if shift is not None), default=0.0)
    all_stated = bool(shifts) and None not in shifts
    if all_stated and given is None:
        return largest
    given = checks.number("max_doppler", given, 0, unit="hertz")
    if all_stated and given != largest:
        checks.warn(
            f"max_doppler={given:g} Hz has no effect: every path has a stated shift, and the "
            f"largest is {largest:g} Hz. Give max_doppler=None."
        )
        return largest
    if given < largest:
        raise ValueError(
            f"max_doppler={given:g} Hz is below the stated shift of {largest:g} Hz: raise it."
        )
    return given
