"""A waveform over CP-OFDM, from Sionna's blocks. Its frames have Sionna's shapes."""

import functools
from dataclasses import astuple, replace
from typing import TYPE_CHECKING

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import ofdm

from zak_sionna.arguments.casting import precision_of
from zak_sionna.dd.pilot_patterns import DMRS, PilotLattice
from zak_sionna.dd.pilots import SinglePilot
from zak_sionna.dd.pulse_shaping import oversampling_of
from zak_sionna.dd.pulses import RRCPulse
from zak_sionna.frames.modem import Detector, Modem, PrecodedChannel, ReceiverSetup, TransmitterCSI
from zak_sionna.frames.ofdm.detectors import detector_for
from zak_sionna.frames.ofdm.layout import OFDMLayout
from zak_sionna.frames.ofdm.lowpass import Lowpass
from zak_sionna.frames.ofdm.precoding import across_subcarriers, by_subcarrier
from zak_sionna.frames.ofdm.waveforms import CyclicPrefixWaveform
from zak_sionna.frames.stage_checks import check_stages
from zak_sionna.frames.stages import StageRunner, Stages, given_stages, with_defaults, within
from zak_sionna.frames.turbo import TURBO_ITERATIONS
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.interfaces import Precoder
from zak_sionna.layers.precoders import DDPrecoder, RZFPrecoder
from zak_sionna.layers.thp import THPrecoder
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.convolution import in_turn
from zak_sionna.numerics.tensors import pad_axis, reshape_last

if TYPE_CHECKING:
    from zak_sionna.frames.config import FrameConfig


_NUM_PROBES = 32


class OFDMModem(Modem):
    """Plain OFDM has Sionna's grid mapper, and without a ``precoder`` stage Sionna's downlink.

    Attributes:
        num_parts: Those of an OFDM symbol for which a channel estimate is shown.
        codebook: A fixed matrix from the layers to the transmit antennas, if there is one.
    """

    codebook: np.ndarray | None = None

    def __init__(self, config: "FrameConfig", waveform: CyclicPrefixWaveform) -> None:
        super().__init__(config)
        if waveform.grid != (grid := config.grid):
            raise ValueError(f"waveform was made for {waveform.grid}: give pilots on that grid.")
        sizes = self.antennas.at_receiver.num_streams, oversampling_of(config.oversampling)
        self.layout, self.placement = layout, placement = waveform.frame(config.pilots, *sizes)
        self.spreading = waveform.spreading(placement.data_mask.size)
        self.lowpass = Lowpass(layout, waveform.guard_band, waveform.stopband_attenuation_db)
        self.rate, self.times = layout.sampling_frequency, layout.times
        self.period, self.num_data_symbols = len(self.times), placement.num_data_symbols
        self.bandwidth, self.guard = layout.num_subcarriers * layout.spacing, layout.cyclic_prefix
        self.centre = layout.subcarriers.mean() * layout.spacing
        self.time_bandwidth = self.period / self.rate * self.bandwidth / (1 - waveform.guard_band)
        self.is_plain = self.follows_doppler = not self.spreading.axes
        self.precodes = self.antennas.is_downlink and self.is_plain
        has_lattice = isinstance(config.pilots, PilotLattice)
        self.num_parts = 1 if has_lattice else grid.num_doppler_bins // layout.num_symbols
        if not (self.is_plain or isinstance(config.pilots, SinglePilot)):
            self.usual_iterations = TURBO_ITERATIONS
        if (duration := self.period / self.rate) > grid.occupied_duration * (1 + 1e-9):
            excess = min(duration / grid.duration - 1, 1)
            self.channel_grid = replace(grid, pulse=RRCPulse(doppler_rolloff=excess))
        self._resource_grids: dict[str, ofdm.ResourceGrid] = {}

    def resource_grid(self, precision: str) -> ofdm.ResourceGrid:
        if precision not in self._resource_grids:
            self._resource_grids[precision] = self.layout.resource_grid(precision)
        return self._resource_grids[precision]

    def spread(self, frames: tf.Tensor) -> tf.Tensor:
        """From frames ``[..., M, N]`` to ``[..., OFDM symbols, subcarriers]``."""
        frames = reshape_last(frames, 2, self.spreading.shape)
        return frames if self.is_plain else in_turn(self.spreading.spread, frames)

    def despread(self, grids: tf.Tensor) -> tf.Tensor:
        frames = grids if self.is_plain else in_turn(self.spreading.despread, grids)
        return reshape_last(frames, len(self.spreading.shape), self.placement.data_mask.shape)

    def frame_energy(self, pdr_db: tf.Tensor | float) -> tf.Tensor | float:
        data, pilot = self._energies
        return data + pilot * 10 ** (pdr_db / 10)

    @functools.cached_property
    def _energies(self) -> tuple[float, float]:
        """Of the data and the pilot. A guard may lie in the prefix, so probes tell."""
        layout, (pilot, mask) = self.layout, astuple(self.placement)
        if self.is_plain and not isinstance(self.config.pilots, DMRS):
            return mask.size * layout.stretch * layout.mean_power, 0.0
        guards = ~mask * 1j ** np.random.RandomState(0).randint(4, size=(_NUM_PROBES, *mask.shape))
        with tf.init_scope():
            samples = windowed(layout, self._samples_of(np.concatenate([guards, pilot])))
            of_guards, of_pilots = np.split(np.sum(np.abs(samples) ** 2, -1, float), [_NUM_PROBES])
        return float(mask.size * layout.stretch - of_guards.mean()), float(of_pilots.mean())

    def _samples_of(self, frames: np.ndarray) -> tf.Tensor:
        grids = self.padded(self.spread(tf.constant(frames, tf.complex64)))
        return ofdm.OFDMModulator(self.layout.prefix, precision="single")(grids)

    def pilot_samples(self, dtype: tf.DType) -> tf.Tensor:
        return self._samples_of(self.placement.pilot[0])

    def padded(self, grids: tf.Tensor) -> tf.Tensor:
        """The subcarriers, and any margin, among the FFT's bins."""
        margin = (grids.shape[-1] - self.layout.num_subcarriers) // 2
        below, above = self.layout.guard_carriers
        return pad_axis(grids, below - margin, above - margin, -1)

    def transmitter_stages(self, given: Stages, precision: str) -> Stages:
        grid, antennas, prefix = self.config.grid, self.antennas, self.layout.prefix
        blocks = {"modulator": lambda: SionnaLayer(ofdm.OFDMModulator, prefix, precision=precision)}
        if self.is_plain:
            blocks["grid_mapper"] = lambda: SionnaLayer(
                ofdm.ResourceGridMapper, self.resource_grid(precision), precision=precision
            )
        if "precoder" in given or self.needs_precoder:
            blocks["precoder"] = lambda: RZFPrecoder(grid, precision=precision, **antennas.keywords)
        stages = with_defaults(given, blocks)
        check_stages(given_stages(stages, ["precoder"]), self.config.pilots, antennas)
        for layer in within(Precoder, stages.get("precoder")):
            if isinstance(layer, DDPrecoder | THPrecoder):
                raise TypeError(
                    f"precoder={layer!r} would need the channel as a short delay-Doppler filter, "
                    "which it is not over CP-OFDM: give RZFPrecoder(grid), or use PrecodedLink."
                )
        return stages

    def modulate(
        self, run: StageRunner, symbols: tf.Tensor, csit: TransmitterCSI | None
    ) -> tuple[tf.Tensor, PrecodedChannel | None]:
        rows = split_batch(symbols, [self.antennas.at_receiver.num_streams])
        if self.is_plain:
            x = run("grid_mapper", rows[:, None])[:, 0]
        else:
            pdr_db = run.settings.get("pdr_db", tf.zeros([], run.dtype.real_dtype))
            frames = self.placement.place(rows) + self.placement.pilot_frames(pdr_db)
            x = self.padded(self.spread(frames))
        precoded_channel = None
        if csit is not None:
            users = split_batch(
                self.layout.used(tf.cast(x, run.dtype))[:, 0], [self.antennas.num_rx]
            )
            precode = across_subcarriers if "precoder" in run.stages else by_subcarrier
            x, precoded_channel = precode(self, run, users, csit)
            x = self.padded(x)
        samples = tf.cast(run("modulator", x[:, None]), run.dtype)[:, 0]
        return self.antennas.shown(samples, 1), precoded_channel

    def shape(self, samples: tf.Tensor) -> tf.Tensor:
        return self.lowpass(windowed(self.layout, samples))

    def match(self, r: tf.Tensor, timing_tolerance: float = 0.0) -> tf.Tensor:
        layout = self.layout
        early = min(round(timing_tolerance * self.rate), (layout.prefix - layout.ramp) // 3)
        return advanced(layout, r[..., : layout.num_samples], early)

    def demodulator(self, precision: str) -> keras.Layer:
        sizes = self.layout.fft_size, 0, self.layout.prefix
        return SionnaLayer(ofdm.OFDMDemodulator, *sizes, precision=precision)

    def demodulate(self, run: StageRunner, samples: tf.Tensor) -> tf.Tensor:
        antennas = self.antennas
        samples = antennas.at_receiver.received("r", merge_batch(samples, antennas.is_downlink), 1)
        # Sionna's FFT has config.precision.
        return tf.cast(run("demodulator", samples[:, None]), samples.dtype)

    def detector(self, setup: ReceiverSetup) -> Detector:
        return detector_for(self, setup)

    def carriers(self, samples: tf.Tensor) -> tf.Tensor:
        return self.layout.used(self.demodulator(precision_of(samples.dtype))(samples))


def windowed(layout: OFDMLayout, s: tf.Tensor) -> tf.Tensor:
    """Weighted overlap-and-add: each symbol goes on cyclically, and fades out into the next."""
    if not (ramp := layout.ramp):
        return s
    symbols = reshape_last(s, 1, [layout.num_symbols, layout.symbol_length])
    rising = layout.rising
    window = np.pad(rising, (0, layout.symbol_length - ramp), constant_values=1)
    suffixes = symbols[..., layout.prefix : layout.prefix + ramp] * (1 - rising)
    suffixes = pad_axis(suffixes, 0, layout.symbol_length - ramp, -1)
    joined = pad_axis(symbols * window, 0, 1, -2) + pad_axis(suffixes, 1, 0, -2)
    joined = reshape_last(joined, 2, [layout.num_samples + layout.symbol_length])
    return joined[..., : layout.num_samples + ramp]


def advanced(layout: OFDMLayout, r: tf.Tensor, early: int) -> tf.Tensor:
    """As if each FFT window opened so many samples early, in case the frame has come early."""
    if not early:
        return r
    symbols = reshape_last(r, 1, [layout.num_symbols, layout.symbol_length])
    parts = symbols[..., :-early], symbols[..., layout.prefix - early : layout.prefix]
    return reshape_last(tf.concat(parts, -1), 2, [layout.num_samples])
