"""The waveform of a ``PUSCHConfig``, and the delay-Doppler grid of its band and time."""

import functools
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter
from sionna.phy.ofdm import ResourceGrid

from zak_sionna.arguments import checks
from zak_sionna.arguments.pusch import Settings, pusch_config_of, settings_of
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pilot_patterns import DMRS, PilotLattice, Placement
from zak_sionna.dd.pilots import Pilots
from zak_sionna.dd.pulses import RRCPulse
from zak_sionna.dd.spreading import NoSpreading, Spreading
from zak_sionna.frames.ofdm.layout import OFDMLayout
from zak_sionna.frames.ofdm.waveforms import CyclicPrefixWaveform


@dataclass(frozen=True, kw_only=True)
class PUSCH(CyclicPrefixWaveform):
    """A slot, or the part of one that is allocated.

    Attributes:
        settings: Those of the ``PUSCHConfig``, but for the MCS, which is the frame's.
        is_oversampled: If not, it has Sionna's samples, and the taps of Sionna's ``TimeChannel``.
    """

    settings: Settings
    is_oversampled: bool = True

    @classmethod
    def of(
        cls, config: PUSCHConfig, guard_band: float = 0.1, stopband_attenuation_db: float = 0.0
    ) -> "PUSCH":
        """Its grid has a carrier for each resource element, and roll-offs for the overhead."""
        settings = tuple(x for x in settings_of(config) if not x[0].startswith("tb.mcs"))
        if not config.num_res_per_prb:
            raise ValueError(
                f"pusch_config has symbol_allocation={config.symbol_allocation}, which its DMRS "
                "fill: give more symbols, or fewer CDM groups without data."
            )
        own, guard = (
            resource_grid(settings, "single"),
            checks.number("guard_band", guard_band, 0, 0.5),
        )
        pulse = RRCPulse(guard / (1 - guard), own.cyclic_prefix_length / own.fft_size)
        return cls(
            DDGrid(own.fft_size, own.num_ofdm_symbols, own.subcarrier_spacing, pulse),
            cyclic_prefix=own.cyclic_prefix_length / own.bandwidth,
            guard_band=guard,
            stopband_attenuation_db=stopband_attenuation_db,
            settings=settings,
        )

    @property
    def pusch_config(self) -> PUSCHConfig:
        return pusch_config_of(self.settings)

    def spreading(self, size: int) -> Spreading:
        return NoSpreading(*self.grid.shape[::-1])

    def frame(
        self, pilots: Pilots | PilotLattice, streams: int, oversampling: int
    ) -> tuple[OFDMLayout, Placement]:
        """Oversampled by a whole number, so that the prefix is exactly Sionna's."""
        checks.instance("pilots", pilots, DMRS, "those of PUSCHLink")
        own, (size, count) = resource_grid(self.settings, "single"), self.grid.shape
        factor = oversampling if self.is_oversampled else 1
        sizes = size, factor * size, factor * own.cyclic_prefix_length, count
        layout = OFDMLayout(own.subcarrier_spacing, *sizes, (1, 1), own.num_streams_per_tx)
        with tf.init_scope():
            mask = np.asarray(own.pilot_pattern.mask[0, 0], bool)
            pilot = np.zeros((layout.num_streams, *mask.shape), complex)
            pilot[:, mask] = resource_grid(self.settings, "double").pilot_pattern.pilots[0]
        return layout, Placement(pilot, ~mask)


@functools.lru_cache(maxsize=16)
def resource_grid(settings: Settings, precision: str) -> ResourceGrid:
    with tf.init_scope():
        return PUSCHTransmitter(pusch_config_of(settings), precision=precision).resource_grid


def dmrs_interval(config: PUSCHConfig, symbol_duration: float) -> float:
    """The longest time between two DMRS symbols, or from the nearest to the allocation's end."""
    start, length = config.symbol_allocation
    edges = start, *config.dmrs_symbol_indices, start + length - 1
    return float(np.diff(edges).max() * symbol_duration)
