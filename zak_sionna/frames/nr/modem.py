"""The modem of a PUSCH. Its layers carry one codeword, so outside of it they are one stream."""

from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf
from sionna.phy import nr, ofdm
from sionna.phy.channel import time_lag_discrete_time_channel

from zak_sionna.arguments.antennas import Antennas, check_separable
from zak_sionna.channel.propagation import Propagation
from zak_sionna.channel.time_domain import TimeChannel
from zak_sionna.frames.codes.transport_block import TransportFormat
from zak_sionna.frames.modem import Detector, ReceiverSetup, TransmitterCSI
from zak_sionna.frames.nr.slot import PUSCH, resource_grid
from zak_sionna.frames.ofdm.detectors import GridDetector
from zak_sionna.frames.ofdm.modem import OFDMModem
from zak_sionna.frames.stage_checks import check_stages
from zak_sionna.frames.stages import StageRunner, Stages, given_stages
from zak_sionna.frames.turbo import TURBO_ITERATIONS, Beliefs, Equalize, Equalized
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.tensors import reshape_last

if TYPE_CHECKING:
    from zak_sionna.frames.config import FrameConfig

_MOST_COUNTED = 156  # the resource elements of a PRB that count towards a transport block's size
_SIONNAS_DELAY_SPREAD = 3e-6  # what its TimeChannel allows for by default


class PUSCHModem(OFDMModem):
    """The blocks of Sionna's ``PUSCHTransmitter`` run in turn, since HARQ comes between them."""

    def __init__(self, config: "FrameConfig", waveform: PUSCH) -> None:
        super().__init__(config, waveform)
        self._settings, self._pusch = waveform.settings, (pusch := waveform.pusch_config)
        self.num_layers, antennas = pusch.num_layers, self.antennas
        if antennas.is_downlink or antennas.num_tx != pusch.num_antenna_ports:
            raise ValueError(
                f"{antennas.arguments} do not suit an uplink from {pusch.num_antenna_ports} "
                "antenna ports: give that num_tx_ant, and num_rx_ant."
            )
        check_separable("num_layers", self.num_layers, "num_rx_ant", antennas.num_rx)
        if antennas.has_axes:
            self.separated = Antennas(antennas.num_rx, self.num_layers)
        if (matrix := pusch.precoding_matrix) is not None:  # scaled to keep the layers' energy
            self.codebook = matrix * self.num_layers**0.5 / np.linalg.norm(matrix)
        self.num_data_symbols *= self.num_layers
        self.usual_iterations = TURBO_ITERATIONS

    def transport_format(self) -> TransportFormat:
        pusch, layers = self._pusch, self.num_layers
        counted = min(pusch.num_res_per_prb, _MOST_COUNTED) * pusch.num_resource_blocks * layers
        n_id = pusch.carrier.n_cell_id if pusch.tb.n_id is None else pusch.tb.n_id
        return TransportFormat(self.num_data_symbols, counted, layers, pusch.n_rnti, n_id)

    def time_channel(self, propagation: Propagation) -> TimeChannel:
        if self.layout.fft_size > self.layout.num_subcarriers:
            return super().time_channel(propagation)
        longest = max(propagation.source.delay_range[1], _SIONNAS_DELAY_SPREAD)
        with tf.init_scope():
            first, last = map(int, time_lag_discrete_time_channel(self.rate, longest))
        lags = range(first, last + 1)
        return TimeChannel(propagation.source, propagation.drawn, self.times, self.rate, lags=lags)

    def resource_grid(self, precision: str) -> ofdm.ResourceGrid:
        return resource_grid(self._settings, precision)

    def frame_energy(self, pdr_db: tf.Tensor | float) -> tf.Tensor | float:
        return self.num_layers * super().frame_energy(pdr_db)

    def transmitter_stages(self, given: Stages, precision: str) -> Stages:
        return super().transmitter_stages(given_stages(given, ["grid_mapper"]), precision)

    def modulate(
        self, run: StageRunner, symbols: tf.Tensor, csit: TransmitterCSI | None
    ) -> tuple[tf.Tensor, None]:
        precision = run.stages["modulator"].precision
        x = run(
            "grid_mapper", nr.LayerMapper(self.num_layers, precision=precision)(symbols[:, None])
        )
        if self.codebook is not None:
            with tf.init_scope():
                precoder = nr.PUSCHPrecoder([self.codebook], precision=precision)
            x = precoder(x)
        samples = tf.cast(run("modulator", self.padded(x)), run.dtype)[:, 0]
        return self.antennas.shown(samples, 1), None

    def detector(self, setup: ReceiverSetup) -> Detector:
        stages = given_stages(setup.given, ["estimator", "equalizer"])
        check_stages(stages, self.config.pilots, self.separated)
        return LayerDetector(self, setup)


class LayerDetector(GridDetector):
    """The turbo receiver's detector, with the layers' symbols in the order of the codeword."""

    def __init__(self, modem: PUSCHModem, setup: ReceiverSetup) -> None:
        super().__init__(modem, setup)
        self._num_layers, self._num_symbols = modem.num_layers, modem.num_data_symbols
        self.num_atoms *= modem.num_layers

    def __call__(
        self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, h: tf.Tensor | None
    ) -> Equalize:
        equalize = super().__call__(run, y, no, h)

        def as_one_stream(so_far: Beliefs, frames: tf.Tensor | None) -> Equalized:
            bits = so_far.extrinsic.shape[-1] // self._num_symbols
            learned = so_far.learned
            learned = learned if self.num_atoms else tf.tile(learned, [1, self._num_layers])
            rows = map(self._layers, (*so_far[:3], learned), (1, 1, bits, 1))
            found = equalize(Beliefs._make([*rows, so_far.done]), frames)
            learned = self._joined(found.learned) if self.num_atoms else None
            x_hat, no_eff = map(self._joined, found[:2])
            return Equalized(x_hat, no_eff, found.h_hat, learned)

        return as_one_stream

    def _layers(self, x: tf.Tensor, width: int) -> tf.Tensor:
        """A row for each layer. The layers take turns at ``width`` values."""
        count = x.shape[-1] // self._num_layers
        x = tf.transpose(
            reshape_last(x, 1, [count // width, self._num_layers, width]), [0, 2, 1, 3]
        )
        return merge_batch(reshape_last(x, 2, [count]))

    def _joined(self, x: tf.Tensor) -> tf.Tensor:
        x = split_batch(merge_batch(x, x.shape.rank - 2), [self._num_layers])
        return reshape_last(tf.linalg.matrix_transpose(x), 2, [x.shape[1] * x.shape[2]])
