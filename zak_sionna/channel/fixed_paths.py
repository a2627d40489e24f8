"""Explicit paths, such as ray-traced ones, as a channel model."""

import math
from dataclasses import dataclass, field

import numpy as np
import tensorflow as tf
from sionna.phy import config

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import SISO, Antennas
from zak_sionna.arguments.casting import resolve_precision
from zak_sionna.channel.model import DelayProfile, Request, Traits
from zak_sionna.channel.models import PathModel
from zak_sionna.channel.paths import DDPaths, as_paths
from zak_sionna.channel.realization import PathRealization
from zak_sionna.dd.grid import DDGrid


@dataclass(frozen=True)
class FixedPaths(PathModel):
    """Explicit paths as a model: each frame gets one of ``rows`` at random.

    A row lists ``(real part of the gain, imaginary part, delay, Doppler shift)`` for each path,
    one pair of ``antennas`` after the other.
    """

    rows: tuple[tuple[tuple[float, ...], ...], ...] = field(repr=False)
    antennas: tuple[int, int] = (1, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(precision=resolve_precision(self.precision))

    @classmethod
    def of(cls, paths: DDPaths, antennas: Antennas | None) -> "FixedPaths":
        """Without ``antennas`` only its statistics matter, so any axes will do."""
        gain, delay, doppler = np.broadcast_arrays(*as_paths(paths, tf.complex128))
        has_antennas = antennas is not None and antennas.has_axes
        if antennas == SISO and gain.ndim > 2 and gain.shape[-3:-1] != (1, 1):
            checks.warn(
                f"The paths have shape {gain.shape}, as for num_rx_ant={gain.shape[-3]} and "
                f"num_tx_ant={gain.shape[-2]}, but the link has one antenna at each end, so each "
                "frame gets one pair at random: give the link its antennas, or reshape the paths "
                "to [channels, num_paths]."
            )
        if has_antennas and gain.ndim < 3:
            raise ValueError(
                f"The paths have shape {gain.shape}, but the link has antennas: give [..., "
                "num_rx_ant, num_tx_ant, num_paths]."
            )
        num_rx, num_tx = gain.shape[-3:-1] if has_antennas else (1, 1)
        table = np.stack([gain.real, gain.imag, delay, doppler], -1)
        table = table.reshape(-1, num_rx * num_tx * gain.shape[-1], 4)
        table[np.all(table[..., :2] == 0, -1)] = 0
        if not np.isfinite(table).all():
            raise ValueError(
                "The paths hold NaN or infinity: give finite gains, delays and shifts."
            )
        return cls(tuple(tuple(map(tuple, row)) for row in table.tolist()), (num_rx, num_tx))

    @property
    def max_delay(self) -> float:
        return float(np.abs(self.rows)[..., 2].max())

    @property
    def max_doppler(self) -> float:
        return float(np.abs(self.rows)[..., 3].max())

    def _draw(
        self, batch_size: int | tf.Tensor, max_doppler: tf.Tensor, axes: tuple[int, ...]
    ) -> DDPaths:
        choice = config.tf_rng.uniform([batch_size], 0, len(self.rows), tf.int32)
        return self._paths_in(choice, max_doppler.dtype, axes)

    def _paths_in(self, rows: tf.Tensor, dtype: tf.DType, axes: tuple[int, ...]) -> DDPaths:
        table = np.reshape(self.rows, (len(self.rows), *axes, -1, 4))
        table = tf.gather(tf.constant(table, dtype), rows)
        return DDPaths(tf.complex(table[..., 0], table[..., 1]), table[..., 2], table[..., 3])

    def _traits(self, grid: DDGrid) -> Traits:
        real, imag, delays, shifts = np.array(self.rows).transpose(2, 0, 1)
        powers = real**2 + imag**2
        profile = DelayProfile.of(powers, delays, len(delays) * math.prod(self.antennas))
        spreads = np.ma.ptp(np.ma.masked_where(powers == 0, shifts), -1)
        return Traits(profile, self.max_delay, float(np.ma.filled(spreads, 0).max()), self.antennas)

    def _realize(self, request: Request) -> PathRealization:
        """No two users get one row, if there are enough. With just enough, user u has row u."""
        batch_size, users, num_rows = request.batch_size, request.num_users, len(self.rows)
        if users == 1:
            return super()._realize(request)
        if num_rows > users:
            rows = tf.math.top_k(config.tf_rng.uniform([batch_size, num_rows]), users).indices
        else:
            rows = tf.tile(tf.range(users)[None] % num_rows, [batch_size, 1])
        paths = self._paths_in(
            tf.reshape(rows, [-1]), request.max_doppler.dtype, request.antennas.axes
        )
        return PathRealization(request.grid, paths).later(request.time)
