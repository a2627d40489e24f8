"""Base of the layers that know a frame's layout."""

from typing import Any

import tensorflow as tf

from zak_sionna.arguments.casting import as_tensor, as_variance, require
from zak_sionna.dd.grid import as_frame
from zak_sionna.dd.pilots import MAX_PDR_DB, Pilots, check_pilots, pilot_energy
from zak_sionna.layers.base import Layer
from zak_sionna.numerics.batching import align_leading, broadcast_leading


class PilotedLayer(Layer):
    """Holds ``pilots``, whose ``pdr_db`` a call may replace by a tensor to sweep or train it."""

    def __init__(self, pilots: Pilots, *, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision, **kwargs)
        self.pilots = check_pilots(pilots)

    def _received(self, y: Any) -> tf.Tensor:
        return as_frame(self.pilots.grid, "y", y, self.cdtype)

    def _per_frame(self, name: str, variance: Any, y: tf.Tensor) -> tf.Tensor:
        value = align_leading(name, as_variance(name, variance, self.cdtype), y.shape.rank - 2)
        broadcast_leading(y=(y, 2), **{name: (value, 0)})
        return value

    def _pilot_energy(self, pdr_db: Any, rank: int) -> tf.Tensor:
        pdr_db = as_tensor("pdr_db", self.pilots.pdr_db if pdr_db is None else pdr_db, self.rdtype)
        message = f"pdr_db={{}} is not valid: keep it within ±{MAX_PDR_DB:g} dB."
        pdr_db = require(tf.abs(pdr_db) <= MAX_PDR_DB, pdr_db, message)
        return align_leading("pdr_db", pilot_energy(self.pilots, pdr_db), rank)
