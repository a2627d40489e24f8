"""Channel estimation from the pilot."""

from typing import Any

import tensorflow as tf

from zak_sionna.dd.estimation import estimate_filter, estimate_gain
from zak_sionna.dd.pilots import EmbeddedPilot
from zak_sionna.layers.piloted import PilotedLayer
from zak_sionna.layers.serialization import serializable


@serializable
class PilotEstimator(PilotedLayer):
    """Estimate the channel from a pilot of energy ``E_p``.

    For :class:`SinglePilot` this is the paper's ``ĥ_a[0, 0] = y[k_p, l_p] √E_p / (E_p + no)``,
    which presumes a channel of unit mean energy. For :class:`EmbeddedPilot` the taps are read off
    around the pilot: ``ĥ[k, l] = y[k_p + k, l_p + l] e^(−j2πl·k_p/MN) / √E_p``.

    Args:
        pilots: The frame's layout.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        y: Complex ``[..., M, N]``.
        no: The noise variance per carrier; a number or one value a frame.
        pdr_db: Optional. Replaces ``pilots.pdr_db``.

    Outputs:
        h_hat: Complex ``[..., 2K+1, 2L+1]``; ``[..., 1, 1]`` for :class:`SinglePilot`.
        err_var: Each tap's error variance, shaped alike. It counts noise and, for the embedded
            pilot, the data that leak into the strip. The equalizers measure the rest.

    Example:
        >>> pilots = zs.SinglePilot(zs.DDGrid(18, 18))
        >>> y = 0.5j * zs.DDGridMapper(pilots)(np.ones(323))
        >>> h_hat, err_var = zs.PilotEstimator(pilots)(y, 0.0)
        >>> h_hat.shape, np.allclose(h_hat, 0.5j)
        (TensorShape([1, 1]), True)
    """

    def call(self, y: Any, no: Any, pdr_db: Any = None) -> tuple[tf.Tensor, tf.Tensor]:
        y = self._received(y)
        no = self._per_frame("no", no, y)
        energy = self._pilot_energy(pdr_db, y.shape.rank - 2)
        y += tf.zeros_like(no, y.dtype)[..., None, None]
        if isinstance(self.pilots, EmbeddedPilot):
            return estimate_filter(self.pilots, y, no, energy)
        return estimate_gain(self.pilots, y, no, energy)
