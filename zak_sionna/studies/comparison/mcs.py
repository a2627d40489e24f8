"""BLER prediction from mutual information, for each modulation and coding scheme (MCS).

A frame's mutual information is mapped to an effective SNR, at which an AWGN channel has the same.
The frame should then decode with any MCS whose threshold lies below that. The predictions only say
which links are worth compiling.
"""

import functools

import numpy as np
from scipy import optimize, special
from sionna.phy.mapping import pam

from zak_sionna.sweeps.mcs import MCS, mcs_table

_SNRS_DB = np.arange(-15.0, 36.0, 0.25)
# What the decoder needs of a coded bit beyond a rate of 1/2, and the width of its waterfall.
_MARGIN, _WATERFALL_DB = 0.08, 0.5
_LEAST_RATE = 1 / 5


@functools.cache
def threshold_db(mcs: MCS) -> float:
    needed = mcs.coderate + _MARGIN * 2 * np.sqrt(mcs.coderate * (1 - mcs.coderate))
    return float(effective_snr_db(mcs.num_bits_per_symbol, np.array(needed)))


@functools.cache
def offered_mcs() -> list[MCS]:
    """Every MCS of both tables that repeats no bits, sorted by information bits per symbol."""
    found: dict[tuple[int, float], MCS] = {}
    for mcs in (*mcs_table(1), *mcs_table(2)):
        if mcs.coderate >= _LEAST_RATE:
            found.setdefault((mcs.num_bits_per_symbol, mcs.coderate), mcs)
    return sorted(found.values(), key=lambda mcs: mcs.bits)


@functools.cache
def _information(num_bits_per_symbol: int) -> np.ndarray:
    """The mutual information per bit of QAM in AWGN, at ``_SNRS_DB``. One axis stands for both."""
    count = num_bits_per_symbol // 2
    levels = pam(count).real / 2**0.5
    labels = np.arange(2**count)[:, None] >> np.arange(count) & 1
    nodes, weights = np.polynomial.hermite.hermgauss(48)
    distances = 10 ** (_SNRS_DB / 20)[:, None, None, None] * (levels[:, None] - levels)
    logits = -((distances + nodes[:, None, None]) ** 2)  # [SNRs, noise, sent, presumed]
    alike = labels[:, None] == labels
    right = special.logsumexp(logits[..., None], 3, alike)
    missing = (special.logsumexp(logits, 3)[..., None] - right).mean((2, 3)) / np.log(2)
    return 1 - missing @ weights / weights.sum()


def effective_snr_db(num_bits_per_symbol: int, information: np.ndarray) -> np.ndarray:
    """Where the mutual information saturates, the SNR cannot be told and is underestimated."""
    return np.interp(np.minimum(information, 0.999), _information(num_bits_per_symbol), _SNRS_DB)


def predicted_bler(snrs_db: np.ndarray, threshold_db: float) -> float:
    """The BLER of frames with these effective SNRs."""
    return float(special.ndtr((threshold_db - snrs_db) / _WATERFALL_DB).mean())


def correction_db(snrs_db: np.ndarray, threshold_db: float, errors: int) -> float:
    """The least shift of a threshold for the predicted BLER to match the decoder's errors."""
    expected = predicted_bler(snrs_db, threshold_db) * snrs_db.size
    matched = float(np.clip(expected, errors - 0.5, errors + 0.5))
    if matched == expected:
        return 0.0

    def excess(shift_db: float) -> float:
        return predicted_bler(snrs_db, threshold_db + shift_db) * snrs_db.size - matched

    return float(optimize.brentq(excess, -99, 99))
