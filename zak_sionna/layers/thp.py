"""Tomlinson-Harashima precoding (THP), and its modulo receiver."""

from typing import Any

import tensorflow as tf
from sionna.phy.mapping import Constellation, SymbolLogits2LLRs

from zak_sionna.arguments.casting import as_tensor, as_variance
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.noise import with_waveform_energy
from zak_sionna.dd.pilot_patterns import Placement
from zak_sionna.dd.pilots import SinglePilot
from zak_sionna.dd.thp import tomlinson_harashima
from zak_sionna.layers.constellation import check_constellation, is_told, points_of
from zak_sionna.layers.equalizers import OneTapEqualizer
from zak_sionna.layers.interfaces import Demapper, Precoder
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.batching import align_leading
from zak_sionna.numerics.modulo import (
    blind_modulo,
    modulo,
    modulo_logits,
    modulo_variance,
    period_in,
    period_of,
)
from zak_sionna.numerics.tensors import epsilon, power, reshape_last


@serializable
class THPrecoder(Precoder):
    r"""Tomlinson-Harashima precoder (THP): interference pre-cancellation with a modulo operation.

    Inverting a channel costs energy. This precoder first moves each symbol by whole periods of the
    constellation, to where the inverse costs less. With
    :math:`GG^\mathsf{H} + N_0 I = LDL^\mathsf{H}`,

    .. math::
        v = \operatorname{mod}(x - (L - I) v), \qquad
        x' \propto G^\mathsf{H} (G G^\mathsf{H} + N_0 I)^{-1} L v, \qquad \|x'\| = \|x\|.

    One pilot and one tap still suffice, but the receiver must apply the modulo operation too.
    :class:`PrecodedLink` does so; in a model of your own, use :class:`FoldingEqualizer` and
    :class:`FoldingDemapper`. The carrier of :class:`SinglePilot` is exempt from the modulo.
    :doc:`/thp` says when THP beats linear precoding, and how large the grid may be.

    Reference: SNR maximization and modulo loss reduction for Tomlinson-Harashima precoding,
    doi:10.1186/s13638-018-1262-7 (background).

    Args:
        grid: The delay-Doppler grid, with its pulse.
        constellation: Sionna's ``Constellation`` of the data, a square QAM. By default it is
            found in each frame. A link gives its own.
        num_rx_ant: Optional. It can only be 1, the one user.
        num_tx_ant: Optional. As for :class:`RZFPrecoder`.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: The frames, complex ``[..., M, N]``.
        h: The transmitter's channel estimate (CSIT), complex ``[..., 2K+1, 2L+1]``.
        no: As for :class:`RZFPrecoder`.
        points: Optional. Complex ``[num_points]`` in place of ``constellation``.

    Outputs:
        x: The precoded frames, complex ``[..., M, N]``.

    Example:
        >>> grid, with_echo = zs.DDGrid(8, 4), [[0], [1], [0.9]]
        >>> pilots, symbols = zs.SinglePilot(grid), np.full(31, 1j**0.5)
        >>> x = zs.THPrecoder(grid)(zs.DDGridMapper(pilots)(symbols), with_echo, 1e-6)
        >>> y = zs.DDChannel(grid)(x, with_echo)
        >>> x_hat, _ = zs.FoldingEqualizer(pilots)(y, *zs.PilotEstimator(pilots)(y, 1e-6), 1e-6)
        >>> np.allclose(x_hat, symbols, atol=1e-2)
        True
    """

    def __init__(
        self,
        grid: DDGrid,
        *,
        constellation: Constellation | None = None,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        if num_rx_ant not in (None, 1):
            raise ValueError(
                f"num_rx_ant={num_rx_ant} is not supported, since THPrecoder serves one user: use "
                "RZFPrecoder for several."
            )
        super().__init__(
            grid, num_rx_ant=num_rx_ant, num_tx_ant=num_tx_ant, precision=precision, **kwargs
        )
        self.constellation = check_constellation(constellation)
        period_of(points_of(self, None))

    def call(self, x: Any, h: Any, no: Any, points: Any = None) -> tf.Tensor:
        x, h, no = self._frames(x), self._channel(h), as_variance("no", no, self.cdtype)
        if is_told(self, points):
            period = period_of(points_of(self, points))
        else:
            period = period_in(Placement.of(SinglePilot(self.grid)).take(x[..., 0, :, :]))
        x = with_waveform_energy(self.grid, tomlinson_harashima(self.grid, x, h, no, period))
        return self._antennas.shown(x)


@serializable
class FoldingEqualizer(OneTapEqualizer):
    r"""One-tap equalizer with the modulo operation of Tomlinson-Harashima precoding.

    .. math::
        \hat{x}[k, l] = \operatorname{mod}(y[k, l] / \hat{h}[0, 0])

    It is the receiver for :class:`THPrecoder`. ``no_eff`` is the error variance before the modulo.
    The gain's error counts for more on a symbol that arrives further from the origin. The rest is
    measured from the symbols' spread around the lattice. Arguments, inputs and outputs are those of
    :class:`OneTapEqualizer`, for a square QAM. If it is told none, a frame too noisy to show its
    lattice is left without the modulo operation, which :class:`FoldingDemapper` applies anyway.

    Example:
        >>> pilots, one_period_out = zs.SinglePilot(zs.DDGrid(2, 2)), np.full(3, 1j**0.5 + 8**0.5)
        >>> y = zs.DDGridMapper(pilots)(one_period_out)
        >>> np.allclose(zs.FoldingEqualizer(pilots)(y, [[1]], 0.0, 0.01)[0], 1j**0.5)
        True
    """

    def _measured(
        self, x_hat: tf.Tensor, known: tf.Tensor, from_gain: tf.Tensor, points: Any
    ) -> tuple[tf.Tensor, tf.Tensor]:
        known += from_gain * tf.nn.relu(power(x_hat) - 1)
        if not is_told(self, points):
            return blind_modulo(x_hat, known)
        points = points_of(self, points)
        return modulo(x_hat, period_of(points)), modulo_variance(x_hat, known, points)


@serializable
class FoldingDemapper(Demapper):
    r"""Modulo demapper: log-likelihood ratios (LLRs) for Tomlinson-Harashima precoding.

    After the modulo operation, a point at one edge is close to one at the opposite edge. With the
    lattice :math:`\Lambda` by which the constellation repeats,

    .. math::
        \mathrm{LLR}_i = \log \frac
        {\sum_{c : b_i = 1} \sum_{\lambda \in \Lambda} e^{-|\hat{x} - c - \lambda|^2 / \sigma^2}}
        {\sum_{c : b_i = 0} \sum_{\lambda \in \Lambda} e^{-|\hat{x} - c - \lambda|^2 / \sigma^2}}.

    Args:
        constellation: Sionna's ``Constellation`` of the data, a square QAM; QPSK by default.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x_hat: Complex ``[..., n]``, before or after the modulo operation.
        no_eff: :math:`\sigma^2`: shaped alike, a number, or one value a frame.
        points: Optional. Complex ``[num_points]`` in place of ``constellation``.

    Outputs:
        llr: ``[..., n · num_bits_per_symbol]``, as from Sionna's ``Demapper``.

    Example:
        >>> on_the_edge = [2**0.5 + 0.5j]
        >>> (abs(zs.FoldingDemapper()(on_the_edge, 0.1).numpy()) > 1e-3).tolist()
        [False, True]
    """

    def __init__(
        self,
        constellation: Constellation | None = None,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(constellation, precision=precision, **kwargs)
        period_of(points_of(self, None))

    def call(self, x_hat: Any, no_eff: Any, points: Any = None) -> tf.Tensor:
        x_hat, points = as_tensor("x_hat", x_hat, self.cdtype), points_of(self, points)
        no_eff = align_leading("no_eff", as_tensor("no_eff", no_eff, self.rdtype), x_hat.shape.rank)
        logits = modulo_logits(x_hat, tf.maximum(no_eff, epsilon(self.cdtype) ** 2), points)
        num_bits = points.shape[0].bit_length() - 1
        llr = SymbolLogits2LLRs("app", num_bits, precision=self.precision)(logits)
        return reshape_last(llr, 2, [x_hat.shape[-1] * num_bits])
