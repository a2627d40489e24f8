"""The waveforms over CP-OFDM: how each spreads its symbols, and where its pilots lie."""

import abc
import math
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pilot_patterns import GuardedPilot, PilotLattice, Placement, SpreadPilot
from zak_sionna.dd.pilots import Pilots, check_pilots
from zak_sionna.dd.spreading import (
    ChirpSpreading,
    DFTSpreading,
    NoSpreading,
    Spreading,
    SymplecticSpreading,
    ZakSpreading,
)
from zak_sionna.dd.waveform import Waveform
from zak_sionna.frames.ofdm.layout import OFDMLayout
from zak_sionna.numerics.tensors import dft, idft, reshape_last


@dataclass(frozen=True)
class CyclicPrefixWaveform(Waveform):
    """Its samples are those of the OFDM symbols, which a modem oversamples and gives a prefix.

    The fields are the arguments of :class:`OFDMLink`.
    """

    grid: DDGrid
    _: KW_ONLY
    cyclic_prefix: float
    guard_band: float = 0.1
    window_length: float = 0.0
    stopband_attenuation_db: float = 0.0

    def __post_init__(self) -> None:
        self._store(guard_band=checks.number("guard_band", self.guard_band, 0, 0.9))

    @abc.abstractmethod
    def spreading(self, size: int) -> Spreading:
        """For a frame of so many symbols."""

    def modulate(self, x: tf.Tensor) -> tf.Tensor:
        spreading = self.spreading(size := x.shape[-2] * x.shape[-1])
        grids = spreading.spread(reshape_last(x, 2, spreading.shape))
        return reshape_last(idft(tf.signal.ifftshift(grids, -1)), 2, [size])

    def demodulate(self, s: tf.Tensor) -> tf.Tensor:
        spreading = self.spreading(s.shape[-1])
        grids = dft(reshape_last(s, 1, spreading.resources))
        return spreading.despread(tf.signal.fftshift(grids, -1))

    def frame(
        self, pilots: Pilots | PilotLattice, streams: int, oversampling: int
    ) -> tuple[OFDMLayout, Placement]:
        count, size = self.spreading(self.grid.num_carriers).resources
        timing = self.cyclic_prefix, oversampling, self.window_length
        layout = OFDMLayout.without_pilots(self.grid.bandwidth / size, size, count, *timing)
        return layout, self._placement(check_pilots(pilots), streams)

    def _placement(self, pilots: Pilots, streams: int) -> Placement:
        return Placement.of(pilots, streams)


@dataclass(frozen=True)
class ZakOFDM(CyclicPrefixWaveform):
    def spreading(self, size: int) -> Spreading:
        return ZakSpreading(self.grid)


@dataclass(frozen=True)
class MCOTFS(CyclicPrefixWaveform):
    def spreading(self, size: int) -> Spreading:
        return SymplecticSpreading(self.grid)


@dataclass(frozen=True, kw_only=True)
class AFDM(CyclicPrefixWaveform):
    """Its chirps are the frame's symbols, row by row."""

    c1: float
    c2: float = 0.0

    def spreading(self, size: int) -> Spreading:
        return ChirpSpreading(size, self.c1, self.c2)

    def _placement(self, pilots: Pilots, streams: int) -> Placement:
        """A guard becomes one run of chirps, and a spread pilot a pseudo-random one."""
        usual, size = Placement.of(pilots, streams), self.grid.num_carriers
        if isinstance(pilots, GuardedPilot):
            distances, count = np.arange(size) - size // 2, math.prod(pilots.guard)
            mask = (distances < -((count - 1) // 2)) | (distances > count // 2)
            share = count // streams
            pilot = distances == share * np.c_[:streams] + (share - 1) // 2 - (count - 1) // 2
        elif isinstance(pilots, SpreadPilot):
            pilot = 1j ** np.random.RandomState(0).randint(4, size=(streams, size)) / size**0.5
            mask = np.ones(size, bool)
        else:
            return usual
        pilot = pilot.reshape(usual.pilot.shape) * complex(mask.sum() ** 0.5)
        return Placement(pilot, mask.reshape(self.grid.shape))


@dataclass(frozen=True, kw_only=True)
class OFDM(CyclicPrefixWaveform):
    subcarrier_spacing: float
    interleave: bool = False

    def spreading(self, size: int) -> Spreading:
        count = OFDMLayout.subcarriers_in(self.grid, self.subcarrier_spacing)
        return NoSpreading(size // count, count)

    def frame(
        self, pilots: Pilots | PilotLattice, streams: int, oversampling: int
    ) -> tuple[OFDMLayout, Placement]:
        lattice = checks.instance("pilots", pilots, PilotLattice, "that of OFDMLink")
        checks.flag("interleave", self.interleave)
        frame = self.grid, self.subcarrier_spacing, self.cyclic_prefix, lattice.pilot_spacing
        layout = OFDMLayout.of(*frame, streams, oversampling, self.window_length)
        layout = replace(layout, pilot_power=10 ** (lattice.pilot_boost_db / 10))
        return layout, self._lattice(layout)

    def _lattice(self, layout: OFDMLayout) -> Placement:
        pilot = np.zeros((layout.num_streams, *layout.pilot_mask.shape), complex)
        pilot[:, layout.pilot_mask] = layout.pilots
        return Placement(pilot, ~layout.pilot_mask)


@dataclass(frozen=True)
class DFTSpreadOFDM(OFDM):
    def spreading(self, size: int) -> Spreading:
        return DFTSpreading(*super().spreading(size).resources)

    def _lattice(self, layout: OFDMLayout) -> Placement:
        """A Zadoff-Chu sequence, flat in time and in frequency, shifted for each stream."""
        if layout.pilot_spacing[1] != 1:
            raise ValueError(
                f"pilot_spacing={layout.pilot_spacing} does not suit transform_precoding=True, "
                "whose pilots fill whole symbols with data between them: give (symbols, 1)."
            )
        size, streams = layout.num_subcarriers, layout.num_streams
        n = (np.arange(size) - size // streams * np.c_[:streams]) % size
        mask = np.isin(np.c_[: layout.num_symbols], layout.pilot_symbols).repeat(size, 1)
        chirps = np.exp(-1j * np.pi * n * (n + size % 2) / size) * layout.pilot_power**0.5
        return Placement(mask * chirps[:, None], ~mask)
