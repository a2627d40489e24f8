"""Link adaptation: the MCS that an SINR allows, and the outer loop that corrects it."""

import collections
import functools
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import special
from sionna.phy.mapping import Demapper
from sionna.sys import EESM, PHYAbstraction

from zak_sionna.layers.constellation import standard_constellation
from zak_sionna.sweeps.mcs import MCS, mcs_table

_FIRST_MARGIN_DB, _STEP_DB, _DESCENT_DB = 1.0, 0.4, 0.15
_FOR_FADING_DB = 2.0  # a report says less of the next frame than CSIT does
_NUM_REPORTS, _NUM_QUANTILES = 8, 32
_DOWNLINK, _LONGEST_BLOCK = 1, 8448


@functools.cache
def thresholds_db(table: int, num_symbols: int, target: float) -> np.ndarray:
    """The SNR at which each MCS has the ``target`` BLER in white noise.

    Sionna's tables are 1.8 dB apart and lack the lowest MCSs, so their gap to capacity is smoothed.
    """
    bits, snrs = np.array([mcs.bits for mcs in mcs_table(table)]), np.arange(-5, 25, 0.1)
    sizes = np.minimum(bits * num_symbols, _LONGEST_BLOCK).astype(int)
    index, size, snr = np.broadcast_arrays(np.c_[: len(bits)], sizes[:, None], 10 ** (snrs / 10))
    inputs = tf.constant(index, tf.int32), table, _DOWNLINK, tf.constant(size, tf.int32)
    is_met = np.asarray(_abstraction().get_bler(*inputs, tf.constant(snr))) <= target
    capacity, is_known = 10 * np.log10(2**bits - 1), is_met[:, -1] & ~is_met[:, 0]
    gaps = snrs[is_met.argmax(1)] - capacity
    return capacity + np.polynomial.Polynomial.fit(bits[is_known], gaps[is_known], 2)(bits)


@functools.cache
def _abstraction() -> PHYAbstraction:
    return PHYAbstraction(precision="single")


@functools.cache
def _betas(table: int) -> np.ndarray:
    return np.array(EESM().beta_table["index"][table])


def report_of(no_eff: np.ndarray) -> np.ndarray:
    """Evenly spaced quantiles of the SINR of a frame's symbols."""
    some = ((np.arange(_NUM_QUANTILES) + 0.5) * no_eff.size / _NUM_QUANTILES).astype(int)
    return 1 / np.sort(no_eff, None)[some].astype(float).clip(1e-6, 1e3)


def effective_sinr_db(sinr: np.ndarray, table: int) -> np.ndarray:
    """``[receivers, MCS]``, by the exponential effective SINR mapping (EESM) with Sionna's β."""
    beta = _betas(table)
    means = special.logsumexp(-sinr[:, None] / beta[:, None], -1, 1 / sinr.shape[1])
    return 10 * np.log10(-beta * means)


def equivalent_noise(llr: np.ndarray, num_bits_per_symbol: int) -> np.ndarray:
    """For each row, the variance of the white noise in which exact LLRs would be as uncertain."""
    entropies, noises = _entropies(num_bits_per_symbol)
    return np.exp(np.interp(np.log(_entropy(llr)), np.log(entropies), np.log(noises)))


def _entropy(llr: np.ndarray) -> np.ndarray:
    doubt = special.expit(-np.abs(llr, dtype=float))
    return np.mean(special.entr(doubt) + special.entr(1 - doubt), -1) + 1e-300


@functools.cache
def _entropies(num_bits_per_symbol: int) -> tuple[np.ndarray, np.ndarray]:
    rng, noises = np.random.default_rng(0), 10 ** (np.arange(-30, 15, 1.5)[:, None] / 10)
    demapper = Demapper("app", *standard_constellation(num_bits_per_symbol), precision="double")
    noise = rng.normal(size=(1024, 2)) @ [1, 1j] * np.sqrt(noises / 2)
    llr = demapper(
        tf.constant(rng.choice(demapper.constellation(), 1024) + noise), tf.constant(noises)
    )
    return _entropy(np.asarray(llr)), noises[:, 0]


class Adaptation:
    """Chooses among ``offer`` for each of ``count`` receivers."""

    def __init__(self, offer: list[MCS], num_symbols: int, target: float, count: int) -> None:
        self.offer, self._target, self._offset_db = offer, target, np.full(count, _FIRST_MARGIN_DB)
        self._indices = [mcs.index for mcs in offer]
        self._needed_db = thresholds_db(offer[0].table, num_symbols, target)[self._indices]
        self._reports: collections.deque[np.ndarray] = collections.deque(maxlen=_NUM_REPORTS)
        self._has_failed = np.zeros(count, bool)

    def select(self, predicted: np.ndarray | None) -> list[MCS]:
        """From the reports that the transmitter foresees, or else from the mean of the latest."""
        if predicted is not None:
            sinr_db = self._effective(predicted)
        elif self._reports:
            sinr_db = np.mean(self._reports, 0) - _FOR_FADING_DB
        else:
            return [self.offer[0]] * len(self._offset_db)
        is_allowed = sinr_db - self._offset_db[:, None] >= self._needed_db
        return [self.offer[place] for place in np.max(is_allowed * np.arange(len(self.offer)), 1)]

    def hear(self, report: np.ndarray, index: np.ndarray, is_first: np.ndarray, ack: Any) -> None:
        """One frame's feedback. The steps up and down balance at the target BLER."""
        if len(report):  # a transmitter with CSIT asks for none
            self._reports.append(self._effective(report))
        # At the table's ends a step would change nothing, and they would pile up.
        counts = is_first & (index != np.where(ack, self._indices[-1], self._indices[0]))
        # Until its first failure a receiver is likely far too cautious, so it descends faster.
        # By then it has gone too far, and it starts again from the first margin above that point.
        up = np.where(self._has_failed, _STEP_DB, _FIRST_MARGIN_DB)
        self._has_failed |= is_first & ~ack
        down = np.where(self._has_failed, _STEP_DB * self._target / (1 - self._target), _DESCENT_DB)
        self._offset_db += counts * np.where(ack, -down, up)

    def _effective(self, reports: np.ndarray) -> np.ndarray:
        return effective_sinr_db(reports, self.offer[0].table)[:, self._indices]
