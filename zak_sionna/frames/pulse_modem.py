"""A waveform on the grid's pulse."""

from typing import TYPE_CHECKING

import keras
import tensorflow as tf

from zak_sionna.arguments.casting import complex_dtype
from zak_sionna.channel.propagation import Propagation
from zak_sionna.channel.source import ChannelSource
from zak_sionna.dd.filters import gain_at_origin, mix_frames, mix_samples
from zak_sionna.dd.pilot_patterns import Placement
from zak_sionna.dd.pilots import (
    EmbeddedPilot,
    SinglePilot,
    check_pilots,
    pilot_energy,
)
from zak_sionna.dd.pulse_model import PulseModel
from zak_sionna.dd.pulse_shaping import PulseShaper, oversampling_of
from zak_sionna.dd.tails import share_beyond
from zak_sionna.dd.waveform import Transform, transform_of
from zak_sionna.dd.zak import inverse_zak, zak
from zak_sionna.frames.csit import with_csit_error
from zak_sionna.frames.detector import JointDetector
from zak_sionna.frames.modem import (
    Detector,
    Modem,
    PrecodedChannel,
    ReceiverSetup,
    TransmitterCSI,
    mean_gain,
)
from zak_sionna.frames.stage_checks import check_stages
from zak_sionna.frames.stages import (
    StageRunner,
    Stages,
    given_stages,
    with_defaults,
    within,
)
from zak_sionna.frames.turbo import TURBO_ITERATIONS
from zak_sionna.layers.grid_mapper import DDGridMapper
from zak_sionna.layers.modulation import ZakDemodulator, ZakModulator
from zak_sionna.layers.precoders import DDPrecoder
from zak_sionna.layers.thp import THPrecoder
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.modulo import modulo, period_of
from zak_sionna.numerics.tensors import power, scaled, swap_axes

if TYPE_CHECKING:
    from zak_sionna.frames.config import FrameConfig

_MOST_CUT_OFF = 5e-5  # −43 dB: beyond this, the channel acts on the oversampled waveform


class PulseModem(Modem):
    """Its precoder, modulator and demodulator work on delay-Doppler frames, whatever the waveform.

    The last two serve one antenna, and get all of them as a batch.
    """

    is_on_pulse = True

    def __init__(self, config: "FrameConfig") -> None:
        super().__init__(config)
        self._pilots = pilots = check_pilots(config.pilots)
        self._grid = grid = config.grid
        self._shaper = PulseShaper(grid, oversampling_of(config.oversampling), config.pulse_span)
        self.rate, self.times = self._shaper.sampling_frequency, self._shaper.sample_times
        self.period, self.bandwidth = grid.occupied_duration * self.rate, grid.bandwidth
        self.num_data_symbols = pilots.num_data_symbols
        self.time_bandwidth = grid.occupied_duration * grid.occupied_bandwidth
        is_papers = isinstance(
            pilots, SinglePilot if config.waveform else SinglePilot | EmbeddedPilot
        )
        self.usual_iterations = None if is_papers else TURBO_ITERATIONS
        self._transforms: dict[tf.DType, Transform] = {}

    def _transform(self, dtype: tf.DType) -> Transform:
        """The waveform is checked on first use, since only a layer knows the precision."""
        if dtype not in self._transforms:
            self._transforms[dtype] = transform_of(self.config.waveform, self._grid, dtype)
        return self._transforms[dtype]

    def _to_zak(self, frames: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
        """The delay-Doppler frames that have the samples of these."""
        if self.config.waveform is None:
            return frames
        return zak(self._grid, self._transform(dtype).modulate(frames))

    def _from_zak(self, frames: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
        if self.config.waveform is None:
            return frames
        return self._transform(dtype).demodulate(inverse_zak(self._grid, frames))

    def frame_energy(self, pdr_db: tf.Tensor | float) -> tf.Tensor | float:
        return self.num_data_symbols + pilot_energy(self._pilots, pdr_db)

    def transmitter_stages(self, given: Stages, precision: str) -> Stages:
        check_stages(given, self._pilots, self.antennas)
        self._transform(complex_dtype(precision))
        if self.config.waveform and within(THPrecoder, given.get("precoder")):
            raise ValueError(
                f"THPrecoder moves the symbols of Zak-OTFS, and not those of "
                f"{type(self.config.waveform).__name__}: use RZFPrecoder, or leave out waveform."
            )
        if self.needs_precoder and "precoder" not in given:
            raise ValueError(
                f"{self.antennas.arguments} is a downlink, whose antennas precode: give a precoder "
                "such as RZFPrecoder, or num_rx_ant for an uplink."
            )
        antennas = self.antennas.at_receiver.keywords
        defaults = {
            "grid_mapper": lambda: DDGridMapper(self._pilots, precision=precision, **antennas),
            "modulator": lambda: ZakModulator(self._grid, precision=precision),
        }
        return with_defaults(given, defaults) | given_stages(given, ["precoder"])

    def modulate(
        self, run: StageRunner, symbols: tf.Tensor, csit: TransmitterCSI | None
    ) -> tuple[tf.Tensor, PrecodedChannel | None]:
        antennas = self.antennas
        if csit is None:  # each antenna sends a stream of its own
            frames = run("grid_mapper", split_batch(symbols, antennas.axes[1:]))
            return self._modulated(run, self._to_zak(frames, run.dtype)), None
        h, no = csit.propagation.dd_filter if csit.estimate is None else csit.estimate, csit.no
        if tf.is_tensor(csit.distortion) or csit.distortion:
            gains = tf.reshape(tf.reduce_sum(power(h), [-2, -1]), [-1, *antennas.shape])
            no = with_csit_error(no, csit.distortion * gains)
        x = self._to_zak(split_batch(run("grid_mapper", symbols), antennas.axes[:1]), run.dtype)
        precoder = run.stages["precoder"]
        if type(precoder).call is not DDPrecoder.call:
            samples = self._modulated(run, run(precoder, x, h, no))
            return samples, lambda true: self._precoded_gain(run, symbols, samples, true)
        # Its filter is designed once, for the frame and for the centre tap that it leaves.
        a = tf.cast(precoder.filter(h, no, run.settings.get("l_max")), run.dtype)
        a = a if antennas.has_axes else a[:, None, None]  # [batch, antennas, users, 2K+1, 2L+1]
        frames = mix_frames(self._grid, a, antennas.received("x", tf.cast(x, run.dtype)))

        def centre_tap(true: Propagation) -> tf.Tensor:
            gains = gain_at_origin(
                self._grid, antennas.pairs("h", true.dd_filter), swap_axes(a, 1, 2)
            )
            return merge_batch(tf.reduce_sum(gains, 2))

        return self._modulated(run, antennas.shown(frames)), centre_tap

    def _modulated(self, run: StageRunner, frames: tf.Tensor) -> tf.Tensor:
        antennas = self.antennas.axes[1:]
        return split_batch(run("modulator", merge_batch(frames, len(antennas))), antennas)

    def _precoded_gain(
        self, run: StageRunner, symbols: tf.Tensor, samples: tf.Tensor, true: Propagation
    ) -> tf.Tensor:
        """The mean gain of the data carriers, for a precoder that is no filter."""
        pilots, antennas = self._pilots, self.antennas
        sent = antennas.sent("s", tf.cast(samples, symbols.dtype), 1)
        clean = mix_samples(self._grid, antennas.pairs("h", true.dd_filter), sent)
        frames = self._transform(run.dtype).demodulate(merge_batch(clean))
        data = Placement.of(pilots).take(frames)
        if within(THPrecoder, run.stages["precoder"]):
            # The pilot's gain is close enough to tell to which lattice point a symbol was moved.
            pilot = tf.reduce_sum(frames * pilots.pilot.conj(), [1, 2])[:, None]
            amplitude = tf.sqrt(pilot_energy(pilots, run.settings["pdr_db"]))
            rough = tf.math.divide_no_nan(scaled(data, amplitude), pilot)
            symbols = rough - modulo(rough - symbols, period_of(run.settings["points"]))
        return mean_gain(data, symbols)

    def shape(self, samples: tf.Tensor) -> tf.Tensor:
        return self._shaper.synthesize(samples)

    def match(self, r: tf.Tensor, timing_tolerance: float = 0.0) -> tf.Tensor:
        return self._shaper.match(r)

    def demodulator(self, precision: str) -> keras.Layer:
        return ZakDemodulator(self._grid, precision=precision)

    def demodulate(self, run: StageRunner, samples: tf.Tensor) -> tf.Tensor:
        frames = run("demodulator", merge_batch(samples, self.antennas.has_axes))
        return split_batch(self._from_zak(frames, run.dtype), self.antennas.at_receiver.axes[:1])

    def detector(self, setup: ReceiverSetup) -> Detector:
        check_stages(setup.given, self._pilots, self.antennas)
        is_turbo, model = setup.num_iter is not None, None
        is_precoded = is_turbo and setup.is_precoded
        if self.config.waveform or is_precoded or (is_turbo and setup.is_dense):
            placement = Placement.of(self._pilots, self.antennas.at_receiver.num_streams)
            transform = self._transform(setup.source.dtype)
            model = PulseModel(self._grid, placement, transform, is_precoded)
        return JointDetector(self.config, setup, model)

    def pilot_samples(self, dtype: tf.DType) -> tf.Tensor:
        return self._transform(dtype).modulate(tf.constant(self._pilots.pilot, tf.complex128))

    def cut_off(self, source: ChannelSource) -> float:
        lost = share_beyond(self._grid.pulse, source.half_widths)
        return lost if lost > _MOST_CUT_OFF else 0.0
