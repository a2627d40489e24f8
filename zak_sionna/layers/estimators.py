"""Channel estimators: from the pilot alone, or with the channel's statistics."""

from typing import Any

import tensorflow as tf

from zak_sionna.arguments.casting import as_tensor, as_variance, require
from zak_sionna.channel.source import source_of
from zak_sionna.dd.estimation import correlate_with_pilot, estimate_filter, estimate_gain
from zak_sionna.dd.filters import compose_filters, filter_frame
from zak_sionna.dd.lmmse_estimation import as_taps, lmmse_filter
from zak_sionna.dd.noise import covariance_power
from zak_sionna.dd.pilots import EmbeddedPilot, Pilots, SinglePilot, place_data
from zak_sionna.dd.prior import Prior
from zak_sionna.layers.interfaces import Estimator
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.loops import replaced_if


@serializable
class PilotEstimator(Estimator):
    r"""Model-free channel estimator: it reads the taps off the pilot, without channel statistics.

    The taps in ``pilots.window`` are read off by correlating the frame with shifted copies of the
    pilot, which is their cross-ambiguity. For a pilot of energy :math:`E_p` on the one carrier
    :math:`(k_p, l_p)`, that is the received pilot response:

    .. math::

        \hat{h}[k, l] = y[k_p + k, l_p + l] \, e^{-j 2 \pi l k_p / MN} / \sqrt{E_p}.

    :class:`SinglePilot` is for precoded frames, which need one gain. It gets the paper's estimate
    :math:`y[k_p, l_p] \sqrt{E_p} / (E_p + N_0)`, which presumes a channel of unit mean energy.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Section V.

    Args:
        pilots: The pilot pattern.
        num_rx_ant: Optional. The receive antennas, an axis before the frames. A filter is then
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
                f"num_tx_ant={num_tx_ant} is not supported, since reading off cannot separate the "
                "pilot responses of several streams: use LMMSEEstimator."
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


@serializable
class LMMSEEstimator(Estimator):
    r"""Linear minimum mean squared error (LMMSE) channel estimator, pilot-aided or data-aided.

    It takes any pilot pattern, and optionally soft symbols. It knows what the estimator of
    :class:`OFDMLink` knows: the power-delay profile, and the maximum Doppler shift, with a Jakes
    spectrum. These give a basis expansion of the filter, :math:`\sum_i c_i u_i` with a few known
    :math:`u_i` and independent weights, and

    .. math::

        \hat{c} = (A^H W A + I)^{-1} A^H W y.

    Column :math:`i` of :math:`A` is :math:`u_i` applied to the pilot and the data's means. The
    diagonal :math:`W` inverts each carrier's noise, to which the data's variance adds.

    Args:
        pilots: The pilot pattern.
        channel: Any channel that a link takes. Only its statistics are used, never a draw.
        num_rx_ant: Optional. The receive antennas, an axis before the frames. A filter is then
            ``[..., num_rx_ant, num_tx_ant, 2K+1, 2L+1]``, and presumed to fade independently.
        num_tx_ant: Optional. The MIMO streams, an axis before the data, with the pilots that
            :class:`DDGridMapper` gives them.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        y: Complex ``[..., M, N]``.
        no: The noise variance per carrier; a number or one value a frame.
        pdr_db: Optional. Replaces ``pilots.pdr_db``.
        data_mean: Optional. The means of the data, complex ``[..., num_data_symbols]``.
        data_var: Their variances: shaped alike, or a number. It goes with ``data_mean``; without
            the two, the data are unknown.
        max_doppler: Optional. A number or scalar tensor that replaces the channel's, up to half the
            Doppler period, so that a sweep compiles once.

    Outputs:
        h_hat: Complex ``[..., 2K+1, 2L+1]``.
        err_var: Each tap's error variance, shaped alike.

    Example:
        >>> grid, channel = zs.DDGrid(18, 18), zs.VehicularA(max_doppler=1e3)
        >>> pilots, h = zs.GuardedPilot(grid), zs.effective_channel(grid, channel(8))
        >>> y = zs.DDChannel(grid)(zs.DDGridMapper(pilots)(np.full(309, 1j**0.5)), h, 0.03)
        >>> h_hat, err_var = zs.LMMSEEstimator(pilots, channel)(y, 0.03)
        >>> h_hat.shape, round(float(np.sum(err_var[0])), 2)
        (TensorShape([8, 23, 37]), 0.01)
    """

    def __init__(
        self,
        pilots: Pilots,
        channel: Any,
        *,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        antennas = {"num_rx_ant": num_rx_ant, "num_tx_ant": num_tx_ant}
        super().__init__(pilots, precision=precision, **antennas, **kwargs)
        grid = self.pilots.grid
        source = source_of(channel, grid, antennas=None)
        self.channel, self._limit = source.model, source.doppler_limit
        self._pin("channel")
        self._prior = Prior(grid, *source.presumed_profile, self._limit, source.half_widths)
        self._usual_doppler = self.channel.max_doppler
        if source.frequency_tolerance is not None:
            self._usual_doppler = float(source.presumed_doppler())
        self._own_count = self._prior.count_modes(self._usual_doppler)

    def call(
        self,
        y: Any,
        no: Any,
        pdr_db: Any = None,
        data_mean: Any = None,
        data_var: Any = None,
        max_doppler: Any = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        grid, y = self.pilots.grid, self._received(y)
        no = self._per_frame("no", no, y)
        mean, variance = self._soft_frames(data_mean, data_var)
        x = mean + self._pilot_frames(self._pilot_energy(pdr_db, y.shape.rank - 3))
        shift = self._checked_doppler(max_doppler)

        def estimate(shift: tf.Tensor, count: int) -> tuple[tf.Tensor, tf.Tensor]:
            modes = seen = self._prior.modes(shift, count, self.cdtype)
            received = y
            if not grid.pulse.orthonormal:
                whiten = tf.constant(covariance_power(grid, -0.5), self.cdtype)
                filters = compose_filters(grid, whiten, modes.filters, precision=self.precision)
                received, seen = filter_frame(grid, whiten, y), modes.with_filters(filters)
            return as_taps(modes, *lmmse_filter(grid, seen, received, x, variance, no))

        # A faster channel has more modes. Always using the maximum would slow down every run.
        h_hat, err_var = replaced_if(
            shift > tf.constant(self._usual_doppler, self.rdtype),
            estimate(shift, self._own_count),
            lambda faster: estimate(faster, self._prior.count_modes(self._limit)),
            shift,
        )
        return self._antennas.shown(h_hat, count=2), self._antennas.shown(err_var, count=2)

    def _soft_frames(self, data_mean: Any, data_var: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean and the variance of the data on each carrier."""
        size = [*self._antennas.axes[1:], self.pilots.num_data_symbols]
        if (data_mean is None) != (data_var is None):
            raise ValueError(
                "data_mean and data_var go together: give both, with 0 for known data."
            )
        if data_mean is None:
            data_mean, data_var = tf.zeros(size, self.cdtype), 1.0
        variance = as_variance("data_var", data_var, self.cdtype)
        if variance.shape.rank == 0:
            variance = tf.fill(size, variance)
        return (
            place_data(self.pilots, self._for_each_symbol("data_mean", data_mean, self.cdtype)),
            place_data(self.pilots, self._for_each_symbol("data_var", variance, self.rdtype)),
        )

    def _checked_doppler(self, max_doppler: Any) -> tf.Tensor:
        max_doppler = self.channel.max_doppler if max_doppler is None else max_doppler
        shift = tf.ensure_shape(as_tensor("max_doppler", max_doppler, self.rdtype), [])
        message = (
            f"max_doppler={{}} Hz is not valid: give a Doppler shift from 0 to {self._limit:g} Hz."
        )
        return require((shift >= 0) & (shift <= self._limit), shift, message)
