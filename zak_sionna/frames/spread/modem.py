"""A frame of pilots and data, and its way onto CP-OFDM."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import OFDMModulator

from zak_sionna.channel.propagation import Propagation
from zak_sionna.dd.pilots import SinglePilot
from zak_sionna.dd.pulses import RRCPulse
from zak_sionna.dd.spreading import Spreading, ZakSpreading
from zak_sionna.frames.modem import (
    Detector,
    PrecodedChannel,
    ReceiverSetup,
    TransmitterCSI,
    mean_gain,
)
from zak_sionna.frames.ofdm.layout import OFDMLayout
from zak_sionna.frames.ofdm.modem import CyclicPrefixWaveform, OFDMModem, windowed
from zak_sionna.frames.spread.channel import GridChannel
from zak_sionna.frames.spread.detectors import DespreadingDetector, SpreadDetector
from zak_sionna.frames.stages import StageRunner, Stages, with_defaults
from zak_sionna.frames.zak import TURBO_ITERATIONS
from zak_sionna.layers.precoders import RZFPrecoder
from zak_sionna.numerics.tensors import pad_axis, reshape_last, scaled, scatter, with_energy

if TYPE_CHECKING:
    from zak_sionna.frames.config import FrameConfig

_NUM_PROBES, _SPARE_SUBCARRIERS = 32, 2


@dataclass
class Frame:
    """``pilot`` has unit energy, and like ``data_mask`` the spreading's shape.

    ``pilot_energy`` is what it is sent with at a pilot-to-data ratio of 0 dB. ``order`` gives each
    data symbol its place among those of the mask.
    """

    spreading: Spreading
    pilot: np.ndarray
    data_mask: np.ndarray
    pilot_energy: float
    order: np.ndarray | None = None

    @property
    def _positions(self) -> np.ndarray:
        positions = np.flatnonzero(self.data_mask)
        return positions if self.order is None else positions[self.order]

    def placed(self, data: tf.Tensor) -> tf.Tensor:
        flat = scatter(data, self._positions, self.data_mask.size, -1)
        return reshape_last(flat, 1, self.data_mask.shape)

    def flat(self, frames: tf.Tensor) -> tf.Tensor:
        return reshape_last(frames, self.data_mask.ndim, [self.data_mask.size])

    def data_of(self, frames: tf.Tensor) -> tf.Tensor:
        return tf.gather(self.flat(frames), self._positions, axis=-1)

    def by_symbol(self, values: tf.Tensor) -> tf.Tensor:
        """The mean of the data's real ``values`` that each OFDM symbol meets, or else zero."""
        share = self.spreading.by_symbol(tf.constant(self.data_mask[None], values.dtype))
        return tf.math.divide_no_nan(self.spreading.by_symbol(self.placed(values)), share)

    def pooled(self, values: tf.Tensor) -> tf.Tensor:
        """For each data symbol, the mean of ``values`` over those that it is spread with."""
        return self.data_of(self.spreading.averaged(self.by_symbol(values)))

    def grid_of(self, data: tf.Tensor, run: StageRunner) -> tf.Tensor:
        """The resource grid of ``data`` and the pilot."""
        pdr_db = run.settings.get("pdr_db", tf.zeros([], data.dtype.real_dtype))
        amplitude = tf.sqrt(self.pilot_energy * 10 ** (pdr_db / 10))
        pilot = scaled(tf.constant(self.pilot, data.dtype), amplitude)
        return self.spreading.spread(self.placed(data) + pilot)


class SpreadModem(OFDMModem):
    """With CSIT it precodes by regularised zero forcing, as ``RZFPrecoder`` does on its filter."""

    follows_doppler = False

    def __init__(
        self,
        config: "FrameConfig",
        waveform: CyclicPrefixWaveform,
        layout: OFDMLayout,
        frame: Frame,
    ) -> None:
        super().__init__(config, waveform, layout)
        for name, count in self.antennas.arguments.items():
            raise ValueError(
                f"{name}={count} is not supported, since the receiver of this waveform has one "
                "antenna and one stream: leave it out, or use IterativeLink or plain OFDM."
            )
        self.frame, grid, mask = frame, config.grid, frame.data_mask
        self.num_data_symbols = int(mask.sum())
        self._has_one_tap = isinstance(frame.spreading, ZakSpreading)
        self._has_one_tap &= isinstance(config.pilots, SinglePilot)
        self.usual_iterations = None if self._has_one_tap else TURBO_ITERATIONS
        if (duration := self.period / self.rate) > grid.occupied_duration * (1 + 1e-9):
            excess = min(duration / grid.duration - 1, 1)
            self.channel_grid = replace(grid, pulse=RRCPulse(doppler_rolloff=excess))
        # The pilot and its guard may lie in the cyclic prefix or outside it, so probes tell.
        guards = ~mask * 1j ** np.random.RandomState(0).randint(4, size=(_NUM_PROBES, *mask.shape))
        with tf.init_scope():
            frames = tf.constant(np.concatenate([frame.pilot[None], guards]), tf.complex64)
            grids = self.padded(frame.spreading.spread(frames))
            samples = OFDMModulator(layout.prefix, precision="single")(grids)
            energies = np.sum(np.abs(windowed(layout, samples)) ** 2, -1, float)
            self._pilot = np.asarray(samples[0])
        self._energies = mask.size * layout.stretch - energies[1:].mean(), energies[0]

    def frame_energy(self, pdr_db: tf.Tensor | float) -> tf.Tensor | float:
        data, pilot = map(float, self._energies)
        return data + pilot * self.frame.pilot_energy * 10 ** (pdr_db / 10)

    def transmitter_stages(self, given: Stages, precision: str) -> Stages:
        stages = with_defaults(given, {"modulator": lambda: self._modulator(precision)})
        if (precoder := given.get("precoder")) is None:
            return stages
        is_plain = type(precoder) is RZFPrecoder and not precoder.num_tx_ant
        if not (is_plain and precoder.grid == self.config.grid):
            raise TypeError(
                f"precoder={precoder!r} would need the channel as a short delay-Doppler filter, "
                "which it is not over CP-OFDM: give RZFPrecoder(grid), or use PrecodedLink."
            )
        if not self._has_one_tap:
            raise ValueError(
                f"pilots={self.config.pilots} do not suit a precoder: give a SinglePilot, on "
                "Zak-OTFS over CP-OFDM."
            )
        return stages | {"precoder": precoder}

    def modulate(
        self, run: StageRunner, symbols: tf.Tensor, csit: TransmitterCSI | None
    ) -> tuple[tf.Tensor, PrecodedChannel | None]:
        x = self.frame.grid_of(symbols, run)
        if csit is None:
            return self._modulated(run, self.padded(x)[:, None, None]), None
        if csit.estimate is not None:
            raise ValueError("csit is not supported with this waveform: leave it out.")
        source, count, guard_band = csit.propagation.source, x.shape[-1], self.lowpass.guard_band
        no = tf.broadcast_to(csit.no + csit.distortion * source.profile.mean_gain, tf.shape(x)[:1])
        # A Doppler shift carries the band's edge in from outside, so it uses the guard band.
        room = int(count * guard_band / (2 - 2 * guard_band))
        margin = min(self.margin_for(source.model.max_doppler), room)
        x = pad_axis(x, margin, margin, -1)

        def channel(paths: Propagation, earlier: tf.Tensor) -> GridChannel:
            whole = GridChannel.of(self.by_path(paths, margin), x.shape[-1], 0, earlier)
            return replace(whole, heard=np.pad(np.ones(count), margin))

        inverse = channel(csit.propagation, x).regularised_inverse(x, no[:, None])
        sent = with_energy(inverse[:, None], x[:, None])[:, 0]

        def precoded_channel(true: Propagation) -> tf.Tensor:
            clean = channel(true, sent).apply(sent)[..., margin : margin + count]
            return mean_gain(self.frame.data_of(self.frame.spreading.despread(clean)), symbols)

        return self._modulated(run, self.padded(sent)[:, None, None]), precoded_channel

    def detector(self, setup: ReceiverSetup) -> Detector:
        is_one_tap = self._has_one_tap and setup.num_iter is None
        return (DespreadingDetector if is_one_tap else SpreadDetector)(self, setup)

    def by_path(self, propagation: Propagation, margin: int = 0) -> tf.Tensor:
        """``[batch, symbols, paths, the window's gains, then the response]``."""
        windows, responses = (x[:, 0, 0] for x in self._paths(propagation, margin))
        responses = tf.tile(responses[:, None], [1, self.layout.num_symbols, 1, 1])
        return tf.concat([tf.transpose(windows, [0, 2, 1, 3]), responses], -1)

    def padded(self, grids: tf.Tensor) -> tf.Tensor:
        margin = (grids.shape[-1] - self.layout.num_subcarriers) // 2
        below, above = self.layout.guard_carriers
        return pad_axis(grids, below - margin, above - margin, -1)

    def margin_for(self, max_doppler: float) -> int:
        """The subcarriers to either side of the band into which that shift moves the signal."""
        reach = math.ceil(max_doppler / self.layout.spacing) + _SPARE_SUBCARRIERS
        return min(reach, *self.layout.guard_carriers)

    def received(self, y: tf.Tensor, margin: int) -> tf.Tensor:
        """From Sionna's shape, the subcarriers and ``margin`` more to either side."""
        first, count = self.layout.guard_carriers[0], self.layout.num_subcarriers
        y = y[:, 0, 0, :, first - margin : first + count + margin]
        return tf.ensure_shape(y, [None, self.layout.num_symbols, count + 2 * margin])

    def pilot_samples(self) -> tf.Tensor:
        return tf.constant(self._pilot)
