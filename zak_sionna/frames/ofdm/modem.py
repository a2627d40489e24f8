"""CP-OFDM from Sionna's blocks. Its frames have Sionna's shapes."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import ofdm

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import precision_of
from zak_sionna.arguments.value import Value
from zak_sionna.channel.propagation import Propagation
from zak_sionna.dd.filters import resize
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.waveform import oversampling_of
from zak_sionna.frames.modem import (
    Detector,
    Modem,
    PrecodedChannel,
    ReceiverSetup,
    TransmitterCSI,
    Waveform,
)
from zak_sionna.frames.ofdm.detectors import ICICanceller, OFDMDetector
from zak_sionna.frames.ofdm.ici import over_window
from zak_sionna.frames.ofdm.layout import OFDMLayout
from zak_sionna.frames.ofdm.lowpass import Lowpass
from zak_sionna.frames.ofdm.precoding import gains_of_filter, precode
from zak_sionna.frames.stages import StageRunner, Stages, with_defaults
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.tensors import pad_axis, phasor, reshape_last, swap_axes

if TYPE_CHECKING:
    from zak_sionna.frames.config import FrameConfig


@dataclass(frozen=True)
class PilotLattice(Value):
    """OFDM's pilots, in the bandwidth and the duration of ``grid``. See :class:`OFDMLink`."""

    grid: DDGrid
    pilot_spacing: tuple[int, int]
    pilot_boost_db: float = 0.0
    pdr_db = 0.0  # the boost takes its place

    def __post_init__(self) -> None:
        self._store(
            pilot_boost_db=checks.number("pilot_boost_db", self.pilot_boost_db, -30, 30, "dB")
        )


@dataclass(frozen=True)
class CyclicPrefixWaveform(Waveform):
    """Base of the waveforms over CP-OFDM. Their fields are the arguments of :class:`OFDMLink`."""

    _: KW_ONLY
    cyclic_prefix: float
    guard_band: float = 0.1
    window_length: float = 0.0
    stopband_attenuation_db: float = 0.0

    def __post_init__(self) -> None:
        self._store(guard_band=checks.number("guard_band", self.guard_band, 0, 0.9))


@dataclass(frozen=True, kw_only=True)
class OFDM(CyclicPrefixWaveform):
    subcarrier_spacing: float
    interleave: bool = False

    def layout(self, config: "FrameConfig") -> OFDMLayout:
        pilots = checks.instance("pilots", config.pilots, PilotLattice, "that of OFDMLink")
        sizes = config.antennas.at_receiver.num_streams, oversampling_of(config.oversampling)
        frame = config.grid, self.subcarrier_spacing, self.cyclic_prefix, pilots.pilot_spacing
        return replace(
            OFDMLayout.of(*frame, *sizes, self.window_length),
            pilot_power=10 ** (pilots.pilot_boost_db / 10),
            is_interleaved=checks.flag("interleave", self.interleave),
        )

    def modem(self, config: "FrameConfig") -> Modem:
        return OFDMModem(config, self, self.layout(config))


class OFDMModem(Modem):
    """A stream from each antenna, or a precoded downlink."""

    def __init__(
        self, config: "FrameConfig", waveform: CyclicPrefixWaveform, layout: OFDMLayout
    ) -> None:
        super().__init__(config)
        self.layout, self.precodes = layout, self.antennas.is_downlink
        self.lowpass = Lowpass(layout, waveform.guard_band, waveform.stopband_attenuation_db)
        self.rate, self.times, self.period = (
            layout.sampling_frequency,
            layout.times,
            len(layout.times),
        )
        self.bandwidth, self.guard = layout.num_subcarriers * layout.spacing, layout.cyclic_prefix
        self.centre = layout.subcarriers.mean() * layout.spacing
        self.num_data_symbols = layout.num_data_symbols
        self.time_bandwidth = self.period / self.rate * self.bandwidth / (1 - waveform.guard_band)
        self._resource_grids: dict[str, ofdm.ResourceGrid] = {}

    def resource_grid(self, precision: str) -> ofdm.ResourceGrid:
        if precision not in self._resource_grids:
            self._resource_grids[precision] = self.layout.resource_grid(precision)
        return self._resource_grids[precision]

    def frame_energy(self, pdr_db: tf.Tensor | float) -> tf.Tensor | float:
        layout = self.layout
        return layout.num_subcarriers * layout.num_symbols * layout.stretch * layout.mean_power

    def transmitter_stages(self, given: Stages, precision: str) -> Stages:
        blocks = {
            "grid_mapper": lambda: SionnaLayer(
                ofdm.ResourceGridMapper, self.resource_grid(precision), precision=precision
            ),
            "modulator": lambda: self._modulator(precision),
        }
        return with_defaults(given, blocks)

    def _modulator(self, precision: str) -> keras.Layer:
        return SionnaLayer(ofdm.OFDMModulator, self.layout.prefix, precision=precision)

    def modulate(
        self, run: StageRunner, symbols: tf.Tensor, csit: TransmitterCSI | None
    ) -> tuple[tf.Tensor, PrecodedChannel | None]:
        layout, symbols = self.layout, self.layout.interleaved(symbols)
        if csit is None:
            frames = run("grid_mapper", split_batch(symbols, [1, layout.num_streams]))
            return self._modulated(run, frames), None
        known = self.gains(csit.propagation)
        if csit.estimate is not None:
            # A filter wraps around in time and OFDM's frame is longer, so only the error is taken.
            error = resize(csit.estimate, csit.propagation.source.half_widths)
            known += gains_of_filter(self.config.grid, layout, error - csit.propagation.dd_filter)
        users = run("grid_mapper", symbols[:, None, None])[:, 0, 0]
        x, gains_on = precode(layout, split_batch(users, [self.antennas.num_rx]), known, csit.no)
        return self._modulated(run, x[:, None]), lambda true: merge_batch(
            gains_on(self.gains(true))
        )

    def _modulated(self, run: StageRunner, frames: tf.Tensor) -> tf.Tensor:
        return self.antennas.shown(tf.cast(run("modulator", frames), run.dtype)[:, 0], 1)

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
        if setup.num_iter in (None, 1):
            return OFDMDetector(self, setup)
        if self.precodes:
            raise ValueError(
                f"num_iter={setup.num_iter} is not supported in a downlink, whose users know "
                "neither the others' symbols nor the channel before precoding: leave it out."
            )
        return ICICanceller(self, setup)

    def response(self, propagation: Propagation) -> tf.Tensor:
        return self.antennas.shown(self.gains(propagation), count=2)

    def gains(self, propagation: Propagation, order: int = 0) -> tf.Tensor:
        """``[batch, rx, tx, symbols, subcarriers]``: the response over each symbol's FFT window.

        That is its mean, or for a higher ``order`` its part along that Legendre polynomial.
        """
        windows, in_frequency = self._paths(propagation)
        weights = tf.constant(over_window(self.layout)[order] / self.layout.fft_size, windows.dtype)
        return tf.matmul(tf.tensordot(windows, weights, 1), in_frequency, transpose_a=True)

    def _paths(self, propagation: Propagation, margin: int = 0) -> tuple[tf.Tensor, tf.Tensor]:
        """Each path's gain over each FFT window, and its response to ``margin`` beyond the band."""
        layout, paths = self.layout, propagation.in_time(self.times, self.rate)
        gains = paths.gains[..., : layout.num_samples]
        gains = reshape_last(gains, 1, [layout.num_symbols, layout.symbol_length])
        subcarriers = np.arange(-margin, layout.num_subcarriers + margin) + layout.subcarriers[0]
        turns = -np.outer(paths.lags, subcarriers) / layout.fft_size
        return gains[..., layout.prefix :], tf.tensordot(paths.taps, phasor(turns, gains.dtype), 1)

    def pilot_samples(self) -> tf.Tensor:
        return ofdm.OFDMModulator(self.layout.prefix)(self.layout.pilot_grid())

    def carriers(self, samples: tf.Tensor) -> tf.Tensor:
        return self.layout.used(self.demodulator(precision_of(samples.dtype))(samples))

    def in_coding_order(self, llr: tf.Tensor) -> tf.Tensor:
        shape = [self.num_data_symbols, self.config.num_bits_per_symbol]
        by_bit = self.layout.deinterleaved(swap_axes(reshape_last(llr, 1, shape), 1, 2))
        return reshape_last(swap_axes(by_bit, 1, 2), 2, [llr.shape[1]])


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
