"""The base of the links that take a delay-Doppler grid's symbols over CP-OFDM."""

import abc
import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import ofdm

from zak_sionna.arguments import checks
from zak_sionna.channel.source import ChannelSource, source_of
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pilot_patterns import GuardedPilot
from zak_sionna.dd.pilots import Pilots, check_pdr_db, check_pilots, pilot_energy
from zak_sionna.dd.pulses import RRCPulse
from zak_sionna.dd.spreading import Spreading
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.base import ANTENNA_ARGUMENTS
from zak_sionna.layers.ep_equalizer import MAX_ITERATIONS
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID
from zak_sionna.links.choices import choices_of
from zak_sionna.links.codes.blocks import information_per_symbol
from zak_sionna.links.default_pilots import pilots_for, would_be_clipped
from zak_sionna.links.halves import WaveformLink
from zak_sionna.links.ofdm.layout import OFDMLayout
from zak_sionna.links.ofdm.lowpass import Lowpass
from zak_sionna.links.radio import Radio
from zak_sionna.links.spread.assembly import check_doppler, turbo_parts
from zak_sionna.links.spread.frame import Frame, SpreadWaveform

_DENSE_BITS, _BOOST_DB = 5.5, 5


def _pilots_for(source: ChannelSource, bits: float) -> Pilots:
    """A sinc's tails reach through any guard, so dense constellations need a safer pilot."""
    pilots: Any = pilots_for(source, bits)
    if bits <= _DENSE_BITS:
        return pilots
    m, n = source.grid.shape
    if isinstance(pilots, GuardedPilot) and pilots.guard[1] > n / 2 and pilots.guard[0] <= m / 2:
        pilots = replace(pilots, guard=(pilots.guard[0], n))
    return replace(pilots, pdr_db=pilots.pdr_db + _BOOST_DB)


class SpreadLink(WaveformLink):
    """A subclass gives the waveform's spreading, and may lay out the pilots in its own way."""

    _DERIVED = (
        *("pilots", "num_iter", "cyclic_prefix", "guard_band", "window_length", "perfect_csi"),
        "stopband_attenuation_db",
    )
    _ADDED = ("stopband_attenuation_db",)

    def __init__(
        self,
        grid: DDGrid = PAPER_GRID,
        channel: Any = PAPER_CHANNEL,
        *,
        pilots: Pilots | None = None,
        num_iter: int = 4,
        num_bits_per_symbol: int = 2,
        coderate: float | None = 0.5,
        cyclic_prefix: float | None = None,
        guard_band: float = 0.1,
        window_length: float = 0.0,
        stopband_attenuation_db: float = 0.0,
        perfect_csi: bool = False,
        oversampling: int | None = None,
        tx_impairments: Sequence[Any] = (),
        rx_impairments: Sequence[Any] = (),
        synchronize: bool = False,
        precision: str | None = None,
        **stages: Any,
    ) -> None:
        for name in stages.keys() & {*ANTENNA_ARGUMENTS, "num_users"}:
            raise ValueError(
                f"{name}={stages[name]} is not supported, since the receiver of this waveform has "
                "one antenna and one stream: leave it out, or use IterativeLink or OFDMLink."
            )
        source = source_of(channel, grid, precision=precision)
        radio = Radio(oversampling, tx_impairments, rx_impairments, synchronize)
        bits, choose = information_per_symbol(num_bits_per_symbol, coderate), choices_of(self)
        hardware = Radio() if choose.is_older else radio
        pilots = choose("pilots", pilots, lambda: self._default_pilots(source, bits, hardware))
        if check_pilots(pilots).grid != grid:
            raise ValueError(f"pilots are for {pilots.grid}: make them for the link's {grid}.")
        spreading, pilot, mask = self._frame_for(source, pilots)
        prefix = source.profile.significant_delay if cyclic_prefix is None else cyclic_prefix
        (count, size), timing = spreading.resources, (prefix, radio.oversampling, window_length)
        layout = OFDMLayout.without_pilots(grid.bandwidth / size, size, count, *timing)
        excess = len(layout.times) / layout.sampling_frequency / grid.duration - 1
        if (1 + excess) * grid.duration > grid.occupied_duration:  # the channel must last as long
            longer = replace(grid, pulse=RRCPulse(doppler_rolloff=min(excess, 1)))
            source = source_of(source.model, longer, precision=precision)
        options = {"num_bits_per_symbol": num_bits_per_symbol, "coderate": coderate, **stages}
        super().__init__(
            grid, source, int(mask.sum()), precision=precision, radio_part=radio, **options
        )
        self._keep_arguments(
            window_length=window_length, stopband_attenuation_db=stopband_attenuation_db
        )
        self.pilots, self.perfect_csi = pilots, checks.flag("perfect_csi", perfect_csi)
        self.num_iter = checks.integer("num_iter", num_iter, 1, MAX_ITERATIONS)
        self.cyclic_prefix = layout.cyclic_prefix
        self.guard_band = checks.number("guard_band", guard_band, 0, 0.9)
        self._pin("pilots", "cyclic_prefix")
        if isinstance(passed_on := self._arguments.arguments.get("options"), dict):
            passed_on |= {"pilots": pilots, "cyclic_prefix": self.cyclic_prefix}
        parts, self._pdr_db = self._parts, tf.Variable(pilots.pdr_db, False, dtype=self.rdtype)
        parts.is_sized_for_doppler = True
        parts.parameters["pdr_db"] = pdr_db = self._pdr_db
        parts.stages.state["pdr_db"] = lambda: tf.convert_to_tensor(pdr_db)
        frame = Frame(spreading, pilot, mask, lambda: pilot_energy(pilots, pdr_db + 0))
        self._modulator = SionnaLayer(ofdm.OFDMModulator, layout.prefix, precision=self.precision)
        self._demodulator = SionnaLayer(
            ofdm.OFDMDemodulator, layout.fft_size, 0, layout.prefix, precision=self.precision
        )
        blocks = self._bound(self._modulator), self._bound(self._demodulator)
        lowpass = Lowpass(layout, self.guard_band, stopband_attenuation_db)
        parts.waveform = SpreadWaveform(layout, lowpass, source, *blocks, self.cdtype, frame)
        self._assemble(stages, *self._other_parts(stages))

    def _default_pilots(self, source: ChannelSource, bits: float, radio: Radio) -> Pilots:
        pilots = _pilots_for(source, bits)
        return pilots_for(source, bits, True) if would_be_clipped(pilots, radio) else pilots

    @abc.abstractmethod
    def _frame_for(
        self, source: ChannelSource, pilots: Pilots
    ) -> tuple[Spreading, np.ndarray, np.ndarray]:
        """The spreading, and in its shape the pilot and where the data lie."""

    def _other_keywords(self) -> tuple[str, ...]:
        shared = [*inspect.signature(SpreadLink.__init__).parameters][3:-1]
        own = self._arguments.signature.parameters
        return (*(name for name in shared if name not in own), *super()._other_keywords())

    def _other_parts(self, stages: dict[str, Any]) -> tuple[Any, Any, Any]:
        return turbo_parts(self, self.num_iter)

    @property
    def pdr_db(self) -> float:
        """The pilot-to-data energy ratio in dB. Setting it needs no new compilation."""
        return float(self._pdr_db.numpy())

    @pdr_db.setter
    def pdr_db(self, value: float) -> None:
        self._pdr_db.assign(check_pdr_db(value))

    def _warn_about_doppler(self, max_doppler: float) -> None:
        check_doppler(self, max_doppler)
