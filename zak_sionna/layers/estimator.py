"""Channel estimation from the pilot."""

from typing import Any

import tensorflow as tf

from zak_sionna.dd.cross_ambiguity import correlate_with_pilot
from zak_sionna.dd.estimation import estimate_filter, estimate_gain
from zak_sionna.dd.pilots import EmbeddedPilot, SinglePilot
from zak_sionna.layers.piloted import PilotedLayer
from zak_sionna.layers.serialization import serializable


@serializable
class PilotEstimator(PilotedLayer):
    r"""Estimate the channel from the pilot alone, without knowing its statistics.

    The taps in ``pilots.window`` are read off by correlating the frame with shifted copies of the
    pilot, which is their cross-ambiguity. For a pilot of energy :math:`E_p` on the one carrier
    :math:`(k_p, l_p)`, that is the image which it leaves around itself:

    .. math::

        \hat{h}[k, l] = y[k_p + k, l_p + l] \, e^{-j 2 \pi l k_p / MN} / \sqrt{E_p}.

    :class:`SinglePilot` is for precoded frames, which need one gain. It gets the paper's estimate
    :math:`y[k_p, l_p] \sqrt{E_p} / (E_p + N_0)`, which presumes a channel of unit mean energy.

    Args:
        pilots: The frame's layout.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        y: Complex ``[..., M, N]``.
        no: The noise variance per carrier; a number or one value a frame.
        pdr_db: Optional. Replaces ``pilots.pdr_db``.

    Outputs:
        h_hat: Complex ``[..., 2K+1, 2L+1]``; ``[..., 1, 1]`` for :class:`SinglePilot`.
        err_var: Each tap's error variance, shaped alike. It counts noise and, except for the single
            pilot, what the data and the pilot's sidelobes add. The equalizers measure the rest.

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
        if isinstance(self.pilots, SinglePilot):
            return estimate_gain(self.pilots, y, no, energy)
        return correlate_with_pilot(self.pilots, y, no, energy)
