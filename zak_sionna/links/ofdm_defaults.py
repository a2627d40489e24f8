"""The subcarrier spacing and the pilot lattice that suit a channel and an MCS."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from zak_sionna.arguments import checks
from zak_sionna.channel.source import ChannelSource
from zak_sionna.dd.pulse_shaping import oversampling_of
from zak_sionna.frames.codes.blocks import information_per_symbol
from zak_sionna.frames.ofdm.layout import OFDMLayout

_USUAL = (2, 6)
_FEWEST_SUBCARRIERS = 3
# Inter-carrier interference (ICI) must lie this far below the SINR at which capacity equals the
# rate, since it does not fade with the subcarrier that it falls on.
_CODED_MARGIN_DB, _UNCODED_MARGIN_DB = 10.0, 14.0
# The share of the sampling theorem's limit that pilots may use: in time, and in frequency for up to
# so many information bits a symbol.
_LOAD_IN_TIME, _BITS, _LOADS = 0.75, (1.0, 2.5), (0.92, 0.75, 0.55)
_TURNS_BETWEEN_PILOT_SYMBOLS = 0.18  # of the fastest path; interpolating across more leaves a floor


def prefix_for(source: ChannelSource, given: float | None) -> float:
    prefix = source.profile.significant_delay if given is None else given
    return checks.number("cyclic_prefix", prefix, 0, unit="seconds")


def layout_for(
    source: ChannelSource, choose: Callable[..., Any], arguments: Mapping[str, Any]
) -> OFDMLayout:
    """Of an ``OFDMLink``. Pilots count symbols and subcarriers, so with those the spacing stays."""
    grid, pilots, spreads = (
        source.grid,
        arguments["pilot_spacing"],
        arguments["transform_precoding"],
    )
    bits = information_per_symbol(arguments["num_bits_per_symbol"], arguments["coderate"])
    prefix = prefix_for(source, arguments["cyclic_prefix"])
    window = checks.number("window_length", arguments["window_length"], 0, unit="seconds")

    def widened() -> float:
        if pilots is not None:
            return grid.doppler_period
        return _spacing_for(source, bits, arguments["coderate"] is not None, prefix + window)

    spacing = choose("subcarrier_spacing", arguments["subcarrier_spacing"], widened, grid=grid)
    sizes = source.antennas.at_receiver.num_streams, oversampling_of(arguments["oversampling"])

    def layout(pilots: tuple[int, int]) -> OFDMLayout:
        return OFDMLayout.of(grid, spacing, prefix, pilots, *sizes, window)

    def lattice() -> tuple[int, int]:
        frame = layout((10**6, 10**6))
        if spreads:
            return _pilot_symbols_for(frame, source.model.max_doppler)
        return _pilots_for(source, bits, frame)

    return layout(choose("pilot_spacing", pilots, lattice, transform_precoding=spreads))


def _spacing_for(source: ChannelSource, bits: float, is_coded: bool, prefix: float) -> float:
    """The Doppler period, or the next wider spacing that fills the band and holds down the ICI."""
    grid, shift = source.grid, source.model.max_doppler
    margin_db = _CODED_MARGIN_DB if is_coded else _UNCODED_MARGIN_DB
    # With a Jakes spectrum, the ICI is (π · shift / spacing)² / 6 of the signal.
    for_ici = math.pi * shift * math.sqrt((2**bits - 1) * 10 ** (margin_db / 10) / 6)
    fewest = max(
        _FEWEST_SUBCARRIERS * source.antennas.at_receiver.num_streams, 2 * prefix * grid.bandwidth
    )
    spacing = grid.doppler_period
    for count in range(grid.num_delay_bins - 1, math.ceil(fewest) - 1, -1):
        interval = _USUAL[0] * (1 / spacing + prefix)
        if spacing >= for_ici and 2 * shift * interval <= _LOAD_IN_TIME:
            break
        spacing = grid.bandwidth / count
    return spacing


def _pilots_for(source: ChannelSource, bits: float, layout: OFDMLayout) -> tuple[int, int]:
    """The usual lattice, or a denser one where that would sample the channel too coarsely."""
    spacing, interval = layout.spacing, _USUAL[0] * layout.symbol_duration
    antennas = source.antennas
    # The magnitude that one antenna's precoding leaves varies twice as fast as the channel.
    speed_up = 2 if antennas.is_downlink and antennas.num_tx == 1 else 1
    delay = speed_up * source.profile.significant_delay
    load = _LOADS[np.searchsorted(_BITS, bits)]
    in_frequency = np.clip(round(load / max(delay * spacing, 1e-9), 4), 1, _USUAL[1] // speed_up)
    # Pilots in every symbol cost twice as much, and must leave room for data.
    aliases = 2 * source.model.max_doppler * interval > _LOAD_IN_TIME
    has_room = in_frequency >= 2 * antennas.at_receiver.num_streams
    return 1 if aliases and has_room else _USUAL[0], int(in_frequency)


def _pilot_symbols_for(layout: OFDMLayout, max_doppler: float) -> tuple[int, int]:
    """For DFT-s-OFDM, whose low peak power pilots between the data of a symbol would spoil."""
    gap = _TURNS_BETWEEN_PILOT_SYMBOLS / max(max_doppler * layout.symbol_duration, 1e-9)
    return int(np.clip(gap, 2, max(layout.num_symbols, 2))), 1
