"""How strong a pilot may be before it raises the peak of the waveform.

One carrier is a train of N pulses, so a point pilot has M times its mean power at their peaks. The
data are taken as Gaussian, with the share of each delay row that they fill as their variance.
"""

import functools
import math

import numpy as np
from scipy import optimize, stats

from zak_sionna.dd.pilots import MAX_PDR_DB, Pilots

# A band-limited Gaussian signal peaks as would this many independent samples in each Nyquist one.
_PEAKS_PER_SAMPLE = 2.8
_LOW_PAPR_DB, _SETS_THE_PEAK_DB = 0.75, 3.0
_PDRS_DB = np.arange(-60.0, 21.0)


def low_papr_pdr_db(pilots: Pilots) -> float:
    return _highest_pdr_db(pilots, _LOW_PAPR_DB)


def sets_the_peak(pilots: Pilots, pdr_db: float) -> bool:
    return pdr_db > _highest_pdr_db(pilots, _SETS_THE_PEAK_DB)


@functools.lru_cache(maxsize=64)
def _highest_pdr_db(pilots: Pilots, rise_db: float) -> float:
    """The most whole decibels at which the median PAPR lies only so far above the data's."""
    powers = np.abs(np.fft.ifft(pilots.pilot, norm="ortho")) ** 2 * pilots.num_data_symbols
    variances = np.broadcast_to(pilots.data_mask.mean(1, keepdims=True), powers.shape)
    samples = np.stack([powers.ravel(), np.maximum(variances.ravel(), 1e-3)]).round(6)
    (pilot, data), counts = np.unique(samples, axis=1, return_counts=True)

    def excess(peak: float, pdr: float) -> float:
        """The peaks that are expected above this one, less those that make it the median."""
        chances = stats.ncx2.sf(2 * peak / data, 2, 2 * pdr * pilot / data + 1e-12)
        return float(_PEAKS_PER_SAMPLE * counts @ chances - math.log(2))

    allowed = optimize.brentq(excess, 1e-6, 100, (0.0,)) * 10 ** (rise_db / 10)
    for pdr_db, pdr in zip(_PDRS_DB, 10 ** (_PDRS_DB / 10), strict=True):
        if excess(allowed * (1 + pdr), pdr) > 0:
            return float(pdr_db - 1)
    return MAX_PDR_DB
