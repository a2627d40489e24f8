"""Equalizers. They return unbiased symbols and the variance of their whole error."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf
from sionna.phy.mapping import Constellation

from zak_sionna.arguments.casting import without_autograph
from zak_sionna.dd.equalization import one_tap
from zak_sionna.dd.expectation_propagation import Received, linear_step
from zak_sionna.dd.filters import overlap, resize, restrict
from zak_sionna.dd.grid import DDSupport, as_support
from zak_sionna.dd.pilots import Pilots
from zak_sionna.dd.pulse_model import PulseModel
from zak_sionna.layers.interfaces import Equalizer
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.batching import batch_first
from zak_sionna.numerics.tensors import as_complex, power


@serializable
class OneTapEqualizer(Equalizer):
    r"""One-tap equalizer: it divides each carrier by the centre tap of the channel estimate.

    .. math::

        \hat{x}[k, l] = y[k, l] / \hat{h}[0, 0]

    The residual interference after precoding is unknown to the receiver, so ``no_eff`` is measured
    on each frame from the symbols' spread around the constellation, and is never below what ``no``
    and ``err_var`` explain. A frame whose gain is zero is erased: its LLRs are zero.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Section V.

    Args:
        pilots: The pilot pattern.
        constellation: Sionna's ``Constellation`` of the data. Without it, the equalizer finds the
            constellation in each frame, which takes longer.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        y: Complex ``[..., M, N]``.
        h_hat: Complex ``[..., 2K+1, 2L+1]``, of which the centre tap is used.
        err_var: Its error variance: shaped alike, a number, or one value a frame.
        no: The noise variance per carrier; a number or one value a frame.
        points: Optional. Complex ``[num_points]`` in place of ``constellation``, to train them.
        pdr_db: Optional. Replaces ``pilots.pdr_db``, for a pilot that lies under the data.

    Outputs:
        x_hat: Complex ``[..., num_data_symbols]``.
        no_eff: The variance of its error, shaped alike.

    Example:
        >>> pilots, symbols = zs.SinglePilot(zs.DDGrid(18, 18)), np.full(323, 1j**0.5)
        >>> y = 0.5 * zs.DDGridMapper(pilots)(symbols)
        >>> x_hat, no_eff = zs.OneTapEqualizer(pilots)(y, [[0.5]], 0.0, 0.01)
        >>> np.allclose(x_hat, symbols), np.allclose(no_eff, 0.04)
        (True, True)
    """

    def call(
        self, y: Any, h_hat: Any, err_var: Any, no: Any, points: Any = None, pdr_db: Any = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        y, h_hat, err_var, no = self._inputs(y, h_hat, err_var, no)
        data = self._data(y, h_hat, pdr_db)
        x_hat, known = one_tap(data, _centre(h_hat), _centre(err_var), no[..., None])
        from_gain = known * tf.math.divide_no_nan(
            _centre(err_var), _centre(err_var) + no[..., None]
        )
        return self._measured(x_hat, known, from_gain, points)

    def _measured(
        self, x_hat: tf.Tensor, known: tf.Tensor, from_gain: tf.Tensor, points: Any
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The outputs, given the variance that is known and its part due to the gain's error."""
        return x_hat, self._measured_variance(x_hat, known, points)[0]

    @without_autograph
    def biased_estimate(self, y: Any, h_hat: Any, no: Any) -> tf.Tensor:
        r"""The paper's estimate of the data, as complex ``[..., num_data_symbols]``.

        It is :math:`\hat{h}^* y / (|\hat{h}|^2 + N_0)`. That is shrunk toward zero, so it does not
        suit a demapper beyond QPSK.
        """
        y, h_hat, _, no = self._inputs(y, h_hat, 0.0, no)
        gain = _centre(h_hat)
        weight = as_complex(tf.math.reciprocal_no_nan(power(gain) + no[..., None]))
        return self._data(y, h_hat, None) * tf.math.conj(gain) * weight

    def _data(self, y: tf.Tensor, h_hat: tf.Tensor, pdr_db: Any) -> tf.Tensor:
        placement = self._frame.placement
        if placement.energy_under_data:
            pilot = placement.pilot_frames(self._pdr_db(pdr_db, y.shape.rank - 3))
            y -= _centre(h_hat)[..., None, None] * pilot
        return placement.take(y[..., 0, :, :])


class AllCarrierEqualizer(Equalizer):
    """Base of the equalizers that process all carriers of a frame together."""

    _TAKES_LATTICE = True

    def _on_one_batch(
        self, inputs: tuple[tf.Tensor, ...], pdr_db: Any, **more: tuple[tf.Tensor, int]
    ) -> tuple[tf.Tensor, Received, list[tf.Tensor], Callable[[tf.Tensor], tf.Tensor]]:
        """``h_hat``, what was received, ``more``, and what gives a result the user's axes."""
        (y, h_hat, err_var, no), placement = inputs, self._frame.placement
        pdr_db = self._pdr_db(pdr_db, y.shape.rank - 3)
        among_data = placement.num_data_symbols + placement.energy_under_data * 10 ** (pdr_db / 10)
        error = _error_at_an_antenna(err_var) * (among_data / placement.data_mask.size)
        (y, h_hat, no, error, pdr_db, *others), restore = batch_first(
            y=(y, 3), h_hat=(h_hat, 4), no=(no, 0), err_var=(error, 0), pdr_db=(pdr_db, 0), **more
        )
        received = Received(
            self._frame.received(y), placement.pilot_frames(pdr_db), no + error, error
        )
        return h_hat, received, others, lambda x: self._antennas.shown(restore(x), 1)


@serializable
class JointEqualizer(AllCarrierEqualizer):
    r"""Joint linear minimum mean squared error (LMMSE) equalizer over all data carriers, unbiased.

    .. math::

        (G_d^H C^{-1} G_d + \sigma^2 I)^{-1} G_d^H C^{-1} (y - G p)

    :math:`G` is the matrix of ``h_hat``, :math:`G_d` its data columns, :math:`p` the pilot's frame,
    :math:`C` the noise's normalised covariance, and :math:`\sigma^2` is ``no`` plus what the errors
    of ``h_hat`` add. Each empty carrier in a row that holds data costs one more solve; beyond 256
    they are treated as data, and ``no_eff`` is an upper bound. The solver is banded, and each
    carrier gets its own exact bias and variance. If ``err_var`` is not zero, ``no_eff`` is raised
    to the error measured against the constellation, which also shows the taps that ``h_hat`` lacks.
    For BPSK it always is, since the interference may lie along the real axis.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Section VI.

    Args:
        pilots: The pilot pattern.
        support: Optional. Only these taps of ``h_hat`` are used, which saves time when the rest
            are known to be zero: ``pilots.window`` suits a :class:`PilotEstimator`'s output.
        constellation: Sionna's ``Constellation`` of the data. By default it is found in each frame.
        num_rx_ant: Optional. The receive antennas, an axis before the frames. A filter is then
            ``[..., num_rx_ant, num_tx_ant, 2K+1, 2L+1]``.
        num_tx_ant: Optional. The MIMO streams, an axis before the outputs' symbols, with the pilots
            that :class:`DDGridMapper` gives them. There can be as many as receive antennas.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        y: Complex ``[..., M, N]``.
        h_hat: Complex ``[..., 2K+1, 2L+1]``. The cost grows as ``K²``.
        err_var: Each tap's error variance: shaped alike, a number, or one value a frame.
        no: The noise variance per carrier; a number or one value a frame.
        pdr_db: Optional. Replaces ``pilots.pdr_db``.
        points: Optional. Complex ``[num_points]`` in place of ``constellation``.

    Outputs:
        x_hat: Complex ``[..., num_data_symbols]``.
        no_eff: The variance of its error, shaped alike.

    Example:
        >>> grid, with_echo = zs.DDGrid(18, 18), [[0], [1], [0.5]]
        >>> pilots, symbols = zs.EmbeddedPilot(grid), np.full(162, 1j**0.5)
        >>> y = zs.DDChannel(grid)(zs.DDGridMapper(pilots)(symbols), with_echo)
        >>> x_hat, no_eff = zs.JointEqualizer(pilots)(y, with_echo, 0.0, 1e-5)
        >>> np.allclose(x_hat, symbols, atol=1e-3)
        True
    """

    def __init__(
        self,
        pilots: Pilots,
        *,
        support: DDSupport | None = None,
        constellation: Constellation | None = None,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(pilots, constellation=constellation, precision=precision, **kwargs)
        self._set_antennas(num_rx_ant, num_tx_ant)
        self.support = None if support is None else as_support(support)

    def call(
        self, y: Any, h_hat: Any, err_var: Any, no: Any, pdr_db: Any = None, points: Any = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        y, h_hat, err_var, no = self._inputs(y, h_hat, err_var, no)
        frame, support = self._frame, None
        if self.support and isinstance(frame, PulseModel):
            h_hat = restrict(h_hat, support := overlap(self.support, h_hat))
            # Whitening spreads the taps beyond the support.
            support = support if frame.grid.pulse.orthonormal else None
        h_hat, received, _, restore = self._on_one_batch((y, h_hat, err_var, no), pdr_db)
        ones = tf.ones([h_hat.shape[2], frame.placement.num_data_symbols], self.rdtype)
        ones += 0 * received.no[:, None, None]
        prior = as_complex(0 * ones), frame.pooled(ones)
        x_hat, no_eff = linear_step(frame, frame.channel(h_hat, support), received, *prior)
        measured, is_bpsk = self._measured_variance(x_hat, no_eff, points)
        no_eff = tf.where((received.error[:, None, None] > 0) | is_bpsk, measured, no_eff)
        return restore(x_hat), restore(no_eff)


def _centre(h: tf.Tensor) -> tf.Tensor:
    """The tap at the origin of a single pair of antennas, as ``[..., 1]``."""
    return resize(h, (0, 0))[..., 0, 0, 0]


def _error_at_an_antenna(err_var: tf.Tensor) -> tf.Tensor:
    return tf.reduce_mean(tf.reduce_sum(err_var, [-3, -2, -1]), -1)
