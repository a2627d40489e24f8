"""CSIT by reciprocity: the base station predicts the downlink from the uplink's data frames.

Whatever the waveform, a frame shows the gains of a few delay modes at a few instants. One fit of
Doppler shifts takes the latest frames, and gives the paths of the next.
"""

import abc
import math
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.channel.paths import DDPaths
from zak_sionna.channel.realization import PathRealization
from zak_sionna.dd.filters import tap_indices
from zak_sionna.dd.prediction import DopplerFit, Window, to_samples
from zak_sionna.dd.tails import TAIL_ENERGY
from zak_sionna.links.base import Link
from zak_sionna.links.iterative import IterativeLink
from zak_sionna.links.ofdm.estimation import OFDMPrior
from zak_sionna.links.ofdm.ici import SoftGrid
from zak_sionna.links.ofdm.link import OFDMLink
from zak_sionna.links.ofdm.receivers import DataAidedEstimator
from zak_sionna.links.ofdm.waveform import OFDMWaveform
from zak_sionna.links.parts import parts_of
from zak_sionna.links.turbo import Beliefs
from zak_sionna.links.zak import ZakLink
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.tensors import phasor, power, reshape_last
from zak_sionna.sweeps.sequences.direction import Block, grouped, inputs_of
from zak_sionna.sweeps.sequences.modem import Channels, Modem
from zak_sionna.sweeps.sequences.steps import Step

_NUM_SHIFTS, _TURBO_ITERATIONS = 8, 4
_DOUBT_IF_LOST = 4.0  # a decoder that has failed is surer of its symbols than it should be
_OF_AN_OFDM_FRAME = (
    *("subcarrier_spacing", "pilot_spacing", "cyclic_prefix", "guard_band", "interleave"),
    *("pilot_boost_db", "oversampling", "window_length", "stopband_attenuation_db"),
)


class Sounding(abc.ABC):
    """A waveform's uplink, and what its frames show of the channel.

    Attributes:
        delay_turn: A path's gain appears turned by this share of its delay times its shift.
    """

    uplink: Any
    window: Window
    delay_turn: float

    @abc.abstractmethod
    def steering(self, delays: np.ndarray) -> np.ndarray:
        """``[rows, paths]``: what a path of unit gain leaves in each row, with unit energy."""

    @abc.abstractmethod
    def samples(self, link: Any, y: tf.Tensor, no: tf.Tensor, mean: Any, variance: Any) -> Any:
        """``[batch, antennas, users, samples, rows]``, from symbols ``[batch, users, n]``."""


class ZakSounding(Sounding):
    delay_turn = 0.5

    def __init__(self, link: ZakLink) -> None:
        source = parts_of(link).channel.reversed()
        options: Any = {"precision": link.precision, **source.antennas.arguments}
        self.uplink = IterativeLink(link.grid, source, num_iter=_TURBO_ITERATIONS, **options)
        self.window, self._taps = Window.of(link.grid), tap_indices(source.half_widths)

    def steering(self, delays: np.ndarray) -> np.ndarray:
        grid = self.uplink.grid
        offsets = tf.constant(self._taps[0] - grid.bandwidth * delays)
        return np.asarray(grid.pulse.ambiguity("delay", offsets, tf.zeros([], tf.float64)))

    def samples(self, link: Any, y: tf.Tensor, no: tf.Tensor, mean: Any, variance: Any) -> Any:
        antennas = parts_of(link).antennas
        h = parts_of(link).estimator(y, no, [antennas.shown(x, 1) for x in (mean, variance)])[0]
        return to_samples(link.grid, antennas.pairs("h", h), *self._taps)


class OFDMSounding(Sounding):
    delay_turn = 1.0

    def __init__(self, link: OFDMLink) -> None:
        source, self._layout = parts_of(link).channel.reversed(), parts_of(link).waveform.layout
        options = {name: getattr(link, name) for name in _OF_AN_OFDM_FRAME if hasattr(link, name)}
        options |= {"precision": link.precision, **source.antennas.arguments}
        self.uplink = OFDMLink(link.grid, source, num_iter=_TURBO_ITERATIONS, **options)
        layout, (nodes, weights) = self._layout, np.polynomial.legendre.leggauss(3)
        times = layout.times[: layout.num_samples].reshape(layout.num_symbols, -1)
        instants = times[:, layout.prefix :].mean(1)[:, None] + nodes / (2 * layout.spacing)
        mixing = np.kron(np.eye(layout.num_symbols), weights / 2) / math.sqrt(layout.num_symbols)
        self.window = Window(instants.ravel() / link.grid.duration, mixing)

    def steering(self, delays: np.ndarray) -> np.ndarray:
        frequencies = self._layout.subcarriers * self._layout.spacing
        return np.exp(-2j * np.pi * np.outer(frequencies, delays)) / math.sqrt(len(frequencies))

    def samples(self, link: Any, y: tf.Tensor, no: tf.Tensor, mean: Any, variance: Any) -> Any:
        layout = parts_of(link).waveform.layout
        estimator = DataAidedEstimator(OFDMPrior(layout, parts_of(link).channel)).for_batch(None)
        gains = estimator(layout.used(y[:, 0]), no, SoftGrid.of(layout, mean, variance))[0][0]
        return gains / math.sqrt(layout.num_symbols * layout.num_subcarriers)


def sounding_for(link: Link) -> type[Any] | None:
    if isinstance(link, ZakLink):
        return ZakSounding
    return OFDMSounding if type(parts_of(link).waveform) is OFDMWaveform else None


class Predictor:
    """From uplink frames at ``times`` to the downlink's paths at time 0."""

    def __init__(self, sounding: Sounding, times: np.ndarray, width: int, is_short: bool) -> None:
        self._sounding, self._times, self._source = (
            sounding,
            times,
            parts_of(sounding.uplink).channel,
        )
        powers, delays = self._source.profile
        modes, strengths, _ = np.linalg.svd(sounding.steering(delays) * powers**0.5, False)
        left_out = np.cumsum(strengths[::-1] ** 2)[::-1]
        self._modes = modes[:, : max(np.sum(left_out > TAIL_ENERGY * left_out[0]), 1)]
        if len(delays) > (count := self._modes.shape[1] + 2):  # so many paths span the same modes
            delays = np.linspace(delays[0], delays[-1], count)
        self._delays = delays
        self._to_gains = np.linalg.pinv(sounding.steering(delays), 1e-4) @ self._modes
        self._observers: dict[Modem, Step] = {}
        self._predict = Step(self._paths, sounding.uplink, width, is_short)
        self._history: list[list[np.ndarray]] = []
        self._mismatch = 0.0

    def start(self, reciprocity_error: float) -> None:
        """The part of the gain errors that all antennas share is measured by the user's pilot."""
        self._mismatch = reciprocity_error**2 * (1 - 1 / self._source.antennas.num_rx)
        self._history.clear()

    def __call__(self, blocks: list[Block]) -> Channels:
        """Take in the latest uplink frame."""
        seen = {}
        for modem, group in grouped(blocks, lambda block: block.format.modem):
            if modem not in self._observers:
                self._observers[modem] = modem.step(lambda *x, own=modem: self._observe(own, *x))
            for block, gains, noise in zip(
                group, *self._observers[modem](*inputs_of(group)), strict=True
            ):
                seen[id(block)] = gains, noise * (1 if block.ack else _DOUBT_IF_LOST)
        gains, noise = map(np.array, zip(*(seen[id(block)] for block in blocks), strict=True))
        nothing = [[0 * gains, noise + np.inf]] * len(self._times)
        self._history = [*(self._history or nothing)[1:], [gains, noise]]
        history = (np.stack(x, 2) for x in zip(*self._history, strict=True))
        *paths, error, gain = self._predict(*history)
        error = error + self._mismatch * gain
        source = self._source
        bounds = source.model.max_delay, source.model.max_doppler
        return Channels(paths, PathRealization(source.grid, DDPaths(0, 0, 0), bounds=bounds), error)

    def _observe(self, modem: Modem, *inputs: tf.Tensor) -> Any:
        """``[batch, users, samples, antennas · modes]``, and their noise ``[batch, users]``."""
        (x_hat, no_eff, extrinsic), (y, no), link = inputs[:3], inputs[3:], modem.link
        beliefs = Beliefs(x_hat, no_eff, extrinsic, no < 0)
        mean, variance = beliefs.soft_symbols(parts_of(link).mapping.points())
        samples = self._sounding.samples(link, y, no, mean, variance)
        gains = tf.tensordot(samples, tf.constant(self._modes.conj(), y.dtype), 1)
        strength = tf.reduce_mean(tf.reduce_sum(power(gains), [3, 4]), 1)
        unknown = tf.reduce_mean(variance, -1)
        disturbance = no[:, None] + tf.reduce_sum(strength * unknown, 1, keepdims=True)
        known = link.frame_energy() - link.num_data_symbols * tf.minimum(unknown, 1)
        gains = tf.transpose(gains, [0, 2, 3, 1, 4])
        return reshape_last(gains, 2, [math.prod(gains.shape[3:])]), disturbance / known

    def _paths(self, gains: tf.Tensor, noise: tf.Tensor) -> Any:
        source, users, duration = self._source, gains.shape[1], self._source.grid.duration
        gains, noise = merge_batch(gains), merge_batch(noise)
        least, largest = tf.reduce_min(noise, 1), source.current_doppler() * duration
        sizes = self._times / duration, _NUM_SHIFTS, source.doppler_limit * duration
        fit = DopplerFit(self._sounding.window, *sizes, largest, least[:, None] / noise)
        shifts, weights = fit(gains, least)
        ahead = fit.atoms(shifts, tf.ones_like(shifts), np.zeros(1))[0] @ weights
        # The antennas share the power of all users, as in ``with_csit_error``.
        energies = [
            tf.reduce_sum(split_batch(x, [users]), 1) / source.antennas.num_rx
            for x in (fit.error(gains, least, shifts, weights), tf.reduce_sum(power(ahead), [1, 2]))
        ]
        weights = reshape_last(weights, 1, [source.antennas.num_rx, self._modes.shape[1]])
        gain = tf.einsum("bjam,pm->bajp", weights, tf.constant(self._to_gains, gains.dtype))
        doppler = tf.clip_by_value(shifts / duration, -source.doppler_limit, source.doppler_limit)
        doppler, delay = doppler[:, None, :, None], tf.constant(self._delays, shifts.dtype)
        gain *= phasor(self._sounding.delay_turn * doppler * delay, gain.dtype)
        paths = gain, delay + 0 * doppler, doppler + 0 * delay
        flat = (reshape_last(x, 2, [_NUM_SHIFTS * delay.shape[0]]) for x in paths)
        return [*(source.antennas.shown(split_batch(x, [users]), 1, 2) for x in flat), *energies]
