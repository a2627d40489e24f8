"""Several users, each with a draw of its own from a model for one."""

from dataclasses import dataclass, replace

import numpy as np
import tensorflow as tf

from zak_sionna.channel.fading import ChannelSource
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.numerics.batching import unfold


class EachUser(ChannelSource):
    def __init__(self, one: ChannelSource, num_users: int) -> None:
        super().__init__(one.model, one.grid, replace(one.antennas, num_rx=num_users))
        if one.fixed_batch_size:
            raise ValueError(
                f"The CIRDataset has one user in each entry, and the link num_users={num_users}: "
                "put all users of a frame into one entry, along num_rx."
            )
        self._one, self.profile = one, one.profile
        self.adjustable_doppler, self.is_mutable = one.adjustable_doppler, one.is_mutable
        self.compiles_under_xla, self.is_standard = one.compiles_under_xla, one.is_standard
        self.how_to_normalize = one.how_to_normalize

    @property
    def usual_delay(self) -> float:
        return self._one.usual_delay

    @property
    def doppler_spread(self) -> float:
        return self._one.doppler_spread

    def draw(
        self, batch_size: int | tf.Tensor, max_doppler: tf.Tensor, earliest: float = 0.0
    ) -> ChannelRealization:
        count = self.antennas.num_rx
        return _ByUser(self._one.draw_users(batch_size, count, max_doppler, earliest), count)


@dataclass
class _ByUser:
    draws: ChannelRealization
    num_users: int

    def filters(self, half_widths: tuple[int, int], times: np.ndarray) -> tf.Tensor:
        return self._by_user(self.draws.filters(half_widths, times))

    def impulse_response(self, times: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
        gains, delays = self.draws.impulse_response(times)
        return self._by_user(gains), self._by_user(delays)

    def _by_user(self, x: tf.Tensor) -> tf.Tensor:
        return unfold(x[:, 0], [self.num_users])
