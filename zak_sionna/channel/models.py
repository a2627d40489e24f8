"""Channel models that draw paths. Each is also a Sionna ``ChannelModel``."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import ChannelModel
from sionna.phy.utils import complex_normal

from zak_sionna import checks
from zak_sionna.channel.fading import Fading
from zak_sionna.channel.paths import MAX_DELAY, MAX_PATHS, DDPaths, as_paths, gains_at
from zak_sionna.channel.realization import PathRealization
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.inputs import precision_of, resolve_precision, without_autograph
from zak_sionna.dd.tensors import scaled


@dataclass(frozen=True)
class PathModel(Fading, ChannelModel):
    """Base of the models that give each path one Doppler shift."""

    precision: str | None = field(default=None, kw_only=True)

    @abc.abstractmethod
    def _draw(self, batch_size: int | tf.Tensor, max_doppler: tf.Tensor) -> DDPaths:
        """Paths ``[batch_size, P]`` in the precision of ``max_doppler``."""

    @without_autograph
    def __call__(
        self,
        batch_size: int | tf.Tensor,
        num_time_steps: int | None = None,
        sampling_frequency: float | None = None,
    ) -> Any:
        """Draw :class:`DDPaths` of shape ``[batch_size, P]``.

        Called as Sionna calls a ``ChannelModel``, with all three arguments, it returns Sionna's
        gains ``[batch_size, 1, 1, 1, 1, P, num_time_steps]`` and delays ``[batch_size, 1, 1, P]``.
        """
        if not tf.is_tensor(batch_size):
            batch_size = checks.integer("batch_size", batch_size, 1)
        if (num_time_steps is None) != (sampling_frequency is None):
            raise TypeError(
                f"num_time_steps={num_time_steps} and sampling_frequency={sampling_frequency}: "
                "give both for Sionna's (a, tau), or neither for DDPaths."
            )
        paths = self._draw(batch_size, tf.constant(self.max_doppler, self.rdtype))
        if num_time_steps is None:
            return paths
        steps = tf.cast(tf.range(num_time_steps), self.rdtype)
        a = gains_at(paths, steps / tf.cast(sampling_frequency, self.rdtype))
        return a[:, None, None, None, None], paths.delay[:, None, None]

    def _realize(
        self, grid: DDGrid, batch_size: int | tf.Tensor, max_doppler: tf.Tensor, earliest: float
    ) -> PathRealization:
        return PathRealization(grid, self._draw(batch_size, max_doppler))


def _column(name: str, values: Any, low: float, high: float, unit: str) -> tuple[float, ...]:
    if np.ndim(values) != 1 or not 1 <= len(values) <= MAX_PATHS:
        raise ValueError(f"{name} has shape {np.shape(values)}: list 1 to {MAX_PATHS} paths.")
    return tuple(checks.number(name, value, low, high, unit) for value in values)


@dataclass(frozen=True)
class PowerDelayProfile(PathModel):
    """Rayleigh paths at fixed delays, with shifts ``ν_max cos θ`` for uniform ``θ``.

    The mean powers are scaled to sum to one.

    Args:
        delays: In seconds.
        powers_db: The paths' relative powers.
        max_doppler: ``ν_max`` in hertz.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Example:
        >>> zs.PowerDelayProfile([0, 1e-6], [0, -3], max_doppler=500.0)(4).gain.shape
        TensorShape([4, 2])
    """

    delays: Sequence[float]
    powers_db: Sequence[float]
    max_doppler: float
    _adjustable_doppler: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._store(
            delays=_column("delays", self.delays, 0, MAX_DELAY, "seconds (not µs or ns)"),
            powers_db=_column("powers_db", self.powers_db, -1000, 1000, "dB"),
            max_doppler=checks.number("max_doppler", self.max_doppler, 0, unit="hertz"),
            precision=resolve_precision(self.precision),
        )
        if len(self.delays) != len(self.powers_db):
            raise ValueError(
                f"delays has {len(self.delays)} entries and powers_db has {len(self.powers_db)}: "
                "give one of each for every path."
            )

    @property
    def mean_powers(self) -> np.ndarray:
        """The paths' linear powers, which sum to one."""
        powers = 10 ** (np.array(self.powers_db) / 10)
        return powers / powers.sum()

    @property
    def max_delay(self) -> float:
        """The largest delay in seconds."""
        return max(self.delays)

    def _draw(self, batch_size: int | tf.Tensor, max_doppler: tf.Tensor) -> DDPaths:
        real, shape = max_doppler.dtype, [batch_size, len(self.delays)]
        fading = complex_normal(shape, precision=precision_of(real))
        angle = config.tf_rng.uniform(shape, 0, 2 * np.pi, real)
        return DDPaths(
            scaled(fading, tf.constant(np.sqrt(self.mean_powers), real)),
            tf.broadcast_to(tf.constant(self.delays, real), shape),
            max_doppler * tf.cos(angle),
        )


@dataclass(frozen=True)
class VehicularA(PowerDelayProfile):
    """The six paths of ITU-R M.1225 Vehicular A, the paper's channel.

    Args:
        max_doppler: ``ν_max`` in hertz.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Example:
        >>> channel = zs.VehicularA(max_doppler=1e3)
        >>> channel.max_delay, channel(batch_size=4).gain.shape
        (2.51e-06, TensorShape([4, 6]))
    """

    delays: Sequence[float] = field(
        default=(0, 0.31e-6, 0.71e-6, 1.09e-6, 1.73e-6, 2.51e-6), init=False, repr=False
    )
    powers_db: Sequence[float] = field(default=(0, -1, -9, -10, -15, -20), init=False, repr=False)


@dataclass(frozen=True)
class FixedPaths(PathModel):
    """Explicit paths as a model: each frame gets one of ``rows`` at random.

    A row lists ``(real part of the gain, imaginary part, delay, Doppler shift)`` for each path.
    """

    rows: tuple[tuple[tuple[float, ...], ...], ...] = field(repr=False)

    def __post_init__(self) -> None:
        self._store(precision=resolve_precision(self.precision))

    @classmethod
    def of(cls, paths: DDPaths) -> "FixedPaths":
        gain, delay, doppler = np.broadcast_arrays(*as_paths(paths, tf.complex128))
        table = np.stack([gain.real, gain.imag, delay, doppler], -1).reshape(-1, gain.shape[-1], 4)
        table[np.all(table[..., :2] == 0, -1)] = 0
        if not np.isfinite(table).all():
            raise ValueError(
                "The paths hold NaN or infinity: give finite gains, delays and shifts."
            )
        checks.number("delay", np.abs(table[..., 2]).max(), 0, MAX_DELAY, "seconds (not µs or ns)")
        return cls(tuple(tuple(map(tuple, row)) for row in table.tolist()))

    @property
    def max_delay(self) -> float:
        return float(np.abs(self.rows)[..., 2].max())

    @property
    def max_doppler(self) -> float:
        return float(np.abs(self.rows)[..., 3].max())

    def _draw(self, batch_size: int | tf.Tensor, max_doppler: tf.Tensor) -> DDPaths:
        choice = config.tf_rng.uniform([batch_size], 0, len(self.rows), tf.int32)
        table = tf.gather(tf.constant(np.array(self.rows), max_doppler.dtype), choice)
        return DDPaths(tf.complex(table[..., 0], table[..., 1]), table[..., 2], table[..., 3])
