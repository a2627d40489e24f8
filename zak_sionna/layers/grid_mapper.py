"""Data symbols and the pilot onto the grid."""

from typing import Any

import tensorflow as tf

from zak_sionna.arguments.casting import as_array
from zak_sionna.dd.pilots import pilot_frame, place_data
from zak_sionna.layers.piloted import PilotedLayer
from zak_sionna.layers.serialization import serializable


@serializable
class DDGridMapper(PilotedLayer):
    r"""Build a frame: put the data symbols on their carriers, row by row, and add the pilot.

    For :math:`n` data symbols and a pilot-to-data ratio :math:`\eta`, the pilot's energy is
    :math:`\eta n`.

    Args:
        pilots: The frame's layout, such as :class:`SinglePilot`.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        symbols: The data, complex ``[..., num_data_symbols]``, of unit mean energy.
        pdr_db: Optional. Replaces ``pilots.pdr_db``; a number or one value a frame.

    Outputs:
        x: The frames, complex ``[..., M, N]``.

    Example:
        >>> pilots = zs.SinglePilot(zs.DDGrid(2, 2), pdr_db=0.0)
        >>> zs.DDGridMapper(pilots)([1, 2, 3]).numpy().real.round(2)
        array([[1.  , 2.  ],
               [3.  , 1.73]], dtype=float32)
    """

    def call(self, symbols: Any, pdr_db: Any = None) -> tf.Tensor:
        size = [self.pilots.num_data_symbols]
        symbols = as_array("symbols", symbols, size, "pilots.num_data_symbols", self.cdtype)
        energy = self._pilot_energy(pdr_db, symbols.shape.rank - 1)
        return place_data(self.pilots, symbols) + pilot_frame(self.pilots, energy)
