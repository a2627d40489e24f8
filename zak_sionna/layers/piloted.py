"""Base of the layers that know a frame's layout."""

from typing import Any

import tensorflow as tf

from zak_sionna.arguments.casting import as_array, as_tensor, as_variance, require
from zak_sionna.dd.grid import as_frame
from zak_sionna.dd.pilots import MAX_PDR_DB, Pilots, check_pilots, pilot_energy
from zak_sionna.dd.stream_pilots import pilot_frames, stream_pilots
from zak_sionna.layers.base import Layer
from zak_sionna.numerics.batching import align_leading, broadcast_leading


class PilotedLayer(Layer):
    """Holds ``pilots``, whose ``pdr_db`` a call may replace by a tensor to sweep or train it."""

    def __init__(self, pilots: Pilots, *, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision, **kwargs)
        self.pilots = check_pilots(pilots)

    def _set_antennas(self, num_rx_ant: int | None, num_tx_ant: int | None) -> None:
        super()._set_antennas(num_rx_ant, num_tx_ant)
        stream_pilots(self.pilots, self._antennas.num_tx)  # refuses a layout without room for them

    def _received(self, y: Any) -> tf.Tensor:
        """As ``[..., antennas, M, N]``."""
        return self._antennas.received("y", as_frame(self.pilots.grid, "y", y, self.cdtype))

    def _for_each_symbol(self, name: str, value: Any, dtype: tf.DType) -> tf.Tensor:
        """As ``[..., streams, num_data_symbols]``."""
        size = [self.pilots.num_data_symbols]
        value = as_array(name, value, size, "pilots.num_data_symbols", dtype)
        return self._antennas.sent(name, value, 1)

    def _per_frame(self, name: str, variance: Any, y: tf.Tensor) -> tf.Tensor:
        value = align_leading(name, as_variance(name, variance, self.cdtype), y.shape.rank - 3)
        broadcast_leading(y=(y, 3), **{name: (value, 0)})
        return value

    def _pilot_energy(self, pdr_db: Any, rank: int) -> tf.Tensor:
        pdr_db = as_tensor("pdr_db", self.pilots.pdr_db if pdr_db is None else pdr_db, self.rdtype)
        message = f"pdr_db={{}} is not valid: keep it within ±{MAX_PDR_DB:g} dB."
        pdr_db = require(tf.abs(pdr_db) <= MAX_PDR_DB, pdr_db, message)
        return align_leading("pdr_db", pilot_energy(self.pilots, pdr_db), rank)

    def _pilot_frames(self, energy: tf.Tensor) -> tf.Tensor:
        return pilot_frames(self.pilots, self._antennas.num_tx, energy)
