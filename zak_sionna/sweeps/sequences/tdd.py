"""CSIT by reciprocity: the base station predicts the downlink from the uplink's data frames.

Whatever the waveform, a frame shows the gains of a few delay modes at a few instants. One fit of
Doppler shifts takes the latest frames, and gives the paths of the next.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import tensorflow as tf

from zak_sionna.arguments.antennas import Antennas
from zak_sionna.channel.paths import DDPaths
from zak_sionna.channel.realization import PathRealization
from zak_sionna.dd.filters import tap_indices
from zak_sionna.dd.prediction import DopplerFit, Window, to_samples
from zak_sionna.dd.tails import TAIL_ENERGY
from zak_sionna.frames.ofdm.modem import OFDMModem
from zak_sionna.frames.turbo import TURBO_ITERATIONS, Beliefs
from zak_sionna.links.frame_link import FrameLink
from zak_sionna.links.iterative import IterativeLink
from zak_sionna.links.ofdm import OFDMLink
from zak_sionna.links.spread import AFDMLink, MCOTFSLink, ZakOFDMLink
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.tensors import phasor, power, reshape_last
from zak_sionna.sweeps.sequences.direction import Block, grouped, inputs_of
from zak_sionna.sweeps.sequences.modem import Channels, CompiledLink
from zak_sionna.sweeps.sequences.steps import Step

_NUM_SHIFTS = 8
_DOUBT_IF_LOST = 4.0  # a decoder that has failed is surer of its symbols than it should be


class Uplink(NamedTuple):
    """A waveform's uplink, and what its channel estimates show.

    Attributes:
        delay_turn: A path's gain appears turned by this share of its delay times its shift.
        steering: From delays to ``[rows, paths]``, what a path leaves in each row at unit energy.
        samples: From ``h_hat`` with antenna axes to ``[batch, antennas, users, samples, rows]``.
    """

    link: FrameLink
    window: Window
    delay_turn: float
    steering: Callable[[np.ndarray], np.ndarray]
    samples: Callable[[tf.Tensor], tf.Tensor]


def uplink_of(link: FrameLink) -> Uplink:
    config, grid, own = link.frame_config, link.grid, link.frame_config.antennas
    antennas = Antennas(own.num_tx, own.num_users) if own.has_axes else own
    # The source of the statistics and sizes. The uplink's draws are the downlink's.
    source = link.channel_source.changed(antennas=antennas)
    options: Any = {"num_iter": TURBO_ITERATIONS, "precision": link.precision, **antennas.arguments}
    options["transport_block"] = config.transport_block
    if config.modem.is_on_pulse:
        taps = tap_indices(source.half_widths)

        def in_delay(delays: np.ndarray) -> np.ndarray:
            offsets = tf.constant(taps[0] - grid.bandwidth * delays)
            return np.asarray(grid.pulse.ambiguity("delay", offsets, tf.zeros([], tf.float64)))

        uplink = IterativeLink(grid, source, waveform=config.waveform, **options)
        return Uplink(uplink, Window.of(grid), 0.5, in_delay, lambda h: to_samples(grid, h, *taps))

    options |= vars(config.waveform) | {"oversampling": link.oversampling}
    kind = next(x for x in (OFDMLink, ZakOFDMLink, MCOTFSLink, AFDMLink) if isinstance(link, x))
    if kind is OFDMLink:
        options |= vars(config.pilots) | {"transform_precoding": link.transform_precoding}
    uplink = kind(channel=source, **options)
    modem, (nodes, weights) = cast(OFDMModem, config.modem), np.polynomial.legendre.leggauss(3)
    layout, parts = modem.layout, modem.num_parts
    times = layout.times[: layout.num_samples].reshape(layout.num_symbols, -1)[:, layout.prefix :]
    centres = np.stack([x.mean(1) for x in np.array_split(times, parts, 1)], 1).reshape(-1, 1)
    instants = centres + nodes / (2 * layout.spacing * parts)
    mixing = np.kron(np.eye(len(centres)), weights / 2) / math.sqrt(len(centres))
    window = Window(instants.ravel() / grid.duration, mixing)
    frequencies = layout.subcarriers * layout.spacing

    def in_frequency(delays: np.ndarray) -> np.ndarray:
        return np.exp(-2j * np.pi * np.outer(frequencies, delays)) / math.sqrt(len(frequencies))

    size = math.sqrt(len(centres) * layout.num_subcarriers)
    return Uplink(uplink, window, 1.0, in_frequency, lambda h: h / size)


class Predictor:
    """From uplink frames at ``times`` to the downlink's paths at time 0."""

    def __init__(self, uplink: Uplink, times: np.ndarray, width: int, is_short: bool) -> None:
        self._uplink, self._times, self._source = uplink, times, uplink.link.channel_source
        powers, delays = self._source.profile
        modes, strengths, _ = np.linalg.svd(uplink.steering(delays) * powers**0.5, False)
        left_out = np.cumsum(strengths[::-1] ** 2)[::-1]
        self._modes = modes[:, : max(np.sum(left_out > TAIL_ENERGY * left_out[0]), 1)]
        if len(delays) > (count := self._modes.shape[1] + 2):  # so many paths span the same modes
            delays = np.linspace(delays[0], delays[-1], count)
        self._delays = delays
        self._to_gains = np.linalg.pinv(uplink.steering(delays), 1e-4) @ self._modes
        self._observers: dict[CompiledLink, Step] = {}
        self._predict = Step(self._paths, uplink.link, width, is_short)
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

    def _observe(self, modem: CompiledLink, *inputs: tf.Tensor) -> Any:
        """``[batch, users, samples, antennas · modes]``, and their noise ``[batch, users]``."""
        link, no, beliefs = modem.link, inputs[5], Beliefs._make([*inputs[:4], None])
        variance = beliefs.soft_symbols(link.coded_modulation.points())[1]
        h_hat = self._source.antennas.pairs("h_hat", modem.iteration(*inputs).h_hat)
        gains = tf.tensordot(
            self._uplink.samples(h_hat), tf.constant(self._modes.conj(), link.cdtype), 1
        )
        strength = tf.reduce_mean(tf.reduce_sum(power(gains), [3, 4]), 1)
        unknown = tf.reduce_mean(variance, -1)
        disturbance = no[:, None] + tf.reduce_sum(strength * unknown, 1, keepdims=True)
        known = link.frame_energy() - link.num_data_symbols * tf.minimum(unknown, 1)
        gains = tf.transpose(gains, [0, 2, 3, 1, 4])
        return reshape_last(gains, 2, [math.prod(gains.shape[3:])]), disturbance / known

    def _paths(self, gains: tf.Tensor, noise: tf.Tensor) -> Any:
        source, users, duration = self._source, gains.shape[1], self._source.grid.duration
        gains, noise = merge_batch(gains), merge_batch(noise)
        least = tf.reduce_min(noise, 1)
        largest = self._uplink.link.stage_settings()["max_doppler"] * duration
        sizes = self._times / duration, _NUM_SHIFTS, source.doppler_limit * duration
        fit = DopplerFit(self._uplink.window, *sizes, largest, least[:, None] / noise)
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
        gain *= phasor(self._uplink.delay_turn * doppler * delay, gain.dtype)
        paths = gain, delay + 0 * doppler, doppler + 0 * delay
        flat = (reshape_last(x, 2, [_NUM_SHIFTS * delay.shape[0]]) for x in paths)
        return [*(source.antennas.shown(split_batch(x, [users]), 1, 2) for x in flat), *energies]
