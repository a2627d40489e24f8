"""OFDM's numerology and pilots, ranked by estimation error, ICI, ISI and overhead."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.frames.codes.blocks import MAX_RATE, Segmentation
from zak_sionna.frames.ofdm.estimation import interference_ratio
from zak_sionna.frames.ofdm.layout import OFDMLayout
from zak_sionna.studies.comparison.offers import base
from zak_sionna.studies.comparison.offers.base import Design, Offer, Parameter, geometric
from zak_sionna.studies.comparison.offers.prefix import guard_for, ofdm_grid, prefix_parameters
from zak_sionna.studies.comparison.terms import TURBO_ITERATIONS, Case

_BOOSTS_DB = np.array([-6, -3, 0, 3, 6, 9, 12])
_FEWEST_SYMBOLS, _FEWEST_SUBCARRIERS, _MOST_BITS = 3.01, 3, 8
# What a turbo receiver keeps of the error of its first estimate, and of the ICI. Fitted on Veh-A.
_FIRST_ERROR, _UNCANCELLED = 0.2, 0.4


def ofdm_offer(
    case: Case, iterates: bool = True, has_pilot_symbols: bool = False, **options: Any
) -> Offer:
    """Pilots are counted over the frame, so that they keep their distance at another spacing."""
    grid, antennas = ofdm_grid(case), case.setup.antennas
    streams, iterates = antennas.at_receiver.num_streams, iterates and not antennas.is_downlink
    area, paths = grid.occupied_duration * grid.bandwidth, base.paths_of(case)
    fewest = max(_FEWEST_SUBCARRIERS, streams, grid.num_delay_bins / 16)
    in_time = 2 * case.condition.max_doppler * grid.occupied_duration
    in_frequency = paths.significant_delay * grid.bandwidth
    parameters = [
        Parameter("subcarrier spacing", geometric(fewest, area / _FEWEST_SYMBOLS, 1.2)),
        *prefix_parameters(case),
        # A link puts pilots at both edges of its frame.
        Parameter("pilot symbols", geometric(2, 3 * in_time + 9, 1.3), (True, False)),
        Parameter("pilot subcarriers", geometric(2, 3 * in_frequency + 9, 1.4), (True, False)),
        Parameter("pilot boost", _BOOSTS_DB.tolist()),
    ]
    if has_pilot_symbols:
        parameters[4] = Parameter("pilot subcarriers", [math.inf], (True, True))
    # The link's default follows its own MCS, but link adaptation may send more code blocks.
    if Segmentation.of(math.ceil(area), _MOST_BITS, MAX_RATE).num_blocks > 1:
        options["interleave"] = True

    def layout_of(count: int, prefix: float, window: float) -> OFDMLayout:
        spacing = float(f"{grid.bandwidth / count * (1 - 1e-10):.11g}")
        return OFDMLayout.of(grid, spacing, prefix, (10**6, 10**6), streams, 4, window)

    def make(count: int, prefix: float, window: float, *pilots: Any) -> Design:
        layout = layout_of(count, prefix, window)
        return Design.of(
            grid,
            subcarrier_spacing=layout.spacing,
            pilot_spacing=(_step(layout.num_symbols, pilots[0]), _step(count, pilots[1])),
            pilot_boost_db=pilots[2],
            **guard_for(case, layout).options,
            **{"iterations": TURBO_ITERATIONS} if iterates else {},
            **options,
        )

    model = _Model(case, parameters[3].values, parameters[4].values, iterates)
    return Offer.tabulated(parameters, make, lambda *x: model.predict(layout_of(*x)), 3)


def _step(size: int, count: float) -> int:
    return max(math.ceil((size - 1) / (count - 1)), 1)


class _Model:
    def __init__(self, case: Case, in_time: Any, in_frequency: Any, iterates: bool) -> None:
        self._case, self._counts, self._iterates = case, (in_time, in_frequency), iterates
        grid, self._paths, self._snr = ofdm_grid(case), base.paths_of(case), base.mean_snr(case)
        self._modes = base.modes_of(case, grid.occupied_duration, grid.bandwidth)
        self._guard = grid.occupied_bandwidth / grid.bandwidth
        shift = tf.constant(case.condition.max_doppler, tf.float64)
        self._ici = functools.cache(functools.partial(interference_ratio, shift))
        self._over_frequency = functools.cache(self._frequency_part)
        self.predict = functools.cache(self._predict)

    def _predict(self, layout: OFDMLayout) -> tuple[np.ndarray, np.ndarray]:
        """``[pilot symbols, pilot subcarriers, boosts]``."""
        streams, size = layout.num_streams, layout.num_symbols * layout.num_subcarriers
        symbols, values_t, reach_t = self._time_part(layout)
        carriers, values_f, reach_f = self._over_frequency(
            replace(layout, prefix=0, ramp=0, num_symbols=1)
        )
        pilots = np.outer(symbols, carriers)[..., None] * streams
        boost = 10 ** (_BOOSTS_DB / 10)
        power = 1 + (boost - 1) * pilots / size
        period = len(layout.times) / (layout.fft_size * layout.num_symbols)
        noise = streams * power * layout.stretch / (period * self._guard * self._snr)
        ici = streams * power * float(self._ici(layout.spacing, layout.num_subcarriers))
        others = streams * power * guard_for(self._case, layout).disturbance
        on_pilots = ((noise + ici + others) / (boost * streams))[..., None, None]
        values, reach = (
            np.einsum("ti,fj->tfij", *pair)[:, :, None]
            for pair in ((values_t, values_f), (reach_t, reach_f))
        )
        error = np.clip(1 - np.sum(reach / (values + on_pilots), (-2, -1)), 0, 1)
        if self._iterates:
            ici = ici * _UNCANCELLED
            last = base.estimation_error(self._modes, size * power / (noise + ici + others))
            error = _FIRST_ERROR * error + (1 - _FIRST_ERROR) * last
        sinr_db = base.sinr_db(self._case, noise / streams, (ici + others) / streams, error)
        return sinr_db, np.maximum(1 - pilots / size, 0) / (period * self._guard)

    def _time_part(self, layout: OFDMLayout) -> tuple[np.ndarray, ...]:
        times = np.arange(layout.num_symbols) * layout.symbol_length / layout.sampling_frequency
        covariance, parts = base.in_time(self._case, times), []
        for count in self._counts[0]:
            at = replace(layout, pilot_spacing=(_step(len(times), count), 1)).pilot_symbols
            values, vectors = np.linalg.eigh(covariance[np.ix_(at, at)])
            parts.append((len(at), values, np.mean((covariance[:, at] @ vectors) ** 2, 0)))
        return _stacked(parts)

    def _frequency_part(self, layout: OFDMLayout) -> tuple[np.ndarray, ...]:
        steering, parts = base.steering(self._paths, layout.subcarriers * layout.spacing), []
        for count in self._counts[1]:
            step = _step(layout.num_subcarriers, count)
            at = replace(layout, pilot_spacing=(1, step)).pilot_subcarriers[:, 0]
            _, roots, modes = np.linalg.svd(steering[at], full_matrices=False)
            reach = np.mean(np.abs(steering @ modes.conj().T * roots) ** 2, 0)
            parts.append((len(at), roots**2, reach))
        return _stacked(parts)


def _stacked(parts: list[tuple[int, np.ndarray, np.ndarray]]) -> tuple[np.ndarray, ...]:
    """For each lattice: its pilots, their covariance's eigenvalues, and what each one explains."""
    kept = [(values > 1e-7 * values.max()) for _, values, _ in parts]
    padded = np.zeros((2, len(parts), max(map(np.sum, kept))))
    for index, ((_, *arrays), is_kept) in enumerate(zip(parts, kept, strict=True)):
        padded[:, index, : is_kept.sum()] = np.array(arrays)[:, is_kept]
    return np.array([count for count, *_ in parts]), *padded
