"""Zak-OTFS on the grid's pulse."""

import math
from typing import TYPE_CHECKING

import keras
import tensorflow as tf

from zak_sionna.arguments.antennas import Antennas
from zak_sionna.channel.propagation import Propagation
from zak_sionna.channel.source import ChannelSource
from zak_sionna.dd.filters import gain_at_origin, half_widths_of, mix_frames, mix_samples, resize
from zak_sionna.dd.grid import DDSupport
from zak_sionna.dd.pilots import (
    EmbeddedPilot,
    Pilots,
    SinglePilot,
    check_pilots,
    pilot_energy,
    take_data,
)
from zak_sionna.dd.tails import share_beyond
from zak_sionna.dd.waveform import PulseShaper, oversampling_of
from zak_sionna.dd.zak import inverse_zak, zak
from zak_sionna.frames.csit import with_csit_error
from zak_sionna.frames.modem import (
    Detector,
    Modem,
    PrecodedChannel,
    ReceiverSetup,
    TransmitterCSI,
    mean_gain,
)
from zak_sionna.frames.stage_checks import check_zak_stages
from zak_sionna.frames.stages import (
    StageRunner,
    Stages,
    accepts,
    given_stages,
    with_defaults,
    within,
)
from zak_sionna.frames.turbo import Beliefs, Equalize, Equalized, at_frames, equalizer_steps
from zak_sionna.layers.ep_equalizer import EPEqualizer
from zak_sionna.layers.equalizers import JointEqualizer, OneTapEqualizer
from zak_sionna.layers.estimators import LMMSEEstimator, PilotEstimator
from zak_sionna.layers.grid_mapper import DDGridMapper
from zak_sionna.layers.modulation import ZakDemodulator, ZakModulator
from zak_sionna.layers.precoders import DDPrecoder
from zak_sionna.layers.thp import FoldingEqualizer, THPrecoder
from zak_sionna.numerics.batching import broadcast_to, merge_batch, split_batch
from zak_sionna.numerics.modulo import modulo, period_of
from zak_sionna.numerics.tensors import power, scaled, swap_axes

if TYPE_CHECKING:
    from zak_sionna.frames.config import FrameConfig

TURBO_ITERATIONS = 4
_MOST_CUT_OFF = 5e-5  # −43 dB: beyond this, the channel acts on the oversampled waveform
# The pulse's tails are cancelled, not inverted. But without a code, the first decisions on a dense
# constellation may be too poor for that, above all where the channel is nearly singular.
_TAIL_BINS, _UNCODED_TAIL_BINS, _UNCODED_GUARD_CARRIERS = 2, 9, 12
_MEASURED = 1e-20  # an err_var above zero makes the equalizers measure their error


class ZakModem(Modem):
    """Its modulator and demodulator serve one antenna, and get all of them as a batch."""

    def __init__(self, config: "FrameConfig") -> None:
        super().__init__(config)
        self._pilots = pilots = check_pilots(config.pilots)
        self._grid = grid = config.grid
        self._shaper = PulseShaper(grid, oversampling_of(config.oversampling), config.pulse_span)
        self.rate, self.times = self._shaper.sampling_frequency, self._shaper.sample_times
        self.period, self.bandwidth = grid.occupied_duration * self.rate, grid.bandwidth
        self.num_data_symbols = pilots.num_data_symbols
        self.time_bandwidth = grid.occupied_duration * grid.occupied_bandwidth
        if not isinstance(pilots, SinglePilot | EmbeddedPilot):  # the paper's receivers suit those
            self.usual_iterations = TURBO_ITERATIONS

    def frame_energy(self, pdr_db: tf.Tensor | float) -> tf.Tensor | float:
        return self.num_data_symbols + pilot_energy(self._pilots, pdr_db)

    def transmitter_stages(self, given: Stages, precision: str) -> Stages:
        check_zak_stages(given, self._pilots, self.antennas)
        if self.antennas.is_downlink and "precoder" not in given:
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
            return self._modulated(
                run, run("grid_mapper", split_batch(symbols, antennas.axes[1:]))
            ), None
        h, no = csit.propagation.dd_filter if csit.estimate is None else csit.estimate, csit.no
        if tf.is_tensor(csit.distortion) or csit.distortion:
            gains = tf.reshape(tf.reduce_sum(power(h), [-2, -1]), [-1, *antennas.shape])
            no = with_csit_error(no, csit.distortion * gains)
        x, precoder = (
            split_batch(run("grid_mapper", symbols), antennas.axes[:1]),
            run.stages["precoder"],
        )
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
        frames = zak(self._grid, merge_batch(clean))
        data = take_data(pilots, frames)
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
        return split_batch(frames, self.antennas.at_receiver.axes[:1])

    def detector(self, setup: ReceiverSetup) -> Detector:
        check_zak_stages(setup.given, self._pilots, self.antennas)
        return ZakDetector(self._pilots, self.antennas, setup, self.cut_off(setup.source))

    def response(self, propagation: Propagation) -> tf.Tensor:
        return propagation.dd_filter

    def pilot_samples(self) -> tf.Tensor:
        return inverse_zak(self._grid, tf.constant(self._pilots.pilot, tf.complex128))

    def cut_off(self, source: ChannelSource) -> float:
        lost = share_beyond(self._grid.pulse, source.half_widths)
        return lost if lost > _MOST_CUT_OFF else 0.0


class ZakDetector(Detector):
    """The stages ``estimator`` and ``equalizer``, on delay-Doppler frames."""

    def __init__(
        self, pilots: Pilots, antennas: Antennas, setup: ReceiverSetup, cut_off: float = 0.0
    ) -> None:
        self._pilots, self._antennas, self._setup = pilots, antennas.at_receiver, setup
        self._keywords = self._antennas.keywords
        self._keywords["precision"] = setup.precision
        self._is_turbo = self.is_sized_for_doppler = setup.num_iter is not None
        defaults = {"estimator": self._estimator, "equalizer": self._equalizer}
        self.stages = with_defaults(setup.given, defaults)
        taps = [2 * half + 1 for half in setup.source.half_widths]
        self.h_shape = *self._antennas.axes, *taps
        self._true_err_var = _MEASURED * setup.distorts + cut_off / math.prod(taps)
        # After the modulo operation, the symbols' power says nothing of their gain.
        is_exempt = setup.perfect_csi or setup.coded_modulation.is_modulo
        self.is_biased = setup.compresses and not is_exempt

    def _estimator(self) -> keras.Layer:
        if self._is_turbo:
            return LMMSEEstimator(self._pilots, self._setup.source, **self._keywords)
        return PilotEstimator(self._pilots, **self._keywords)

    def _equalizer(self) -> keras.Layer:
        pilots, setup, modulation = self._pilots, self._setup, self._setup.coded_modulation
        keywords = {"constellation": modulation.standard, **self._keywords}
        if modulation.is_modulo:
            return FoldingEqualizer(pilots, **keywords)
        if not self._is_turbo:
            if isinstance(pilots, SinglePilot) and not self._antennas.has_axes:
                return OneTapEqualizer(pilots, **keywords)
            reads_off = not (setup.perfect_csi or "estimator" in setup.given)
            window = getattr(pilots, "window", None) if reads_off else None
            return JointEqualizer(pilots, support=window, **keywords)
        grid, is_coded = pilots.grid, "decoder" in modulation.stages
        is_dense = not is_coded and modulation.standard.num_bits_per_symbol > 4
        tail = _UNCODED_TAIL_BINS if is_dense else _TAIL_BINS
        last = math.ceil(setup.source.profile.significant_delay * grid.bandwidth) + tail
        return EPEqualizer(
            pilots,
            equalizer_steps(is_coded),
            support=DDSupport(-tail, last, grid.num_doppler_bins // 2 + tail),
            num_guard_carriers=_UNCODED_GUARD_CARRIERS * is_dense,
            **keywords,
        )

    def perfect_csi(self, propagation: Propagation) -> tf.Tensor:
        return propagation.dd_filter

    def __call__(
        self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, h: tf.Tensor | None
    ) -> Equalize:
        is_data_aided = h is None and self._is_turbo
        is_data_aided &= accepts(run.stages["estimator"], "data_mean")
        fixed = h, self._true_err_var
        if h is None and not is_data_aided:
            fixed = run("estimator", y, no)

        def by_stream(*rows: tf.Tensor) -> tuple[tf.Tensor, ...]:
            return tuple(split_batch(x, self._antennas.axes[1:]) for x in rows)

        def equalize(so_far: Beliefs, frames: tf.Tensor | None) -> Equalized:
            if not self._is_turbo:
                x_hat, no_eff = run("equalizer", y, *fixed, no)
                return Equalized(x_hat, no_eff, self._as_filter(fixed[0]))
            own_y, own_no = at_frames(frames, y, broadcast_to(no, tf.shape(y)[:1]))
            if is_data_aided:
                mean, variance = by_stream(*so_far.soft_symbols(run.settings["points"]))
                estimate = run("estimator", own_y, own_no, data_mean=mean, data_var=variance)
            else:
                estimate = at_frames(frames, *fixed)
            feedback = {"prior": by_stream(so_far.extrinsic)[0], "previous": by_stream(*so_far[:2])}
            x_hat, no_eff = run("equalizer", own_y, *estimate, own_no, **feedback)
            return Equalized(x_hat, no_eff, self._as_filter(estimate[0]))

        return equalize

    def _as_filter(self, h_hat: object) -> tf.Tensor | None:
        """A user's estimator may hand its own equalizer something else than a filter."""
        if not (isinstance(h_hat, tf.Tensor) and h_hat.shape.rank == 1 + len(self.h_shape)):
            return None
        if not (h_hat.dtype.is_complex and all((size or 0) % 2 for size in h_hat.shape[-2:])):
            return None
        wanted = map(max, half_widths_of(h_hat), self._setup.source.half_widths)
        h_hat = tf.cast(h_hat, self._setup.source.dtype)
        return resize(h_hat, (next(wanted), next(wanted))) if self._is_turbo else h_hat
