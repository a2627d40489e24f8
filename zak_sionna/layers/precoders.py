"""Linear precoders that allow one-tap equalization."""

from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments.casting import as_tensor, as_variance, require, without_autograph
from zak_sionna.dd.filters import centred, delay_rows, mix_frames
from zak_sionna.dd.frame_model import current_frame
from zak_sionna.dd.grid import DDGrid, DDSupport, check_support
from zak_sionna.dd.noise import with_waveform_energy
from zak_sionna.dd.precoding import optimal_filter
from zak_sionna.dd.rzf import regularised_inverse, zero_forced
from zak_sionna.layers.interfaces import Precoder
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.batching import align_leading, broadcast_leading, broadcast_to, with_rank
from zak_sionna.numerics.tensors import as_complex, pad_axis, power, scaled, with_energy


@serializable
class DDPrecoder(Precoder):
    r"""Delay-Doppler (DD) precoder that maximises the signal-to-interference-plus-noise ratio.

    It removes most interference between carriers, so the receiver needs only one tap. The frame
    sent is :math:`a \ast_\sigma x`, with the filter of the paper's Theorem 1:

    .. math::
        a \propto (H^\mathsf{H} H + N_0 I)^{-1} h_0, \qquad \|a\| = 1.

    Here :math:`H` maps the taps of :math:`a` to those of :math:`h \ast_\sigma a`, and :math:`h_0`
    is the channel's matched filter. :math:`a` has its taps in :math:`S_a`, the rectangle that keeps
    :math:`h \ast_\sigma a` within one period, and among such filters it gives the highest SINR on
    one carrier. The design sees only the taps of ``h`` within ``support``. That limits the SINR:
    see :doc:`/extensions`. A zero channel leaves the frame as it is. With a pulse that is not
    orthonormal, the norm of :math:`a` is that of a precoded carrier's waveform.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Sections III-IV.

    Args:
        grid: The delay-Doppler grid, with its pulse.
        support: Where the channel has its taps, the paper's :math:`S_h`; from
            :meth:`DDGrid.support` for example.
        num_rx_ant: Optional. The users of a multi-user MIMO downlink, an axis before the input
            frames. Each gets a filter of unit energy over all antennas, for which :math:`H` also
            holds the channels to the others. A blocked user gets none: see :doc:`/antennas`.
        num_tx_ant: Optional. The transmit antennas, at least as many, and an axis before the
            frames sent. With either, ``h`` is ``[..., num_rx_ant, num_tx_ant, 2K+1, 2L+1]``. With
            several, the energy of an antenna's taps outside ``support`` is added to :math:`N_0`.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: The frames, complex ``[..., M, N]``.
        h: The transmitter's channel estimate (CSIT), complex ``[..., 2K+1, 2L+1]``.
        no: The receiver's noise variance :math:`N_0`, the paper's :math:`1/\rho`, plus the energy
            of any error in ``h``; a number or one value a frame.
        l_max: Optional. An integer or scalar tensor that replaces ``support.l_max``, so that a
            sweep over Doppler compiles once.

    Outputs:
        x: The precoded frames, complex ``[..., M, N]``, of the same mean energy.

    Example:
        >>> precoder = zs.DDPrecoder(zs.DDGrid(18, 18), zs.DDSupport(-2, 4, 2))
        >>> a = precoder.filter([[0.6j]], 0.1)
        >>> a.shape, round(float(a[7, 7].numpy().imag), 4)
        (TensorShape([15, 15]), -1.0)
    """

    def __init__(
        self,
        grid: DDGrid,
        support: DDSupport,
        *,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            grid, num_rx_ant=num_rx_ant, num_tx_ant=num_tx_ant, precision=precision, **kwargs
        )
        self.support = check_support(grid, support)

    @without_autograph
    def filter(self, h: Any, no: Any, l_max: Any = None) -> tf.Tensor:
        """The precoding filter as complex ``[..., 2K+1, 2L+1]``, for the inputs of a call.

        For MIMO it maps the users to the antennas, so it is
        ``[..., num_tx_ant, num_rx_ant, 2K+1, 2L+1]``.
        """
        h, no = self._channel(h), as_variance("no", no, self.cdtype)
        if h.shape.rank == 4:
            h = with_rank(h, no.shape.rank + 4)
        return self._antennas.shown(self._design(h, no, self._checked_l_max(l_max)), count=2)

    def _design(self, h: tf.Tensor, no: tf.Tensor, l_max: tf.Tensor | None) -> tf.Tensor:
        return optimal_filter(self.grid, self.support, h, no, l_max)

    def _checked_l_max(self, l_max: Any) -> tf.Tensor | None:
        if l_max is None:
            return None
        l_max, limit = as_tensor("l_max", l_max, self.rdtype), self.grid.num_doppler_bins / 2
        valid = (l_max >= 0) & (l_max < limit) & tf.equal(l_max, tf.floor(l_max))
        message = f"l_max={{}} is not valid: give a whole number from 0 to below {limit:g}."
        return require(valid, tf.ensure_shape(l_max, []), message)

    def call(self, x: Any, h: Any, no: Any, l_max: Any = None) -> tf.Tensor:
        x, h = self._frames(x), self._channel(h)
        rank = max(x.shape.rank + 1, h.shape.rank)
        no = align_leading("no", as_tensor("no", no, self.rdtype), rank - 4)
        antennas = self._antennas
        a = self.filter(antennas.shown(with_rank(h, rank), count=2), no, l_max)
        a = a if antennas.has_axes else a[..., None, None, :, :]
        return antennas.shown(mix_frames(self.grid, a, x))


@serializable
class RZFPrecoder(Precoder):
    r"""Regularised zero-forcing (RZF) precoder, which inverts the whole channel. Not in the paper.

    With the matrix :math:`G` of every tap of ``h``, the frame sent is

    .. math::
        x' \propto G^\mathsf{H} (G G^\mathsf{H} + N_0 I)^{-1} x, \qquad \|x'\| = \|x\|.

    Unlike the filter of :class:`DDPrecoder`, whose support shrinks as the channel spreads, it holds
    at high Doppler. The pilot and the one-tap receiver are the same for both.

    The norm of :math:`x'` is that of its waveform, which matters if the pulse is not orthonormal.
    As the stage of a waveform over CP-OFDM it inverts the channel between the subcarriers, and
    takes :ref:`that link's shapes <stages-over-ofdm>`.

    Reference: Sionna's ``rzf_precoder``, the same method for a MIMO matrix.

    Args:
        grid: The delay-Doppler grid, with its pulse.
        num_rx_ant: Optional. The users, for multi-user MIMO: an axis before the input frames.
        num_tx_ant: Optional. As for :class:`DDPrecoder`. The energy is kept in the sum over frames.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: The frames, complex ``[..., M, N]``.
        h: The transmitter's channel estimate (CSIT), complex ``[..., 2K+1, 2L+1]``. The cost grows
            as :math:`K^2`.
        no: The receiver's noise variance, plus the energy of any error in ``h``; a number or one
            value a frame.

    Outputs:
        x: The precoded frames, complex ``[..., M, N]``.

    Example:
        >>> grid, with_echo, x = zs.DDGrid(18, 18), [[0], [1], [0.5]], np.eye(18)
        >>> y = zs.DDChannel(grid)(zs.RZFPrecoder(grid)(x, with_echo, 0.0), with_echo)
        >>> np.allclose(y / y[0, 0], x, atol=1e-3)
        True
    """

    def call(self, x: Any, h: Any, no: Any) -> tf.Tensor:
        no, antennas = as_variance("no", no, self.cdtype), self._antennas
        if (frame := current_frame()) is not None:  # over CP-OFDM, which has a guard band to use
            x = antennas.received("x", as_tensor("x", x, self.cdtype))
            channel = frame.channel(antennas.pairs("h", frame.as_channel("h", h, self.cdtype)))
            spare = antennas.num_tx - antennas.num_rx
            sent = zero_forced(channel, x, broadcast_to(no, tf.shape(x)[:1]), spare)
            return antennas.shown(with_energy(sent, pad_axis(x, 0, spare, -3)))
        x, h = self._frames(x), self._channel(h)
        x = with_waveform_energy(self.grid, regularised_inverse(self.grid, x, h, no))
        return self._antennas.shown(x)


@serializable
class LearnedPrecoder(DDPrecoder):
    r"""Trainable :class:`DDPrecoder`, which learns to be robust to imperfect CSIT.

    CSIT is the channel state information at the transmitter. The filter is designed for these taps
    and this noise variance in place of those given:

    .. math::
        h' = W \circ (U h V), \qquad N_0' = e^\alpha N_0 + |\beta| \, \|h\|^2.

    Here :math:`U` and :math:`V` mix neighbouring taps, which a pulse correlates, and :math:`W`
    shrinks those that are mostly error. Untrained it equals :class:`DDPrecoder`, whose arguments,
    inputs and outputs it shares. Its filter always has unit energy.

    Attributes:
        delay_mixing: The matrix :math:`U`, which mixes delay rows.
        doppler_mixing: The matrix :math:`V`, which mixes Doppler columns.
        tap_weights: The factor on each tap, :math:`W`.
        log_noise_scale: The logarithm :math:`\alpha` of the factor on the noise variance.
        error_share: The share :math:`\beta` of the channel's energy that counts as noise.
    """

    def __init__(
        self,
        grid: DDGrid,
        support: DDSupport,
        *,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        kwargs |= {"num_rx_ant": num_rx_ant, "num_tx_ant": num_tx_ant}
        super().__init__(grid, support, precision=precision, **kwargs)
        rows, columns = len(support.delays), 2 * support.l_max + 1
        self.delay_mixing = self._add_weight_at("delay_mixing", np.eye(rows))
        self.doppler_mixing = self._add_weight_at("doppler_mixing", np.eye(columns))
        self.tap_weights = self._add_weight_at("tap_weights", np.ones((rows, columns)))
        self.log_noise_scale = self._add_weight_at("log_noise_scale", 0.0)
        self.error_share = self._add_weight_at("error_share", 0.0)
        self.built = True

    def _design(self, h: tf.Tensor, no: tf.Tensor, l_max: tf.Tensor | None) -> tf.Tensor:
        taps = delay_rows(h, self.support)
        energy = tf.reduce_mean(tf.reduce_sum(power(taps), [-2, -1]), [-2, -1])
        # Unlike tf.abs, this has a slope at the start, where β is zero.
        share = tf.where(self.error_share >= 0, self.error_share, -self.error_share)
        no = tf.exp(self.log_noise_scale) * align_leading("no", no, energy.shape.rank)
        broadcast_leading(h=(taps, 4), no=(no, 0))
        mixed = as_complex(self.delay_mixing) @ taps @ as_complex(self.doppler_mixing)
        weighted = centred(scaled(mixed, self.tap_weights), self.support)
        return super()._design(weighted, no + share * energy, l_max)
