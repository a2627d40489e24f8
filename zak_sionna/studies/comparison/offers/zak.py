"""The grids and pilots of Zak-OTFS, ranked by estimation error and overhead."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.dd.grid import MAX_BINS, DDGrid
from zak_sionna.dd.prior import jakes_shifts
from zak_sionna.dd.pulses import RRCPulse
from zak_sionna.dd.tails import share_outside
from zak_sionna.links.default_pilots import num_scattered, strip_for
from zak_sionna.studies.comparison.offers import base
from zak_sionna.studies.comparison.offers.base import PDR, Design, Offer, Parameter, geometric
from zak_sionna.studies.comparison.terms import PEAK, TURBO_ITERATIONS, Case, guard_of, refitted

PDRS_DB = np.arange(-34, 9, 2)
_PDRS = 10 ** (PDRS_DB / 10)
_PDR = Parameter(PDR, PDRS_DB.tolist())
_PERIOD_FACTORS = tuple(2 ** (step / 2) for step in range(-6, 7))
_DELAY_STEPS, _DOPPLER_ROLLOFFS = (0, 0.04, 0.1), (0.04, 0.1, 0.2)
# What a turbo receiver keeps of the error of its first estimate and of the pulse's tails, and the
# decibels that each receiver loses against one that decodes the frame jointly. Fitted on Veh-A.
_FIRST_ERROR, _UNCANCELLED = 0.3, 0.25
_TURBO_LOSS_DB, _LINEAR_LOSS_DB, _THEOREM_LOSS_DB = 0.3, 1.0, 3.0
_DATA_PAPR = 6.0
_FEWEST_BINS = 8  # a shorter period would not hold the pulse's first sidelobes
Predict = Callable[[DDGrid], tuple[Any, Any]]


def precoded_offer(case: Case, **options: Any) -> Offer:
    """For a precoder that inverts the channel."""

    def predict(grid: DDGrid) -> tuple[Any, Any]:
        return _one_tap(case, grid) - _LINEAR_LOSS_DB, _share(grid)

    return _on_any_grid(case, [_PDR], lambda *both: Design.of(*both, **options), predict)


def papers_offer(case: Case) -> Offer:
    """The paper's system keeps the grid given."""
    grid = case.setup.grid
    sinr_db = _one_tap(case, grid) - _THEOREM_LOSS_DB
    return Offer([_PDR], lambda pdr_db: Design.of(grid, pdr_db), sinr_db, np.array(_share(grid)))


def conventional_offer(case: Case) -> Offer:
    """The paper's baseline keeps the grid given. Fewer Doppler taps take in less noise."""
    grid = case.setup.grid
    strip = strip_for(grid, case.profile, None, None, None)
    taps = np.array([0, *geometric(1, grid.num_doppler_bins // 2, 1.3)])
    powers = _tap_powers(case, grid)[1]
    unread = np.array([1 - powers[np.abs(_lags(len(powers))) <= x].sum() for x in taps])[:, None]
    noise = _noise(case, grid) * (1 + _PDRS) * strip.num_data_symbols / grid.num_carriers
    count = len(strip.window.delays) * (2 * taps[:, None] + 1)
    disturbance = noise * (1 + count / (_PDRS * strip.num_data_symbols))
    return Offer(
        [Parameter("Doppler taps", taps.tolist(), (True, True)), _PDR],
        lambda count, pdr_db: Design.of(grid, pdr_db, doppler_taps=count),
        base.sinr_db(case, disturbance, np.maximum(unread, 0), 0) - _LINEAR_LOSS_DB,
        np.array(_share(grid) * strip.num_data_symbols / grid.num_carriers),
    )


def iterative_offer(case: Case, grid: DDGrid | None = None) -> Offer:
    """A guard without rows stands for a spread pilot. Without a ``grid``, it chooses that too."""
    own, paths = grid or case.setup.grid, base.paths_of(case)
    reaches = paths.significant_delay * own.bandwidth, case.condition.max_doppler * own.duration
    rows, columns = ([1, *(2 * x + 1 for x in geometric(1, 2 * y + 4, 1.3))] for y in reaches)
    rows, columns = [0, *rows], [*columns, MAX_BINS]
    modes, streams = base.modes_of(case, own.duration, own.bandwidth), case.setup.antennas.num_tx

    def guard_on(grid: DDGrid, rows: Any, columns: Any) -> tuple[Any, Any]:
        """Each antenna's pilot needs rows of its own."""
        return np.minimum(rows * streams, grid.shape[0]), np.minimum(columns, grid.shape[1])

    def make(grid: DDGrid, rows: int, columns: float, pdr_db: float) -> Design:
        pilots = tuple(map(int, guard_on(grid, rows, columns))) if rows else "spread"
        return Design.of(grid, pdr_db, pilots=pilots, iterations=TURBO_ITERATIONS)

    def predict(grid: DDGrid) -> tuple[Any, Any]:
        size, guard = grid.num_carriers, guard_on(grid, np.array(rows), np.array(columns))
        in_delay, in_doppler = _tap_powers(case, grid)
        kept_out = np.outer(_within(in_delay, guard[0] // streams), _within(in_doppler, guard[1]))
        count = np.maximum(size - np.outer(*guard), 1e-9)[..., None]
        noise = (
            streams * _noise(case, grid, np.c_[rows][..., None] > 0) * (1 + _PDRS) * count / size
        )
        leaking = streams * np.maximum(1 - kept_out[..., None], 0)
        first = base.estimation_error(modes, _PDRS * count / (noise + leaking))
        last = base.estimation_error(modes, (1 + _PDRS) * count / noise)
        # A pilot with little or no guard is cancelled only as well as the channel is known.
        error = (_FIRST_ERROR * first + (1 - _FIRST_ERROR) * last) * (1 + _PDRS * leaking / streams)
        sinr_db = base.sinr_db(
            case, noise / streams, _aliasing(case, grid) + _tails(case, grid), error
        )
        return sinr_db - _TURBO_LOSS_DB, _share(grid) * np.floor(count) / size

    parameters = [
        Parameter("guard rows", rows, (True, False)),
        Parameter("guard columns", columns, (True, True)),
        _PDR,
    ]
    if grid is None:
        return _on_any_grid(case, parameters, make, predict)
    return Offer(parameters, lambda *values: make(own, *values), *predict(own))


def cp_free_offer(case: Case) -> Offer:
    """The Doppler period is its subcarrier spacing. It has its default pilots, at any power."""
    own, streams = case.setup.grid, case.setup.antennas.num_tx
    modes, empty = (
        base.modes_of(case, own.duration, own.bandwidth),
        num_scattered(case.setup.source, 2),
    )

    def predict(grid: DDGrid) -> tuple[Any, Any]:
        noise, count = streams * _noise(case, grid, False) * (1 + _PDRS), grid.num_carriers
        first = base.estimation_error(modes, _PDRS * count / (noise + streams * _load(case, grid)))
        last = base.estimation_error(modes, (1 + _PDRS) * count / noise)
        error = _FIRST_ERROR * first + (1 - _FIRST_ERROR) * last
        sinr_db = base.sinr_db(case, noise / streams, _aliasing(case, grid), error)
        return sinr_db - _TURBO_LOSS_DB, _share(grid) * (1 - empty / count)

    def make(grid: DDGrid, pdr_db: float) -> Design:
        return Design.of(grid, pdr_db, iterations=TURBO_ITERATIONS)

    return _on_any_grid(case, [_PDR], make, predict)


def _on_any_grid(case: Case, others: list[Parameter], make: Any, predict: Predict) -> Offer:
    """Another Doppler period is offered once the channel takes half of either period."""
    own = case.setup.grid
    if not isinstance(own.pulse, RRCPulse):
        return Offer(others, lambda *values: make(own, *values), *map(np.asarray, predict(own)))
    # A frame's taper must outlast the delays, since ISI from the frame before is not simulated.
    taper = 2 * (case.profile.significant_delay + 1 / own.bandwidth)
    least = min(math.ceil(1e3 * taper / own.occupied_duration) / 1e3, 1)
    in_doppler = [least, *(x for x in _DOPPLER_ROLLOFFS if x > 1.5 * least)]
    loads = {}
    for factor in _PERIOD_FACTORS:
        with contextlib.suppress(ValueError):  # more bins than a grid may have
            grid = refitted(own, (guard_of(own), least), factor)
            if factor == 1 or min(grid.shape) >= _FEWEST_BINS:
                loads[factor] = _load(case, grid)
    most = max(1, min(loads.values()))
    factors = [1.0] if loads[1] <= 0.5 else [x for x, load in loads.items() if load <= most]
    parameters = [
        Parameter("Doppler period", factors, (True, True)),
        Parameter(
            "delay roll-off", [round(guard_of(own) + x, 6) for x in _DELAY_STEPS], (True, False)
        ),
        Parameter("Doppler roll-off", in_doppler, (True, len(in_doppler) == 1)),
        *others,
    ]
    return Offer.tabulated(
        parameters,
        lambda factor, x, y, *values: make(refitted(own, (x, y), factor), *values),
        lambda factor, x, y: predict(refitted(own, (x, y), factor)),
        3,
    )


def _load(case: Case, grid: DDGrid) -> float:
    """The larger share of a period that the channel takes. Crystallization needs less than 1."""
    delay = case.profile.significant_delay
    return max(delay / grid.delay_period, 2 * case.condition.max_doppler / grid.doppler_period)


def _aliasing(case: Case, grid: DDGrid) -> float:
    """The pulse's tails alias across the period, the more the fuller it is."""
    return 0.01 * _load(case, grid) ** 4


def _tails(case: Case, grid: DDGrid) -> float:
    """The equalizer inverts one Doppler period, and a small roll-off's tails reach beyond it."""
    outside = share_outside(grid.pulse, "doppler", _shifts(case, grid), grid.shape[1] // 2 + 2)
    return _UNCANCELLED * float(np.mean(outside))


def _shifts(case: Case, grid: DDGrid) -> np.ndarray:
    """Equally likely ones, in Doppler bins."""
    most = tf.constant(case.condition.max_doppler * grid.duration, tf.float64)
    return np.asarray(jakes_shifts(most, 32))


def _share(grid: DDGrid) -> float:
    return grid.num_carriers / (grid.occupied_duration * grid.occupied_bandwidth)


def _noise(case: Case, grid: DDGrid, is_point: Any = True) -> np.ndarray:
    """Over a carrier's mean power, for each PDR. A point pilot's peak may force a back-off."""
    peak = grid.num_delay_bins * _PDRS / (1 + _PDRS) * is_point * (case.terms == PEAK)
    return _share(grid) / base.mean_snr(case) * np.hypot(1, peak / _DATA_PAPR * 2)


def _one_tap(case: Case, grid: DDGrid) -> np.ndarray:
    """The pilot gives one gain, under the noise and the interference that the precoder leaves."""
    noise = _noise(case, grid) * (1 + _PDRS) * (1 + 4 / (_PDRS * grid.num_carriers))
    return base.sinr_db(case, noise, _aliasing(case, grid), 0)


def _lags(size: int) -> np.ndarray:
    return np.fft.fftfreq(size, 1 / size).round()


def _tap_powers(case: Case, grid: DDGrid) -> list[np.ndarray]:
    """The effective channel's mean power in each delay bin and Doppler bin of a period."""
    paths, shifts = base.paths_of(case), _shifts(case, grid)
    pulse = grid.pulse if isinstance(grid.pulse, RRCPulse) else RRCPulse()
    found = []
    for powers, offsets, size, rolloff in (
        (paths.powers, paths.delays * grid.bandwidth, grid.shape[0], pulse.delay_rolloff),
        (np.ones(len(shifts)), shifts, grid.shape[1], pulse.doppler_rolloff),
    ):
        x = (np.arange(size) - offsets[:, None] + size / 2) % size - size / 2
        taper = np.sinc(rolloff * x + 0.5) + np.sinc(rolloff * x - 0.5)
        taps = powers @ (np.sinc(x) * taper) ** 2
        found.append(taps / taps.sum())
    return found


def _within(powers: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """How often two taps lie so close that a guard keeps the one's data off the other's pilot."""
    pairs = np.fft.ifft(np.abs(np.fft.fft(powers)) ** 2).real
    widths = np.where(widths < len(powers), widths, np.inf)
    return (2 * np.abs(_lags(len(powers))) < widths[:, None]) @ pairs
