"""The pilots and guards that suit a channel."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.channel.model import DelayProfile
from zak_sionna.channel.source import ChannelSource
from zak_sionna.dd.cells import cells_of
from zak_sionna.dd.grid import DDGrid, DDSupport, as_support, over_doppler_period
from zak_sionna.dd.pilot_patterns import GuardedPilot, PilotPattern, SpreadPilot
from zak_sionna.dd.pilot_peak import low_papr_pdr_db, sets_the_peak
from zak_sionna.dd.pilots import EmbeddedPilot, Pilots, SinglePilot
from zak_sionna.dd.waveform import Transform, Waveform, transform_of
from zak_sionna.dd.zak import inverse_zak

_GUARDED_ENERGY = 0.9
_LARGEST_GUARD, _LARGEST_WIDE_GUARD = 1 / 4, 1 / 2
_FOR_SPREADING_DB = 2  # a spread pilot lies under all the data
_MOST_UNKNOWNS = 0.12  # as a share of the carriers, for a spread pilot under one bit a symbol
_CROWDED_PDR_DB, _FEWEST_BITS = 0, 24  # those bits hold a CRC and a payload
_BITS_FOR_A_WIDER_GUARD = (3.1, 5.5, 7.8)
# The few data left in the guard's rows would cost the estimate more than they carry.
_WHOLE_ROWS_FROM = 3 / 4
# Inter-symbol interference (ISI) from the data may bring this much of one row's energy (-25 dB)
# into the rows read off. The pulse's own tails bring more.
_TOLERATED_ISI = 3e-3
_PILOTS_PER_UNKNOWN, _BEHIND_A_PRECODER = 2, 12


def pilots_for(
    source: ChannelSource, bits: float, low_papr: bool = False, max_doppler: float | None = None
) -> Pilots:
    """A guard against the strong paths, or a spread pilot where that costs less and suffices.

    The first estimate must be good enough for the turbo iterations to converge. So for many
    information ``bits`` a symbol, the guard also keeps out the tails of the data's pulses.
    """
    grid, margin = source.grid, int(np.searchsorted(_BITS_FOR_A_WIDER_GUARD, bits))
    largest = _LARGEST_WIDE_GUARD if margin else _LARGEST_GUARD
    shift = source.model.max_doppler if max_doppler is None else max_doppler
    for bins in range(margin, -1, -1):
        guard = guard_for(source, shift, bins)
        if (share := math.prod(guard) / grid.num_carriers) <= largest:
            break
    # The guard's size stands for the number of unknowns. The best ratio of the energies of pilot
    # and data is about the root of the ratio of unknowns to data.
    pdr_db = round(5 * math.log10(min(share, _LARGEST_GUARD)))
    if share > largest:
        # The data under a spread pilot leave its estimate an error of the unknowns' share.
        if _unknowns(source, shift) * (2**bits - 1) <= _MOST_UNKNOWNS * grid.num_carriers:
            return SpreadPilot(grid, pdr_db)
        if not (rows := _rows_of_a_crowded_frame(source, guard[0], bits)):
            return SpreadPilot(grid, _CROWDED_PDR_DB + _FOR_SPREADING_DB)
        guard, pdr_db = (rows, grid.num_doppler_bins), _CROWDED_PDR_DB
    point = GuardedPilot(grid, guard, pdr_db)
    # A point pilot that is weak enough not to set the peak would drown in the data's tails.
    if low_papr and sets_the_peak(point, pdr_db):
        return SpreadPilot(grid, pdr_db + _FOR_SPREADING_DB)
    return point


def pilots_on(waveform: Waveform, source: ChannelSource, bits: float) -> Pilots:
    """For a waveform other than Zak-OTFS, by how its carriers prove to lie in time and frequency.

    Local ones get scattered pilots, and combs as those of Zak-OTFS a guard of whole delay rows.
    Where that would take much of the frame, or no carrier can be kept clear, it is a chirp under
    the data.
    """
    grid, shift, size = source.grid, source.model.max_doppler, source.grid.num_carriers
    transform, share = transform_of(waveform, grid, source.dtype), _unknowns(source, shift) / size
    margin, cells = int(np.searchsorted(_BITS_FOR_A_WIDER_GUARD, bits)), cells_of(transform)
    largest = _LARGEST_WIDE_GUARD if margin else _LARGEST_GUARD
    if _is_local(transform) and (count := num_scattered(source, bits)):
        return _scattered(grid, count, round(5 * math.log10(count / size)))
    rows, has_rows = (
        guard_for(source, shift, margin)[0],
        cells and len(cells.samples) == grid.shape[0],
    )
    if cells and has_rows and not cells.is_contiguous and rows <= largest * grid.shape[0]:
        usual = GuardedPilot(grid, (rows, grid.shape[1]))
        mask = np.isin(np.arange(size), cells.symbols[usual.data_mask[:, 0]]).reshape(grid.shape)
        pilot, pdr_db = usual.pilot, 5 * math.log10(rows / grid.shape[0])
    else:
        pilot, mask = SpreadPilot(grid).pilot, np.ones(grid.shape, bool)
        pdr_db = 5 * math.log10(min(share, _LARGEST_GUARD)) + _FOR_SPREADING_DB
        if share * (2**bits - 1) > 2 * _MOST_UNKNOWNS:
            checks.warn(
                f"The default pilot of {type(waveform).__name__} lies under the data here, "
                f"and at {bits:.3g} bits a symbol that may leave an error floor: lower the MCS, or "
                "give estimator='sbl' and more turbo iterations.",
                checks.ErrorFloorWarning,
            )
    with tf.init_scope():  # the same samples as Zak-OTFS has, rounded to be the same on any machine
        pilot = transform.demodulate(inverse_zak(grid, tf.constant(pilot * size**0.5))).numpy()
    return PilotPattern(grid, pilot.round(2), mask, round(pdr_db))


def num_scattered(source: ChannelSource, bits: float) -> int:
    """The pilots of a waveform with local carriers, or 0 if they would take much of the frame."""
    margin = int(np.searchsorted(_BITS_FOR_A_WIDER_GUARD, bits))
    count = _unknowns(source, source.model.max_doppler) * _PILOTS_PER_UNKNOWN * (1 + 1.5 * margin)
    largest = _LARGEST_WIDE_GUARD if margin else _LARGEST_GUARD
    return math.ceil(count) if count <= largest * source.grid.num_carriers else 0


def scattered_if_local(pilots: Pilots, waveform: Waveform | None, source: ChannelSource) -> Pilots:
    """One pilot that fades with a small part of the frame would not show the frame's mean gain."""
    grid = source.grid
    if waveform is None or not _is_local(transform_of(waveform, grid, source.dtype)):
        return pilots
    count = min(_BEHIND_A_PRECODER, grid.num_carriers // 8 + 1)
    return replace(_scattered(grid, count, pilots.pdr_db), support=DDSupport(0, 0, 0))


def _is_local(transform: Transform) -> bool:
    """Whether a carrier takes only a small part of the frame's time or of its band."""
    with tf.init_scope():
        samples = transform.modulate(tf.constant(SinglePilot(DDGrid(*transform.shape)).pilot))
    shares = np.abs([samples, np.fft.fft(samples, norm="ortho")]) ** 2
    circle = np.exp(2j * np.pi * np.arange(len(samples)) / len(samples))
    return bool(np.abs(shares @ circle).max() > 0.5)


def _scattered(grid: DDGrid, count: int, pdr_db: float) -> PilotPattern:
    """One pilot in each equal run of the symbols, placed by the golden ratio so that none align."""
    index, pilot = np.arange(count), np.zeros(grid.num_carriers, complex)
    places = ((index + index * (5**0.5 - 1) / 2 % 1) * grid.num_carriers / count).astype(int)
    pilot[places] = 1j ** np.random.RandomState(0).randint(4, size=count)
    return PilotPattern(grid, pilot.reshape(grid.shape), pilot.reshape(grid.shape) == 0, pdr_db)


def _unknowns(source: ChannelSource, max_doppler: float) -> float:
    """About how many coefficients a receive antenna's channels have."""
    grid, profile = source.grid, source.profile
    delays = min(len(profile.delays), profile.significant_delay * grid.bandwidth + 1)
    return source.antennas.num_tx * delays * (2 * max_doppler * grid.duration + 2)


def _rows_of_a_crowded_frame(source: ChannelSource, wanted: int, bits: float) -> int:
    """Whole delay rows for the guard, as far as a block of data is left; 0 if too few are."""
    (m, n), streams = source.grid.shape, source.antennas.num_tx
    if bits <= 1 and wanted > 3 * streams:  # such a code bears the ISI of the outer two rows
        wanted -= 2 * streams
    rows = min(wanted, m - max(math.ceil(_FEWEST_BITS / (bits * n)), m // 8))
    return rows if rows > max(wanted / 2, streams - 1) else 0


def would_be_clipped(pilots: Pilots, is_amplified: bool) -> bool:
    return is_amplified and sets_the_peak(pilots, pilots.pdr_db)


def with_low_papr(pilots: Any, is_wanted: bool) -> Pilots:
    if not checks.flag("low_papr", is_wanted):
        return pilots
    return replace(pilots, pdr_db=min(pilots.pdr_db, low_papr_pdr_db(pilots)))


def guard_for(source: ChannelSource, max_doppler: float, margin: int = 0) -> tuple[int, int]:
    grid, (powers, delays) = source.grid, source.profile
    delay = delays[np.searchsorted(np.cumsum(powers), _GUARDED_ENERGY * powers.sum())]
    rows = (2 * (_bins(delay * grid.bandwidth) + margin) + 1) * source.antennas.num_tx
    columns = 2 * (_bins(max_doppler * grid.duration) + margin) + 3
    if columns > _WHOLE_ROWS_FROM * grid.num_doppler_bins:
        columns = grid.num_doppler_bins
    return min(rows, grid.num_delay_bins), columns


def _bins(spread: float) -> int:
    return max(math.ceil(round(spread, 4)), 0)


def strip_for(
    grid: DDGrid,
    profile: DelayProfile,
    width: int | None,
    start: int | None,
    support: DDSupport | None,
) -> EmbeddedPilot:
    """The embedded pilot with the given settings, and the others chosen for the channel."""
    if width is not None and support is not None:
        return EmbeddedPilot(grid, width, support=support, guard_start=start)
    if support is None:
        reached = grid.support(profile.significant_delay, 0)
        support = over_doppler_period(grid, reached.k_min, reached.k_max)
    num_taps = len(as_support(support).delays)
    if width is not None and checks.integer("guard_width", width) < num_taps:
        return EmbeddedPilot(grid, width, guard_start=start)
    if start is None:
        before = _rows_before(grid, profile, num_taps)
    else:
        before = support.k_min - checks.integer("guard_start", start, high=support.k_min)
    if width is None:
        width, before = _fitted(grid, num_taps, before)
    spare = width - num_taps
    if start is None and before > max(spare // 2, 1):
        start = support.k_min - min(before, spare)
    return EmbeddedPilot(grid, width, support=support, guard_start=start)


def pdr_db_of(strip: EmbeddedPilot, is_amplified: bool) -> float:
    """A pilot that would be clipped is lowered, but not so far that reading it off gets noisy."""
    if not would_be_clipped(strip, is_amplified):
        return strip.pdr_db
    num_taps = len(strip.window.delays) * (2 * strip.window.l_max + 1)
    least = math.ceil(5 * math.log10(num_taps / strip.num_data_symbols))
    return min(strip.pdr_db, max(low_papr_pdr_db(strip), float(least)))


def _rows_before(grid: DDGrid, profile: DelayProfile, num_taps: int) -> int:
    """The fewest empty rows before the taps read off that keep the data's ISI out of them."""
    for rows in range(1, grid.num_delay_bins):
        reached = np.clip(profile.delays * grid.bandwidth - rows, 0, num_taps)
        if profile.powers @ reached <= _TOLERATED_ISI * profile.mean_gain:
            return rows
    return grid.num_delay_bins


def _fitted(grid: DDGrid, num_taps: int, before: int) -> tuple[int, int]:
    """The strip's width and its rows before the taps, as far as a row of data is left."""
    widest = grid.num_delay_bins - 1
    if before <= 1:
        return num_taps + before + 1, before
    if num_taps + before <= widest:
        return min(num_taps + before + 1, widest), before
    checks.warn(
        f"The channel's delays need a guard strip of {num_taps + before} rows, and the grid has "
        f"{grid.num_delay_bins}. Data will reach the pilot and leave an error floor: lower "
        "doppler_period and raise num_delay_bins."
    )
    return num_taps + 2, 1
