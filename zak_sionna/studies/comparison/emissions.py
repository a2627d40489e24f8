"""What a transmitter sends beside its bits: ACLR, EVM and PAPR, and the back-off that they need."""

import bisect
import functools
import math

import numpy as np
import tensorflow as tf
from scipy import fft, signal

from zak_sionna.channel.propagation import Propagation
from zak_sionna.channel.time_domain import mirrored
from zak_sionna.dd.grid import DDGrid
from zak_sionna.layers.impairments.amplifiers import RappAmplifier
from zak_sionna.layers.internals import call_scope
from zak_sionna.links.frame_link import FrameLink
from zak_sionna.numerics.randomness import borrowed_generators
from zak_sionna.numerics.signal_quality import evm, papr_db
from zak_sionna.numerics.tensors import power
from zak_sionna.studies.comparison.terms import guard_of

MOST_EVM = {1: 0.175, 2: 0.175, 4: 0.125, 6: 0.08, 8: 0.035}  # 3GPP's, by the bits of a symbol
FLOOR_DB = -100.0
_MOST_FRAMES, _FEWEST_FRAMES, _CARRIERS = 128, 8, 2**16
_MOST_BACKOFF_DB = 40


def aclr_db(grid: DDGrid, frequencies: np.ndarray, density: np.ndarray) -> float:
    """As 3GPP measures it: over the transmission bandwidth, one occupied bandwidth away."""
    spacing = grid.occupied_bandwidth
    width = spacing / (1 + guard_of(grid))
    own, *others = (
        density[2 * np.abs(frequencies - centre) < width].sum() for centre in (0, -spacing, spacing)
    )
    return -10 * math.log10(max(max(others) / own, 10 ** (FLOOR_DB / 10)))


class Emissions:
    """Of some frames that a link sends at this total SNR, in the channel that ``grid`` occupies."""

    def __init__(self, link: FrameLink, grid: DDGrid, total_snr_db: float) -> None:
        self._grid, self._link, self._modem = grid, link, link.frame_config.modem
        source = link.channel_source
        count = _CARRIERS // (link.grid.num_carriers * source.antennas.num_tx)
        count = min(max(count, _FEWEST_FRAMES), _MOST_FRAMES)
        with borrowed_generators(), call_scope(link, training=False):
            self._settings = settings = link.stage_settings()
            shape = count * source.antennas.num_streams, link.num_data_symbols
            symbols = tf.constant(np.random.default_rng(0).choice(settings["points"], shape))
            known = Propagation(source, source.draw(count, settings["max_doppler"]))
            no = tf.reshape(link.total_snr_db_to_no(total_snr_db), [1])
            self._samples = link.tx.modulate(symbols, known, no, settings).unshaped
        self._x = self._modem.shape(self._samples)

    def least_backoff_db(self, least_aclr_db: float) -> float:
        """Of a Rapp amplifier, to a tenth of a decibel."""
        amplifier = RappAmplifier(0.0, precision=self._link.precision)
        most_evm = MOST_EVM[self._link.num_bits_per_symbol]

        def meets(tenths: int) -> bool:
            amplifier.backoff_db = tenths / 10
            y = amplifier(self._x, nominal_power=self._link.nominal_power())
            return self._aclr_db(y) >= least_aclr_db and self._evm(y) <= most_evm

        tenths = range(10 * _MOST_BACKOFF_DB)
        if (found := bisect.bisect_left(tenths, True, key=meets)) == len(tenths):
            raise ValueError(
                f"No back-off gives an ACLR of {least_aclr_db:g} dB and an EVM of {most_evm:.1%}: "
                "lower aclr_db."
            )
        return found / 10

    def columns(self) -> dict[str, float]:
        """After the link's own amplifier, but for the PAPR, and without any preamble."""
        with borrowed_generators(), call_scope(self._link, training=False):
            y = self._link.propagation.impair_sent(self._x, self._settings)[0]
        energies = tf.reduce_sum(power(self._x), -1)
        ratios_db = np.ravel(papr_db(self._x, energies / self._modem.period))
        return {
            "aclr_db": round(self._aclr_db(y), 1),
            "evm": round(self._evm(y), 3),
            "papr_db": round(float(np.median(ratios_db)), 1),
            "leakage_db": self._leakage_db(),
        }

    def _aclr_db(self, y: tf.Tensor) -> float:
        """Of frames that follow each other."""
        stream = np.concatenate([y, mirrored(y)], -1).reshape(-1, 2 * y.shape[-1])
        frequencies = fft.fftfreq(stream.shape[1], 1 / self._modem.rate) - self._modem.centre
        return aclr_db(self._grid, frequencies, np.sum(np.abs(fft.fft(stream)) ** 2, 0, float))

    def _evm(self, y: tf.Tensor) -> float:
        found = np.asarray(self._modem.carriers(self._modem.match(y)), complex)
        gain = np.vdot(self._sent, found) / np.vdot(self._sent, self._sent)
        return float(evm(found / gain, self._sent))

    @functools.cached_property
    def _sent(self) -> np.ndarray:
        """A pulse that is not orthonormal is the receiver's concern, and a filter is not."""
        modem, samples = self._modem, self._samples
        if modem.is_on_pulse:
            samples = modem.match(self._x)
        return np.asarray(modem.carriers(samples), complex)

    def _leakage_db(self) -> float:
        """What the frames before and after bring into a frame, through the channel's delays."""
        modem, (powers, delays) = self._modem, self._link.channel_source.profile
        x = np.reshape(self._x, (-1, size := self._x.shape[-1]))
        period = math.ceil(modem.period - 1e-6)
        gains = np.bincount(np.round(np.maximum(delays, 0) * modem.rate).astype(int), powers)
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random((len(x), len(gains))))
        received = signal.fftconvolve(x, np.sqrt(gains) * phases, axes=-1)
        padded = tf.constant(np.pad(received, ((0, 0), (period, period))), self._link.cdtype)
        after, own, before = (
            np.sum(np.abs(modem.carriers(modem.match(padded[:, at : at + size]))) ** 2)
            for at in period * np.arange(3)
        )
        return round(10 * math.log10(max((before + after) / own, 10 ** (FLOOR_DB / 10))), 1)
