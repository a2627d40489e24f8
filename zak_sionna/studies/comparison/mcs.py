"""The 5G modulation and coding schemes (MCS), and BLER prediction from mutual information.

A frame's mutual information is mapped to an effective SNR, at which an AWGN channel has the same.
The frame should then decode with any MCS whose threshold lies below that. The predictions only say
which links are worth compiling.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special
from sionna.phy.mapping import pam
from sionna.phy.nr.utils import decode_mcs_index

from zak_sionna.links.codes.blocks import MIN_RATE

_SNRS_DB = np.arange(-15.0, 36.0, 0.25)
# What the decoder needs of a coded bit beyond a rate of 1/2, and the width of its waterfall.
_MARGIN, _WATERFALL_DB = 0.08, 0.5
_TABLE_SIZES = {1: 29, 2: 28}


@dataclass(frozen=True)
class MCS:
    """A row of table 1 or 2 of TS 38.214 for the PDSCH."""

    table: int
    index: int
    num_bits_per_symbol: int
    coderate: float

    def __str__(self) -> str:
        return f"{2**self.num_bits_per_symbol}-QAM, rate {round(1024 * self.coderate, 1):g}/1024"

    @property
    def bits(self) -> float:
        return self.num_bits_per_symbol * self.coderate

    @functools.cached_property
    def threshold_db(self) -> float:
        needed = self.coderate + _MARGIN * 2 * np.sqrt(self.coderate * (1 - self.coderate))
        return float(effective_snr_db(self.num_bits_per_symbol, np.array(needed)))


@functools.cache
def mcs_table() -> list[MCS]:
    """Every MCS whose rate Sionna's encoder takes, sorted by information bits per symbol."""
    found: dict[tuple[int, float], MCS] = {}
    for table, size in _TABLE_SIZES.items():
        orders, rates = decode_mcs_index(np.arange(size, dtype=np.int32), table, is_pusch=False)
        for index, pair in enumerate(zip(map(int, orders), map(float, rates), strict=True)):
            if pair[1] >= MIN_RATE:
                found.setdefault(pair, MCS(table, index, *pair))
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
