"""Channel estimation from the pilot."""

from typing import Any

import tensorflow as tf

from zak_sionna.dd.cross_ambiguity import correlate_with_pilot
from zak_sionna.dd.estimation import estimate_filter, estimate_gain
from zak_sionna.dd.pilots import EmbeddedPilot, Pilots, SinglePilot
from zak_sionna.layers.interfaces import Estimator
from zak_sionna.layers.serialization import serializable


@serializable
class PilotEstimator(Estimator):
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
        num_rx_ant: Optional. The receiving antennas, an axis before the frames. A filter is then
            ``[..., num_rx_ant, 1, 2K+1, 2L+1]``.
        num_tx_ant: Optional, and at most 1. :class:`LMMSEEstimator` tells several streams apart.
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

    def __init__(
        self,
        pilots: Pilots,
        *,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        antennas = {"num_rx_ant": num_rx_ant, "num_tx_ant": num_tx_ant}
        super().__init__(pilots, precision=precision, **antennas, **kwargs)
        if self._antennas.num_tx > 1:
            raise ValueError(
                f"num_tx_ant={num_tx_ant} is not supported, since reading off would take one "
                "stream's echoes for another's: use LMMSEEstimator."
            )

    def call(self, y: Any, no: Any, pdr_db: Any = None) -> tuple[tf.Tensor, tf.Tensor]:
        y = self._received(y)
        no = self._per_frame("no", no, y)[..., None, None]
        energy = self._pilot_energy(pdr_db, y.shape.rank - 3)[..., None, None]
        y = y[..., None, :, :] + tf.zeros_like(no, y.dtype)[..., None, None]
        if isinstance(self.pilots, EmbeddedPilot):
            h_hat, err_var = estimate_filter(self.pilots, y, no, energy)
        elif isinstance(self.pilots, SinglePilot):
            h_hat, err_var = estimate_gain(self.pilots, y, no, energy)
        else:
            h_hat, err_var = correlate_with_pilot(self.pilots, y, no, energy)
        return self._antennas.shown(h_hat, count=2), self._antennas.shown(err_var, count=2)
