"""The paper's claim that one pilot's response predicts that of every carrier."""

from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.dd.filters import twisted_convolution
from zak_sionna.dd.grid import centred_period
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID
from zak_sionna.links.precoded import PrecodedLink
from zak_sionna.links.spread import MCOTFSLink, ZakOFDMLink
from zak_sionna.numerics.randomness import reseed
from zak_sionna.sweeps.files import write_csv
from zak_sionna.sweeps.plots import draw_curves, new_figure, save_figure
from zak_sionna.sweeps.statistics import mean_interval
from zak_sionna.sweeps.tally import Row

ZAK, TWISTED, PLAIN = "Zak-OTFS", "mc-otfs, twisted shift", "mc-otfs, circular shift"
_OVER_OFDM = "zak-ofdm"  # with the rectangular pulses of MC-OTFS
_SHIFTS = (0.0, 1e3, 2e3, 5e3, 10e3, 14e3)
_FRAMES, _LEAST_ERROR = 128, 1e-6
(_M, _N), _PILOT = PAPER_GRID.shape, (9, 9)
_K, _L = centred_period(_M)[:, None], centred_period(_N)


def study_predictability(seed: int) -> list[Row]:
    """On Veh-A without noise, the error in predicting a random carrier's response, in dB."""
    fastest = type(PAPER_CHANNEL)(max(_SHIFTS))
    zak, otfs = PrecodedLink(coderate=None), MCOTFSLink(channel=fastest, coderate=None)
    over_ofdm, rows = ZakOFDMLink(channel=fastest, coderate=None), []
    for shift in _SHIFTS:
        reseed(seed)
        otfs.max_doppler = shift
        channel = otfs.draw_channel(_FRAMES)
        carriers = np.random.default_rng(seed).integers([_M, _N], size=(_FRAMES, 2))
        frames = [_one_hot(np.broadcast_to(x, carriers.shape)) for x in (_PILOT, carriers)]
        pilot, true = (twisted_convolution(PAPER_GRID, zak.dd_filter(channel), x) for x in frames)
        pairs = {ZAK: (true, _by_twisted_convolution(np.asarray(pilot), frames[1]))}
        pilot, true = (_through(over_ofdm, channel, x) for x in frames)
        pairs[_OVER_OFDM] = true, _by_twisted_convolution(pilot, frames[1])
        pilot, true = (_through(otfs, channel, x) for x in frames)
        stride = 1 + otfs.cyclic_prefix * PAPER_GRID.doppler_period
        for name, twist in (TWISTED, 1 / (stride * _M * _N)), (PLAIN, 0.0):
            pairs[name] = true, _by_shifting(pilot, carriers, twist)
        for name, (true, predicted) in pairs.items():
            error, energy = (np.sum(np.abs(x) ** 2, (1, 2)) for x in (true - predicted, true))
            in_db = mean_interval(10 * np.log10(np.maximum(error / energy, _LEAST_ERROR)))
            rows.append({"link": name, "max_doppler": shift, **in_db.columns("nmse_db")})
    return rows


def write_predictability(rows: list[Row], stem: Path) -> None:
    figure, (axes,) = new_figure()
    draw_curves(axes, rows, "max_doppler", "nmse_db")
    axes.set_title("A carrier's response, predicted from one pilot's")
    save_figure(figure, stem.with_suffix(".png"))
    write_csv(stem.with_suffix(".csv"), rows)


def _one_hot(carriers: np.ndarray) -> tf.Tensor:
    return tf.constant(np.eye(_M * _N)[carriers @ [_N, 1]].reshape(-1, _M, _N), tf.complex64)


def _through(link: Any, channel: Any, frames: tf.Tensor) -> np.ndarray:
    modem = link.frame_config.modem
    s = link.modulator(modem.padded(modem.spread(frames)))
    y = link.rx.demodulate(link.propagation(s, channel, 0.0), tf.zeros(1), link.stage_settings())[0]
    return np.asarray(modem.despread(modem.layout.used(y[:, 0, 0])))


def _by_twisted_convolution(pilot: np.ndarray, frames: tf.Tensor) -> tf.Tensor:
    """With the filter that is read off over one whole period."""
    taps = pilot[:, _PILOT[0] + _K, _PILOT[1] + _L] * np.exp(
        -2j * np.pi * _L * _PILOT[0] / (_M * _N)
    )
    return twisted_convolution(PAPER_GRID, np.pad(taps, [(0, 0), (0, 1), (0, 1)]), frames)


def _by_shifting(pilot: np.ndarray, carriers: np.ndarray, twist: float) -> np.ndarray:
    """A Doppler tap turns with the time within the OFDM symbol, by ``twist`` a bin and sample."""
    k, l = (_K + carriers[:, :1, None]) % _M, (_L + carriers[:, None, 1:]) % _N
    turns = twist * _L * (k - _PILOT[0] - _K)
    predicted = np.zeros_like(pilot)
    taps = pilot[:, _PILOT[0] + _K, _PILOT[1] + _L]
    predicted[np.arange(len(pilot))[:, None, None], k, l] = taps * np.exp(2j * np.pi * turns)
    return predicted
