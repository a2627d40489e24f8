"""The expectation propagation (EP) equalizer, which also takes a decoder's priors."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_array, as_tensor
from zak_sionna.dd.equalization import MAX_KNOWN_CARRIERS
from zak_sionna.dd.expectation_propagation import propagate_expectations
from zak_sionna.dd.grid import DDSupport, as_support
from zak_sionna.dd.pilots import Pilots
from zak_sionna.layers.constellation import (
    is_told,
    points_of,
)
from zak_sionna.layers.equalizers import AllCarrierEqualizer
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.soft_symbols import UNKNOWN, is_decided, measured_variance, point_logits
from zak_sionna.numerics.unknown_constellation import QAM_BITS, QPSK, blind_variance

MAX_ITERATIONS = 100
# The channel estimate was fitted to this frame, so its error disturbs less than err_var says. It
# counts for less by these shares: in the first turbo iteration, later, and once decisions are sure.
_ABSORBED, _DOUBTED = (0.4, 0.15), 0.9


@serializable
class EPEqualizer(AllCarrierEqualizer):
    r"""Expectation propagation (EP) equalizer over all carriers of a frame.

    Each step is a linear minimum mean squared error (LMMSE) estimate around the current means
    :math:`\mu` and variance :math:`v` of the symbols,

    .. math::

        \Sigma = (G^H G / \sigma^2 + I / v)^{-1}, \qquad
        \hat{x}_i = \mu_i + \frac{[\Sigma G^H (y - G \mu)]_i}{\sigma^2 (1 - \Sigma_{ii} / v)},

    where :math:`G` is the channel's matrix and :math:`\sigma^2` the noise with the estimate's
    errors. Soft demapping then refines :math:`\mu` and :math:`v`. One step without
    ``prior`` is LMMSE. The outputs leave out each symbol's own prior, so a demapper turns them into
    extrinsic LLRs. ``no_eff`` is raised to the error measured against the constellation, if that is
    larger.

    As a stage it serves the link's :doc:`waveform </waveforms>`. If that does not spread its
    symbols, each has a variance :math:`v` of its own. ``support`` and ``num_guard_carriers`` are
    for the banded solver, which a waveform over CP-OFDM does not use.

    Reference: A double EP-based proposal for turbo equalization, arXiv:1902.01186 (background).

    Args:
        pilots: The pilot pattern.
        num_iter: The number of steps. Each costs about one :class:`JointEqualizer`.
        support: Optional. The taps that each step inverts, at a cost that grows as the square of
            their delays. The inter-symbol interference from the other taps is cancelled with
            :math:`\mu`.
        num_guard_carriers: How many of a guard's empty carriers each step treats as known zeros, at
            one more solve each; the rest count as data. A few resolve a nearly singular channel.
        constellation: Sionna's ``Constellation`` of the data. Without it, the length of ``prior``
            tells the QAM. Without either, only frames that prove to be QPSK get more than
            the LMMSE step.
        num_rx_ant: Optional. As for :class:`JointEqualizer`.
        num_tx_ant: Optional. As for :class:`JointEqualizer`; ``prior`` and ``previous`` have its
            axis too.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        y: Complex ``[..., M, N]``.
        h_hat: Complex ``[..., 2K+1, 2L+1]``.
        err_var: Each tap's error variance: shaped alike, a number, or one value a frame.
        no: The noise variance per carrier; a number or one value a frame.
        pdr_db: Optional. Replaces ``pilots.pdr_db``.
        points: Optional. Complex ``[num_points]`` in place of ``constellation``.
        prior: Optional. A decoder's extrinsic LLRs of the data's bits,
            ``[..., num_data_symbols · num_bits_per_symbol]``.
        previous: Optional. The ``(x_hat, no_eff)`` of an earlier call, to continue from.

    Outputs:
        x_hat: Complex ``[..., num_data_symbols]``.
        no_eff: The variance of its error, shaped alike.

    Example:
        >>> grid, with_echo = zs.DDGrid(18, 18), [[0], [1], [0.5]]
        >>> pilots, symbols = zs.SpreadPilot(grid), np.full(324, 1j**0.5)
        >>> y = zs.DDChannel(grid)(zs.DDGridMapper(pilots)(symbols), with_echo)
        >>> x_hat, no_eff = zs.EPEqualizer(pilots, num_iter=2)(y, with_echo, 0.0, 1e-4)
        >>> np.allclose(x_hat, symbols, atol=1e-2)
        True
    """

    def __init__(
        self,
        pilots: Pilots,
        num_iter: int = 6,
        *,
        support: DDSupport | None = None,
        num_guard_carriers: int = 0,
        constellation: Constellation | None = None,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(pilots, constellation=constellation, precision=precision, **kwargs)
        self._set_antennas(num_rx_ant, num_tx_ant)
        self.num_iter = checks.integer("num_iter", num_iter, 1, MAX_ITERATIONS)
        self.support = None if support is None else as_support(support)
        self.num_guard_carriers = checks.integer(
            "num_guard_carriers", num_guard_carriers, 0, MAX_KNOWN_CARRIERS
        )

    def call(
        self,
        y: Any,
        h_hat: Any,
        err_var: Any,
        no: Any,
        pdr_db: Any = None,
        points: Any = None,
        prior: Any = None,
        previous: Any = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        if not is_told(self, points) and prior is not None:
            points = self._points_for(prior)
        is_blind = not is_told(self, points)
        points, antennas = points_of(self, points), self._antennas
        frame = self._frame
        shape = (*antennas.axes[1:], frame.placement.num_data_symbols)
        size = [shape[-1] * (points.shape[0].bit_length() - 1)]
        prior = tf.zeros([*shape[:-1], *size], self.rdtype) if prior is None else prior
        prior = as_array("prior", prior, size, "an LLR for each bit of the data", self.rdtype)
        prior = antennas.sent("prior", prior, 1)
        x_hat, no_eff = (np.zeros(shape), np.full(shape, UNKNOWN)) if previous is None else previous
        x_hat = self._for_each_symbol("previous[0]", x_hat, self.cdtype)
        no_eff = self._for_each_symbol("previous[1]", no_eff, self.rdtype)
        h_hat, received, (prior, x_hat, no_eff), restore = self._on_one_batch(
            self._inputs(y, h_hat, err_var, no),
            pdr_db,
            prior=(prior, 2),
            x_hat=(x_hat, 2),
            no_eff=(no_eff, 2),
        )
        is_first = tf.reduce_min(no_eff, -1, keepdims=True) >= UNKNOWN
        absorbed = tf.where(is_first, tf.constant(_ABSORBED[0], self.rdtype), _ABSORBED[1])
        channel = frame.channel(h_hat, self.support, self.num_guard_carriers)
        inputs = frame, channel, received, points, point_logits(prior, points.shape[0])
        x_hat, no_eff = propagate_expectations(*inputs, (x_hat, no_eff), self.num_iter)
        doubted = tf.where(is_decided(no_eff, points), tf.constant(_DOUBTED, self.rdtype), absorbed)
        absorbed = doubted * tf.math.divide_no_nan(received.error, received.no)[:, None, None]
        no_eff = measured_variance(x_hat, no_eff * (1 - absorbed), points)
        if is_blind:
            unknown = tf.zeros_like(x_hat), UNKNOWN + tf.zeros_like(no_eff)
            linear, known = propagate_expectations(*inputs, unknown, 1)
            measured, kind = blind_variance(linear, known)
            # The streams of a frame have helped each other's steps.
            is_qpsk = tf.reduce_all(tf.equal(kind, QPSK), 1, keepdims=True)
            x_hat, no_eff = tf.where(is_qpsk, x_hat, linear), tf.where(is_qpsk, no_eff, measured)
        return restore(x_hat), restore(no_eff)

    def _points_for(self, prior: Any) -> tf.Tensor:
        """QPSK if no QAM fits, so that the check of ``prior`` says what is wrong."""
        size = as_tensor("prior", prior, self.rdtype).shape[-1:]
        fitting = (k for k in QAM_BITS if size == [k * self._frame.placement.num_data_symbols])
        with tf.init_scope():
            return Constellation("qam", next(fitting, 2), precision=self.precision)()
