"""The delays, the mean gain and the Doppler shift of a Sionna model, from trial draws."""

import math
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import signal
from sionna.phy.channel import CIRDataset

from zak_sionna.channel.bridge.calls import Caller, Draw
from zak_sionna.channel.bridge.stated import dataset_entries, stated_doppler, topology
from zak_sionna.channel.cir import antennas_in
from zak_sionna.channel.model import DelayProfile
from zak_sionna.numerics.randomness import borrowed_generators

MAX_ENTRIES = 10_000
_FRAMES = 512
# Enough to know a mean gain to 0.1 dB, and that of a single drop to about 0.5 dB.
_FRAMES_TO_NORMALIZE, _DRAWS_OF_A_DROP = 4096, 64
# A bound on random values lies this far above the largest one seen.
_DELAY_MARGIN, _DOPPLER_MARGIN = 1.2, 1.05
_SPECTRUM_FRAMES, _SPECTRUM_STEPS = 128, 256
_HIGHEST_RATE, _LOWEST_RATE = 4e6, 1e-3


@dataclass(frozen=True)
class Survey:
    """The statistics of a model, measured on trial draws.

    Attributes:
        profile: The mean power at each delay, after ``scale``.
        max_delay: A bound on the delays.
        fixed_delays: Whether every frame has the same ones.
        scale: The factor on the gains, ``[drops, num_rx, 1, num_tx, 1]``, or one for all.
        antennas: The receive and the transmit antennas of all devices.
    """

    profile: DelayProfile
    max_delay: float
    fixed_delays: bool
    scale: np.ndarray
    antennas: tuple[int, int]

    @classmethod
    def of(cls, caller: Caller, normalize: bool) -> "Survey":
        powers, delays, complete = _trial_paths(caller, normalize)
        gain = powers.sum(-1).mean((0, 3, 5))[:, :, None, :, None]
        if not (np.isfinite(powers).all() and np.isfinite(delays).all()) or (
            normalize and not gain.all()
        ):
            raise ValueError(
                f"model={type(caller.model).__name__} gave NaN, infinity or no energy in trial "
                "draws: check its settings."
            )
        scale = gain**-0.5 if normalize else np.ones(1)
        fixed = bool(np.all(delays == delays[0, 0]))
        latest = max(float(delays.max()), 0.0) * (1 if fixed or complete else _DELAY_MARGIN)
        profile = DelayProfile.of(powers * scale[..., None] ** 2, delays, powers[..., 0].size)
        return cls(profile, latest, fixed, scale, antennas_in(powers.shape[1:]))


class Surveyed:
    """A model with its survey, kept up to date as the user gives it new drops."""

    def __init__(self, model: Any, normalize: bool) -> None:
        with borrowed_generators():
            self.caller, self._normalize = Caller.of(model), normalize
        self._take_survey()

    def max_doppler(self) -> float:
        if (stated := stated_doppler(self.caller.model)) is not None:
            return stated
        with borrowed_generators():
            return _measured_doppler(self.caller)

    def frames(self, count: Any, num_steps: int, rate: Any, dtype: tf.DType) -> Draw:
        same_drops = all(map(operator.is_, self._topology, topology(self.caller.model)))
        if self._normalize and not same_drops:
            self._take_survey()
        return self.caller.frames(count, num_steps, rate, dtype, self.survey.scale)

    def _take_survey(self) -> None:
        self._topology = topology(self.caller.model)
        if any(map(tf.is_symbolic_tensor, self._topology)):
            raise ValueError(
                "The model's topology was set inside a compiled function, so its drops cannot be "
                "measured: call set_topology outside it."
            )
        with tf.init_scope(), borrowed_generators():
            self.survey = Survey.of(self.caller, self._normalize)


def _trial_paths(caller: Caller, normalize: bool) -> tuple[np.ndarray, np.ndarray, bool]:
    """Powers and delays as ``[draws, drops, ...]``, and whether the model has no others."""
    if isinstance(caller.model, CIRDataset):
        entries = [
            (np.mean(np.abs(a) ** 2, -1, float), tau)
            for a, tau in dataset_entries(caller.model, MAX_ENTRIES + 1)
        ]
        powers, delays = (np.array(part)[:, None] for part in zip(*entries, strict=True))
        delays = delays if delays.ndim == powers.ndim else delays[:, :, :, None, :, None]
        return powers, np.where(powers > 0, delays, 0), len(entries) <= MAX_ENTRIES
    count = _FRAMES_TO_NORMALIZE if normalize else _FRAMES
    if not (num_drops := caller.num_drops):
        count = max(count // _num_pairs(caller), _FRAMES // 4)
        gains, delay = (x[:, None] for x in caller.frames(count, 1, _HIGHEST_RATE, tf.complex128))
    else:
        least = _DRAWS_OF_A_DROP if normalize else 1
        count = num_drops * min(max(count // num_drops, least), _FRAMES)
        gains, delay = caller.rounds(count, 1, _HIGHEST_RATE, tf.complex128)
    return np.abs(gains.numpy()[..., 0]) ** 2, delay.numpy(), False


def _num_pairs(caller: Caller) -> int:
    with borrowed_generators():
        return math.prod(antennas_in(caller.frames(1, 1, _HIGHEST_RATE, tf.complex128)[0].shape))


def _measured_doppler(caller: Caller) -> float:
    """A bound on the Doppler shifts, from the spectra of the gains.

    A spectrum resolves only a share of its sampling rate, so the rate comes down until the edge
    lies well out in it. The taper's main lobe keeps each edge found above the true one.
    """
    rate = _HIGHEST_RATE
    while rate > _LOWEST_RATE:
        edge = _spectrum_edge(caller, rate)
        if edge > rate / 6:
            return _DOPPLER_MARGIN * edge
        rate = 3.5 * edge
    return 0.0


def _spectrum_edge(caller: Caller, rate: float) -> float:
    gains = caller.frames(_SPECTRUM_FRAMES, _SPECTRUM_STEPS, rate, tf.complex128)[0].numpy()
    gains = gains.reshape(-1, _SPECTRUM_STEPS)
    if np.all(gains == gains[..., :1]) and rate < _HIGHEST_RATE / 1e4:
        return 0.0
    shifts, spectra = signal.periodogram(
        gains, rate, ("kaiser", 12), _SPECTRUM_STEPS, detrend=False, return_onesided=False
    )
    order = np.argsort(np.abs(shifts))
    # Each path counts alike, since the fastest one may be the weakest.
    spectra /= np.maximum(spectra.sum(-1, keepdims=True), np.finfo(float).tiny)
    share = np.cumsum(spectra.sum(0)[order])
    sharp, soft = np.abs(shifts[order])[np.searchsorted(share, share[-1] * (1 - np.r_[1e-6, 1e-3]))]
    # A spectrum such as that of a Gauss-Markov process has no edge, only a tail.
    return float(sharp if sharp < 0.45 * rate else soft)
