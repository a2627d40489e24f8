"""The waveforms that spread their symbols over CP-OFDM, and where their pilots lie."""

import abc
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from zak_sionna.dd.pilot_patterns import GuardedPilot, SpreadPilot
from zak_sionna.dd.pilots import Pilots, check_pilots
from zak_sionna.dd.spreading import (
    ChirpSpreading,
    DFTSpreading,
    Spreading,
    SymplecticSpreading,
    ZakSpreading,
)
from zak_sionna.dd.waveform import oversampling_of
from zak_sionna.frames.modem import Modem
from zak_sionna.frames.ofdm.layout import OFDMLayout
from zak_sionna.frames.ofdm.modem import OFDM, CyclicPrefixWaveform
from zak_sionna.frames.spread.modem import Frame, SpreadModem

if TYPE_CHECKING:
    from zak_sionna.frames.config import FrameConfig


@dataclass(frozen=True)
class GridWaveform(CyclicPrefixWaveform):
    """Base of those that carry the symbols and the pilots of a delay-Doppler grid."""

    @abc.abstractmethod
    def spreading(self, pilots: Pilots) -> tuple[Spreading, np.ndarray, np.ndarray]:
        """The spreading, and in its shape the pilot and where the data lie."""

    def modem(self, config: "FrameConfig") -> Modem:
        pilots = check_pilots(config.pilots)
        frame = Frame(*self.spreading(pilots), pilots.num_data_symbols)
        (count, size), oversampling = (
            frame.spreading.resources,
            oversampling_of(config.oversampling),
        )
        timing = self.cyclic_prefix, oversampling, self.window_length
        layout = OFDMLayout.without_pilots(config.grid.bandwidth / size, size, count, *timing)
        return SpreadModem(config, self, layout, frame)


@dataclass(frozen=True)
class ZakOFDM(GridWaveform):
    def spreading(self, pilots: Pilots) -> tuple[Spreading, np.ndarray, np.ndarray]:
        return ZakSpreading(pilots.grid), pilots.pilot, pilots.data_mask


@dataclass(frozen=True)
class MCOTFS(GridWaveform):
    def spreading(self, pilots: Pilots) -> tuple[Spreading, np.ndarray, np.ndarray]:
        return SymplecticSpreading(pilots.grid), pilots.pilot, pilots.data_mask


@dataclass(frozen=True, kw_only=True)
class AFDM(GridWaveform):
    c1: float
    c2: float = 0.0

    def spreading(self, pilots: Pilots) -> tuple[Spreading, np.ndarray, np.ndarray]:
        size = pilots.grid.num_carriers
        if isinstance(pilots, GuardedPilot):
            distances, count = np.arange(size) - size // 2, math.prod(pilots.guard)
            pilot = 1.0 * (distances == 0)
            mask = (distances < -((count - 1) // 2)) | (distances > count // 2)
        elif isinstance(pilots, SpreadPilot):
            pilot = 1j ** np.random.RandomState(0).randint(4, size=size) / math.sqrt(size)
            mask = np.ones(size, bool)
        else:
            raise TypeError(f"pilots={pilots} has no AFDM form: give GuardedPilot or SpreadPilot.")
        return ChirpSpreading(size, self.c1, self.c2), pilot + 0j, mask


@dataclass(frozen=True)
class DFTSpreadOFDM(OFDM):
    """Its pilots are a Zadoff-Chu sequence, which is flat in time and in frequency."""

    def modem(self, config: "FrameConfig") -> Modem:
        layout = self.layout(config)
        if layout.pilot_spacing[1] != 1:
            raise ValueError(
                f"pilot_spacing={layout.pilot_spacing} does not suit transform_precoding=True, "
                "whose pilots fill whole symbols with data between them: give (symbols, 1)."
            )
        mask, size = layout.pilot_mask, layout.num_subcarriers
        n, count = np.arange(size), int(mask.sum())
        pilot = mask * np.exp(-1j * np.pi * n * (n + size % 2) / size) / math.sqrt(count)
        spreading, energy = DFTSpreading(*mask.shape), count * layout.pilot_power
        return SpreadModem(
            config, self, layout, Frame(spreading, pilot, ~mask, energy, layout.data_order)
        )
