"""An equalizer that is told no constellation is right for any."""

import numpy as np
import pytest
from sionna.phy.mapping import Constellation, pam, qam

import zak_sionna as zs
from tests.helpers import PAPER_GRID, assert_close, db, gaussian

PILOTS, ECHO = zs.SinglePilot(PAPER_GRID), [[0], [1], [0.3]]
RING = np.exp(0.5j * np.pi * np.arange(16) / 4)
CONSTELLATIONS = {
    "BPSK": pam(1),
    "4-PAM": pam(2),
    **{f"{2**bits}-QAM": qam(bits) for bits in (2, 4, 6, 8)},
    "8-PSK": RING[::2],
    "APSK": np.r_[0.4 * RING[2::4], 1.13 * np.exp(2j * np.pi * np.arange(12) / 12)],
    "trained": qam(4) + 0.06 * gaussian(3, 16),
}


def symbols_of(points):
    points = points / np.sqrt(np.mean(np.abs(points) ** 2))
    return np.random.default_rng(0).choice(points, (8, 323))


def excess_db(x_hat, no_eff, symbols):
    return np.median(db(np.mean(np.abs(x_hat - symbols) ** 2 / no_eff, -1)))


@pytest.mark.parametrize(
    ("name", "no", "unknown"),
    [(x, 1e-4, 1e-3) for x in CONSTELLATIONS] + [("4-QAM", 0.1, 0.2), ("64-QAM", 0.01, 0)],
)
def test_one_tap_measures_noise_and_interference(name, no, unknown):
    symbols = symbols_of(CONSTELLATIONS[name])
    y = zs.DDChannel(PAPER_GRID)(zs.DDGridMapper(PILOTS)(symbols), [[1]], no + unknown)
    assert abs(excess_db(*zs.OneTapEqualizer(PILOTS)(y, [[1]], 0.0, no), symbols)) < 1.5


@pytest.mark.parametrize(
    ("equalizer", "name"),
    [(zs.JointEqualizer(PILOTS), "APSK"), (zs.EPEqualizer(PILOTS, 2), "64-QAM")],
)
def test_the_joint_equalizers(equalizer, name):
    symbols = symbols_of(CONSTELLATIONS[name])
    y = zs.DDChannel(PAPER_GRID)(zs.DDGridMapper(PILOTS)(symbols), ECHO, 3e-3)
    x_hat, no_eff = equalizer(y, ECHO, 1e-6, 3e-3)
    assert abs(excess_db(x_hat, no_eff, symbols)) < 1.5
    assert np.mean(no_eff) < 5e-3


def test_an_echo_is_an_error_and_no_denser_constellation():
    symbols = symbols_of(qam(2))
    y = zs.DDChannel(PAPER_GRID)(zs.DDGridMapper(PILOTS)(symbols), [[0], [1], [0.1]], 1e-5)
    assert abs(excess_db(*zs.OneTapEqualizer(PILOTS)(y, [[1]], 0.0, 1e-5), symbols)) < 1


def test_the_length_of_the_prior_tells_the_qam():
    y = zs.DDChannel(PAPER_GRID)(zs.DDGridMapper(PILOTS)(symbols_of(qam(4))), ECHO, 0.03)
    untold, told = (
        zs.EPEqualizer(PILOTS, 2, constellation=x)(y, ECHO, 0.0, 0.03, prior=np.zeros(4 * 323))
        for x in (None, Constellation("qam", 4))
    )
    assert_close(untold[0], told[0], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("bits", [2, 8])
def test_the_modulo_layers_find_their_lattice(bits):
    symbols, strong = symbols_of(qam(bits)), [[0], [1], [0.9]]
    x, points = zs.DDGridMapper(PILOTS)(symbols), qam(bits)
    sent = zs.THPrecoder(PAPER_GRID)(x, strong, 1e-3)
    assert_close(sent, zs.THPrecoder(PAPER_GRID)(x, strong, 1e-3, points=points), 1e-4)
    y = zs.DDChannel(PAPER_GRID)(sent, strong, 1e-3)
    inputs = y, *zs.PilotEstimator(PILOTS)(y, 1e-3), 1e-3
    untold, told = (zs.FoldingEqualizer(PILOTS)(*inputs, points=p) for p in (None, points))
    for ours, expected in zip(untold, told, strict=True):
        assert_close(ours, expected, 1e-3)
