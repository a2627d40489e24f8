"""Data symbols and the pilot onto the grid."""

from typing import Any

import tensorflow as tf

from zak_sionna.dd.pilots import Pilots
from zak_sionna.layers.interfaces import PilotedLayer
from zak_sionna.layers.serialization import serializable


@serializable
class DDGridMapper(PilotedLayer):
    r"""Delay-Doppler resource mapper: it places the data symbols row by row, and adds the pilot.

    For :math:`n` data symbols and a pilot-to-data ratio :math:`\eta`, the pilot's energy is
    :math:`\eta n`.

    Args:
        pilots: The pilot pattern, such as :class:`SinglePilot`.
        num_rx_ant: Optional. It only makes the antenna axis appear, as in the other layers.
        num_tx_ant: Optional. The number of MIMO streams, an axis before the symbols and the frames.
            Each gets the pilot, moved along delay: the streams divide among them the rows of a
            :class:`GuardedPilot`'s guard, and otherwise all M.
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

    def __init__(
        self,
        pilots: Pilots,
        *,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(pilots, precision=precision, **kwargs)
        self._set_antennas(num_rx_ant, num_tx_ant)

    def call(self, symbols: Any, pdr_db: Any = None) -> tf.Tensor:
        symbols = self._for_each_symbol("symbols", symbols, self.cdtype)
        placement = self._frame.placement
        pilots = placement.pilot_frames(self._pdr_db(pdr_db, symbols.shape.rank - 2))
        return self._antennas.shown(placement.place(symbols) + pilots)
