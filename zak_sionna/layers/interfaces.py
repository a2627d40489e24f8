"""The extension points: a small base class for each kind of stage, with its inputs and outputs.

A stage of a link may be any Keras layer that has the positional inputs shown here. What follows
them by keyword is optional, and ``frames/stages.py`` passes on just those that its ``call`` names.
Every stage is also offered the current settings:

- ``points``, the constellation that is sent;
- ``pdr_db``, the pilot-to-data ratio, unless the waveform is OFDM;
- ``max_doppler``, the maximum Doppler shift, unless the estimator presumes another on purpose;
- ``l_max``, the Doppler bins of the channel's support, if the precoder is the link's own.

The channel's extension point is ``channel/model.py``, and that of a waveform ``dd/waveform.py``.
"""

import functools
from typing import Any

import tensorflow as tf
from sionna.phy.mapping import Constellation

from zak_sionna.arguments.antennas import check_separable
from zak_sionna.arguments.casting import as_array, as_tensor, as_variance, require
from zak_sionna.dd.filters import as_filter
from zak_sionna.dd.frame_model import FrameModel, current_frame
from zak_sionna.dd.grid import DDGrid, as_frame, check_grid
from zak_sionna.dd.pilot_patterns import PilotLattice, Placement, stream_pilots
from zak_sionna.dd.pilots import MAX_PDR_DB, Pilots, check_pilots
from zak_sionna.dd.pulse_model import PulseModel
from zak_sionna.dd.waveform import transform_of
from zak_sionna.layers.base import Layer
from zak_sionna.layers.constellation import check_constellation, is_told, points_of
from zak_sionna.numerics.batching import align_leading, broadcast_leading, with_rank
from zak_sionna.numerics.soft_symbols import measured_variance
from zak_sionna.numerics.unknown_constellation import BPSK, blind_variance

_NOISIEST_BPSK = 0.5  # in more noise, any frame may pass for BPSK


class PilotedLayer(Layer):
    """Holds ``pilots``, whose ``pdr_db`` a call may replace by a tensor to sweep or train it.

    On its own it serves Zak-OTFS. As a stage, it takes the waveform of the frame that calls it.
    """

    _TAKES_LATTICE = False

    def __init__(self, pilots: Pilots, *, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision, **kwargs)
        is_lattice = self._TAKES_LATTICE and isinstance(pilots, PilotLattice)
        self.pilots = pilots if is_lattice else check_pilots(pilots)

    def _set_antennas(self, num_rx_ant: int | None, num_tx_ant: int | None) -> None:
        super()._set_antennas(num_rx_ant, num_tx_ant)
        if isinstance(self.pilots, Pilots):  # refuses a layout without room for them
            stream_pilots(self.pilots, self._antennas.num_tx)

    @property
    def _frame(self) -> FrameModel:
        return current_frame() or self._zak_frame

    @functools.cached_property
    def _zak_frame(self) -> FrameModel:
        if isinstance(self.pilots, PilotLattice):
            raise TypeError(
                f"pilots={self.pilots} are OFDM's, whose layout only its frame knows: use this "
                "layer as a stage of OFDMLink or FrameReceiver."
            )
        grid, placement = self.pilots.grid, Placement.of(self.pilots, self._antennas.num_tx)
        return PulseModel(grid, placement, transform_of(None, grid, self.cdtype))

    def _received(self, y: Any) -> tf.Tensor:
        """As ``[..., antennas, M, N]``."""
        return self._antennas.received("y", self._frame.as_frames("y", y, self.cdtype))

    def _for_each_symbol(self, name: str, value: Any, dtype: tf.DType) -> tf.Tensor:
        """As ``[..., streams, num_data_symbols]``."""
        size = [self._frame.placement.num_data_symbols]
        value = as_array(name, value, size, "pilots.num_data_symbols", dtype)
        return self._antennas.sent(name, value, 1)

    def _per_frame(self, name: str, variance: Any, y: tf.Tensor) -> tf.Tensor:
        value = align_leading(name, as_variance(name, variance, self.cdtype), y.shape.rank - 3)
        broadcast_leading(y=(y, 3), **{name: (value, 0)})
        return value

    def _pdr_db(self, pdr_db: Any, rank: int) -> tf.Tensor:
        pdr_db = as_tensor("pdr_db", self.pilots.pdr_db if pdr_db is None else pdr_db, self.rdtype)
        message = f"pdr_db={{}} is not valid: keep it within ±{MAX_PDR_DB:g} dB."
        return align_leading("pdr_db", require(tf.abs(pdr_db) <= MAX_PDR_DB, pdr_db, message), rank)


class CSIT(Layer):
    """``(h, no)`` to the transmitter's estimate of the channel of the frame at time 0.

    ``h`` holds the true filters at ``frame_times``, as ``[..., frames, 2K+1, 2L+1]``. One that
    names ``return_err_var`` also returns the energy of its error, which the precoder allows for.
    """

    frame_times: tuple[float, ...]

    def _true_filters(self, h: Any) -> tf.Tensor:
        h = as_filter("h", h, self.cdtype)
        if h.shape.rank < 3 or h.shape[-3] != len(self.frame_times):
            raise ValueError(
                f"h has shape {h.shape} but must be [..., {len(self.frame_times)}, 2K+1, 2L+1]: "
                "give one filter for each of frame_times."
            )
        return h


class Precoder(Layer):
    """``(x, h, no)`` to the frames that the antennas send, whose waveform has the energy of ``x``.

    In a link, ``no`` includes the interference that the error of ``h`` is expected to cause.
    """

    def __init__(
        self,
        grid: DDGrid,
        *,
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self._set_antennas(num_rx_ant, num_tx_ant)
        check_separable("num_rx_ant", self._antennas.num_rx, "num_tx_ant", self._antennas.num_tx)
        self.grid = check_grid(grid)

    def _frames(self, x: Any) -> tf.Tensor:
        return self._antennas.received("x", as_frame(self.grid, "x", x, self.cdtype))

    def _channel(self, h: Any) -> tf.Tensor:
        return self._antennas.pairs("h", as_filter("h", h, self.cdtype))


class Estimator(PilotedLayer):
    """``(y, no)`` to the channel estimate ``h_hat`` and each tap's error variance ``err_var``.

    One that names ``data_mean`` and ``data_var`` runs in every turbo iteration, on soft symbols.
    One that holds an ``SBLEstimator`` may name ``learned``, pass it on, and return all three
    outputs.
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


class Equalizer(PilotedLayer):
    """``(y, h_hat, err_var, no)`` to unbiased symbols ``x_hat`` and error variance ``no_eff``.

    In a turbo receiver it may name ``prior``, the decoder's extrinsic LLRs, and ``previous``, its
    own outputs of the iteration before. Ours find the constellation if they are told none.
    """

    def __init__(
        self,
        pilots: Pilots,
        *,
        constellation: Constellation | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(pilots, precision=precision, **kwargs)
        self.constellation = check_constellation(constellation)

    def _set_antennas(self, num_rx_ant: int | None, num_tx_ant: int | None) -> None:
        super()._set_antennas(num_rx_ant, num_tx_ant)
        check_separable("num_tx_ant", self._antennas.num_tx, "num_rx_ant", self._antennas.num_rx)

    def _inputs(self, y: Any, h_hat: Any, err_var: Any, no: Any) -> tuple[tf.Tensor, ...]:
        """Checked tensors with their antenna axes; ``err_var`` has one value a tap."""
        y, given = self._received(y), self._frame.as_channel("h_hat", h_hat, self.cdtype)
        h_hat = self._antennas.pairs("h_hat", given)
        err_var = as_variance("err_var", err_var, self.cdtype)
        rank, taps = max(y.shape.rank + 1, h_hat.shape.rank), h_hat.shape[-2:]
        y = with_rank(y, rank - 1)
        if err_var.shape.rank == given.shape.rank and err_var.shape[-2:] in (taps, (1, 1)):
            err_var = self._antennas.pairs("err_var", err_var)
        else:
            err_var = self._per_frame("err_var", err_var, y)[..., None, None, None, None]
        h_hat, err_var = with_rank(h_hat, rank), with_rank(err_var, rank)
        err_var += tf.zeros(h_hat.shape[-4:], self.rdtype)
        no = self._per_frame("no", no, y)
        broadcast_leading(y=(y, 3), h_hat=(h_hat, 4), err_var=(err_var, 4), no=(no, 0))
        return y, h_hat, err_var, no

    def _measured_variance(
        self, x_hat: tf.Tensor, known: tf.Tensor, points: Any
    ) -> tuple[tf.Tensor, tf.Tensor | bool]:
        """``known`` raised to the symbols' spread, and whether they are BPSK."""
        if not is_told(self, points):
            variance, kind = blind_variance(x_hat, known)
            return variance, tf.equal(kind, BPSK) & (variance < _NOISIEST_BPSK)
        points = points_of(self, points)
        return measured_variance(x_hat, known, points), points.shape[0] == 2


class Demapper(Layer):
    """``(x_hat, no_eff)`` to the LLRs ``log(p(1) / p(0))`` of the coded bits.

    A ``receiver`` is the estimator, the equalizer and the demapper in one: ``(y, no)`` to LLRs.
    """

    def __init__(
        self,
        constellation: Constellation | None = None,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.constellation = check_constellation(constellation)
