"""Channel estimators: from the pilot alone, or with the channel's statistics."""

from collections.abc import Callable
from functools import partial
from typing import Any

import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_array, as_tensor, as_variance, require
from zak_sionna.channel.source import source_of
from zak_sionna.dd.estimation import correlate_with_pilot, estimate_filter, estimate_gain
from zak_sionna.dd.lmmse_estimation import Statistics, normal_equations, posterior
from zak_sionna.dd.pilots import EmbeddedPilot, Pilots, SinglePilot, pilot_energy
from zak_sionna.dd.prior import Modes
from zak_sionna.dd.sparse_learning import sparse_posterior
from zak_sionna.layers.interfaces import Estimator
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.batching import batch_first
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
        energy = pilot_energy(self.pilots, self._pdr_db(pdr_db, y.shape.rank - 3))[..., None, None]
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
    diagonal :math:`W` inverts each carrier's noise, to which the data's variance adds at the gain
    that the frame shows. As a stage it serves the link's :doc:`waveform </waveforms>`, and behind a
    precoder it estimates what that leaves of the channel.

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
        >>> h_hat.shape, bool(np.sum(err_var) / 8 < 0.02)
        (TensorShape([8, 23, 37]), True)
    """

    _TAKES_LATTICE = True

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
        source = source_of(channel, self.pilots.grid, antennas=None)
        self.channel, self._limit = source.model, source.doppler_limit
        self._pin("channel")
        usual = self.channel.max_doppler
        if source.frequency_tolerance is not None:
            usual = float(source.presumed_doppler())
        sizes = usual, self._limit, source.half_widths
        self._statistics = Statistics(
            self.pilots.grid, source.presumed_profile, *sizes, self.cdtype
        )

    def call(
        self,
        y: Any,
        no: Any,
        pdr_db: Any = None,
        data_mean: Any = None,
        data_var: Any = None,
        max_doppler: Any = None,
    ) -> tuple[tf.Tensor, ...]:
        def solve(gram: tf.Tensor, _: Modes) -> tuple[tf.Tensor, ...]:
            white, ones = tf.eye(gram.shape[1], dtype=gram.dtype), tf.ones([], self.rdtype)
            return posterior(gram, white, ones, self._antennas.num_tx)

        return self._estimate(solve, y, no, pdr_db, (data_mean, data_var), max_doppler)

    def _estimate(
        self,
        solve: Callable[..., tuple[tf.Tensor, ...]],
        y: Any,
        no: Any,
        pdr_db: Any,
        data: tuple[Any, Any],
        max_doppler: Any,
        **state: tuple[tf.Tensor, int],
    ) -> tuple[tf.Tensor, ...]:
        """``solve`` takes the normal equations, the modes and ``state``, and renews the last."""
        frame, y = self._frame, self._received(y)
        mean, variance = self._soft_symbols(*data)
        no, pdr_db = self._per_frame("no", no, y), self._pdr_db(pdr_db, y.shape.rank - 3)
        (y, mean, variance, no, pdr_db, *states), restore = batch_first(
            y=(y, 3),
            data_mean=(mean, 2),
            data_var=(variance, 2),
            no=(no, 0),
            pdr_db=(pdr_db, 0),
            **state,
        )
        x = frame.placement.place(mean) + frame.placement.pilot_frames(pdr_db)
        expansion, shift = self._statistics.on(frame), self._checked_doppler(max_doppler)

        def estimate(shift: tf.Tensor, is_faster: bool) -> list[tf.Tensor]:
            modes, basis = expansion.at(shift, is_faster)
            gram = normal_equations(frame, basis, expansion.coupling, y, x, variance, no)
            weights, root, *others = solve(gram, modes, *states)
            h_hat = basis.channel(weights)
            return [h_hat, basis.error(root) + tf.zeros_like(h_hat, self.rdtype), *others]

        found = estimate(shift, False)
        if frame.follows_doppler:  # A faster channel has more modes, which would slow every run.
            is_faster = shift > tf.constant(self._statistics.usual_doppler, self.rdtype)
            found = replaced_if(is_faster, found, lambda faster: estimate(faster, True), shift)
        h_hat, err_var, *others = map(restore, found)
        shown = self._antennas.shown
        return shown(h_hat, count=2), shown(err_var, count=2), *(shown(x, 1) for x in others)

    def _soft_symbols(self, data_mean: Any, data_var: Any) -> tuple[tf.Tensor, tf.Tensor]:
        size = [*self._antennas.axes[1:], self._frame.placement.num_data_symbols]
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
            self._for_each_symbol("data_mean", data_mean, self.cdtype),
            self._for_each_symbol("data_var", variance, self.rdtype),
        )

    def _checked_doppler(self, max_doppler: Any) -> tf.Tensor:
        max_doppler = self.channel.max_doppler if max_doppler is None else max_doppler
        shift = tf.ensure_shape(as_tensor("max_doppler", max_doppler, self.rdtype), [])
        message = (
            f"max_doppler={{}} Hz is not valid: give a Doppler shift from 0 to {self._limit:g} Hz."
        )
        return require((shift >= 0) & (shift <= self._limit), shift, message)


@serializable
class SBLEstimator(LMMSEEstimator):
    r"""Channel estimator by sparse Bayesian learning (SBL) over delay and Doppler.

    Its atoms are paths off the grid: each delay of the profile, with about two Doppler shifts to a
    bin. An atom's variance is a part :math:`\gamma_i` of its own plus a diffuse part that its
    delay's atoms share. They start at the prior of :class:`LMMSEEstimator`, and it knows no more.
    Each step takes the LMMSE estimate, and then moves both parts up the likelihood of the frame,
    about as

    .. math::

        \gamma_i \leftarrow c \, \gamma_i \, |a_i^H C^{-1} y|^2 / (a_i^H C^{-1} a_i).

    Here :math:`a_i` is the frame through atom :math:`i`, and :math:`C` the covariance of :math:`y`.
    With :math:`c < 1` only paths that stand out keep a part of their own, so rich scattering keeps
    the Jakes prior. In a turbo receiver the variances carry over from one iteration to the next.
    :doc:`/iterative` says when to choose it.

    Args:
        pilots: The pilot pattern.
        channel: As for :class:`LMMSEEstimator`.
        num_iter: The steps in each turbo iteration. A call without ``learned`` takes four times as
            many.
        num_rx_ant: Optional. As for :class:`LMMSEEstimator`. The antennas share the variances.
        num_tx_ant: Optional. Each stream has variances of its own.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        y, no, pdr_db, data_mean, data_var, max_doppler: As for :class:`LMMSEEstimator`.
        learned: Optional. That output of the call before, or 0 to start from the prior.

    Outputs:
        h_hat, err_var: As for :class:`LMMSEEstimator`.
        learned: Only if it was given. The change in the variances, real ``[..., values]``.

    Example:
        >>> grid, channel = zs.DDGrid(18, 18), zs.VehicularA(max_doppler=5e3)
        >>> pilots, h = zs.GuardedPilot(grid), zs.effective_channel(grid, channel(8), (11, 18))
        >>> symbols = np.exp(2j * np.pi * np.random.default_rng(0).random(309))
        >>> y = zs.DDChannel(grid)(zs.DDGridMapper(pilots)(symbols), h, 0.1)
        >>> sparse, jakes = (
        ...     np.mean(zs.nmse_db(kind(pilots, channel)(y, 0.1, None, symbols, 0.0)[0], h))
        ...     for kind in (zs.SBLEstimator, zs.LMMSEEstimator)
        ... )
        >>> bool(sparse < jakes)
        True
    """

    def __init__(
        self,
        pilots: Pilots,
        channel: Any,
        num_iter: int = 3,
        *,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        kwargs |= {"num_rx_ant": num_rx_ant, "num_tx_ant": num_tx_ant}
        super().__init__(pilots, channel, precision=precision, **kwargs)
        self.num_iter = checks.integer("num_iter", num_iter, 1, 100)

    def call(
        self,
        y: Any,
        no: Any,
        pdr_db: Any = None,
        data_mean: Any = None,
        data_var: Any = None,
        max_doppler: Any = None,
        learned: Any = None,
    ) -> tuple[tf.Tensor, ...]:
        shape = [*self._antennas.axes[1:], num_atoms(self)]
        start = as_tensor("learned", 0.0 if learned is None else learned, self.rdtype)
        start = tf.fill(shape, start) if start.shape.rank == 0 else start
        start = as_array("learned", start, shape[-1:], "the output of the call before", self.rdtype)
        num_steps = self.num_iter * (4 if learned is None else 1)

        solve = partial(sparse_posterior, num_steps=num_steps)
        state = self._antennas.sent("learned", start, 1), 2
        found = self._estimate(
            solve, y, no, pdr_db, (data_mean, data_var), max_doppler, learned=state
        )
        return found[:2] if learned is None else found


def num_atoms(layer: SBLEstimator) -> int:
    """In the frame that calls it."""
    return layer._statistics.on(layer._frame).prior.num_atoms  # noqa: SLF001
