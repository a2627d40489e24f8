"""What a channel's fading allows: its capacity, and each MCS's BLER at a mean SINR.

A frame should decode with any modulation and coding scheme (MCS) whose code rate lies a margin
below the mean mutual information of its bits.
"""

import functools

import numpy as np
from scipy import special
from sionna.phy.mapping import pam

from zak_sionna.numerics.randomness import borrowed_generators
from zak_sionna.studies.setup import Setup
from zak_sionna.sweeps.mcs import MCS, mcs_table

_SNRS_DB, _SINRS_DB = np.arange(-25.0, 36.0, 0.25), np.arange(-20.0, 61.0)
# What the decoder needs of a coded bit beyond a rate of 1/2, and the width of its waterfall.
_MARGIN, _WATERFALL_DB = 0.08, 0.5
_TIMES, _FREQUENCIES, _AT_A_TIME = 16, 32, 128
_FRAMES_FOR_BLER, _FRAMES_FOR_CAPACITY = 256, 8192


@functools.cache
def offered_mcs() -> list[MCS]:
    """NR's table 1, and the 256-QAM of table 2 beyond it. Each carries more than the last."""
    offer: list[MCS] = []
    for mcs in (*mcs_table(1), *mcs_table(2)):
        if not offer or mcs.bits > 1.015 * offer[-1].bits:
            offer.append(mcs)
    return offer


def needed_information(mcs: MCS) -> float:
    return float(mcs.coderate + _MARGIN * 2 * np.sqrt(mcs.coderate * (1 - mcs.coderate)))


def information(num_bits_per_symbol: int, snr_db: np.ndarray) -> np.ndarray:
    """The mutual information per bit of QAM in AWGN."""
    return np.interp(snr_db, _SNRS_DB, _information(num_bits_per_symbol))


@functools.cache
def _information(num_bits_per_symbol: int) -> np.ndarray:
    """One axis stands for both."""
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


class Outage:
    """Each offered MCS's BLER against the mean SINR, for a receiver that loses nothing."""

    def __init__(self, setup: Setup) -> None:
        gains = eigenvalues(setup, _FRAMES_FOR_BLER)[:, ::2, ::2]
        gains_db = 10 * np.log10(gains / gains.shape[-1] + 1e-12).mean(-1).reshape(len(gains), -1)
        curves = {
            bits: np.stack([information(bits, gains_db + x).mean(1) for x in _SINRS_DB], 1)
            for bits in {mcs.num_bits_per_symbol for mcs in offered_mcs()}
        }
        needed_db = [
            [np.interp(needed_information(m), x, _SINRS_DB) for x in curves[m.num_bits_per_symbol]]
            for m in offered_mcs()
        ]
        self._sinrs_db = np.arange(_SINRS_DB[0], _SINRS_DB[-1], 0.2)
        margins_db = np.array(needed_db)[..., None] - self._sinrs_db
        self._blers = special.ndtr(margins_db / _WATERFALL_DB).mean(1)  # [MCS, SINR]
        self._carried = np.c_[[mcs.bits for mcs in offered_mcs()]] * (1 - self._blers)

    def bits(self, sinr_db: np.ndarray) -> np.ndarray:
        """What a symbol delivers with the best MCS. Of two hopeless SINRs, the higher gets more."""
        return np.interp(
            sinr_db, self._sinrs_db, self._carried.max(0) + 1e-9 * (self._sinrs_db + 99)
        )

    def best(self, sinr_db: float) -> int:
        """The best MCS's place in the offer."""
        return int(self._carried[:, np.abs(self._sinrs_db - sinr_db).argmin()].argmax())

    def highest_within(self, most: float, place: int, bler: float) -> int:
        """The highest MCS with a BLER of at ``most``, if that at ``place`` has this ``bler``."""
        at = np.abs(self._blers[place] - bler).argmin()
        return int(np.flatnonzero(self._blers[:, at] <= most).max(initial=0))


def eigenvalues(setup: Setup, frames: int) -> np.ndarray:
    """The channel's power gains, ``[frames, times, frequencies, streams]``."""
    grid, source = setup.grid, setup.source
    size, shape = _AT_A_TIME, source.antennas.shape
    times = grid.occupied_duration * ((np.arange(_TIMES) + 0.5) / _TIMES - 0.5)
    frequencies = grid.occupied_bandwidth * ((np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES - 0.5)
    found = []
    with borrowed_generators():
        for _ in range(-(-frames // size)):
            a, tau = map(np.asarray, source.draw(size).impulse_response(times))
            steering = np.exp(-2j * np.pi * tau[..., None] * frequencies).astype(a.dtype)
            h = (np.swapaxes(a, -1, -2) @ steering).reshape(size, *shape, _TIMES, _FREQUENCIES)
            h = np.moveaxis(h, (1, 2), (-2, -1))
            if min(shape) == 1:
                found.append(np.sum(np.abs(h) ** 2, (-2, -1))[..., None])
            else:
                found.append(np.linalg.svd(h, compute_uv=False) ** 2)
    return np.concatenate(found)


def capacities(setup: Setup, snr_db: float) -> dict[bool, tuple[float, float]]:
    """Without and with CSIT: the ergodic capacity, and the most that one rate delivers.

    With CSIT each frame's power is water-filled, and the users of a downlink cooperate.
    """
    gains = eigenvalues(setup, _FRAMES_FOR_CAPACITY)
    streams, snr = gains.shape[-1], 10 ** (snr_db / 10)
    gains = -np.sort(-gains.reshape(len(gains), -1).astype(float)) + 1e-30
    count = np.arange(1, gains.shape[1] + 1)
    level = np.min((snr * count[-1] / streams + np.cumsum(1 / gains, 1)) / count, 1, keepdims=True)
    ratios = {
        False: 1 + gains * snr / setup.antennas.num_tx,
        True: np.maximum(gains * level, 1),
    }
    found = {}
    for has_csit, ratio in ratios.items():
        rates = np.sort(streams * np.log2(ratio).mean(1))
        delivered = rates * (1 - np.arange(len(rates)) / len(rates))
        found[has_csit] = round(float(rates.mean()), 3), round(float(delivered.max()), 3)
    return found
