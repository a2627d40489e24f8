"""Each preset is the public layers in a row."""

from dataclasses import replace

import numpy as np
import pytest
from sionna.phy import config as sionna

import zak_sionna as zs
from tests.helpers import assert_close
from zak_sionna.links.catalog import LINKS

GRID, MODEL, NO = zs.DDGrid(12, 8), zs.VehicularA(1e3), 0.01
SINGLE, GUARDED = zs.SinglePilot(GRID), zs.GuardedPilot(GRID, (3, 3), -5.0)
# For each preset: its arguments, and the transmitter's and the receiver's that say the same.
PRESETS = {
    "precoded": ({}, lambda: {"precoder": zs.DDPrecoder(GRID, GRID.support(2.51e-6, 1e3))}, {}),
    "precoded-rzf": (
        {"csit": "stale"},
        lambda: {"precoder": zs.RZFPrecoder(GRID), "csit": "stale"},
        {},
    ),
    "precoded-thp": ({}, lambda: {"precoder": zs.THPrecoder(GRID)}, {"modulo": True}),
    "conventional": ({"num_rx_ant": 2}, dict, {}),
    "iterative": ({"num_iter": 2}, dict, {"num_iter": 2}),
    "ofdm": ({"num_iter": 2, "num_rx_ant": 2, "num_tx_ant": 2}, dict, {"num_iter": 2}),
    "cp-free-ofdm": (
        {"num_iter": 2, "estimator": "sbl"},
        dict,
        {"num_iter": 2, "estimator": "sbl"},
    ),
    "ofdm-rzf": ({}, dict, {}),
    "dft-s-ofdm": ({}, dict, {}),
    "zak-ofdm": ({}, dict, {}),
    "zak-ofdm-rzf": ({}, lambda: {"precoder": zs.RZFPrecoder(GRID)}, {}),
    "mc-otfs": ({"synchronize": True}, dict, {}),
    "afdm": ({}, dict, {}),
}


def random_bits(link, frames):
    streams = link.channel_source.antennas.stream_axis
    return sionna.np_rng.integers(2, size=(frames, *streams, link.num_information_bits))


@pytest.mark.parametrize("name", LINKS)
def test_with_hardware_and_harq_the_chain_gives_the_links_own_llrs(name):
    """A first transmission into an empty soft buffer is the link's lone frame."""
    arguments, at_tx, at_rx = PRESETS[name]
    amplifier, offset = [zs.RappAmplifier(12.0)], [zs.FrequencyOffset(50.0), zs.ADC(9)]
    hardware = {"tx_impairments": amplifier, "rx_impairments": offset}
    link = LINKS[name].build(GRID, MODEL, **arguments, **hardware)
    config, known = link.frame_config, {"impairments": amplifier + offset}
    tx = zs.FrameTransmitter(config, MODEL, **at_tx(), **known)
    rx = zs.FrameReceiver(config, MODEL, output=("llr", "bits", "soft_buffer"), **at_rx, **known)
    bits, paths = random_bits(link, 2), zs.GeneratePaths(MODEL, **config.antennas.arguments)([0, 0])
    sionna.seed = 2
    s = tx(bits, *(paths, NO) * tx.precodes, redundancy_version=0)
    r = zs.FrameChannel(config, MODEL, **hardware)(s, paths, NO)
    llr, bits_hat, soft_buffer = rx(r, NO, redundancy_version=0)
    sionna.seed = 2
    assert_close(llr, link.send(2, NO, bits=bits, channel=paths).llr, 1e-4)
    assert s.shape[-1] == config.num_samples
    assert np.count_nonzero(soft_buffer) == np.count_nonzero(llr)
    assert np.array_equal(bits_hat, bits) or name == "precoded-rzf"  # whose CSIT is stale


def test_a_config_by_hand_is_that_of_the_preset():
    assert zs.PrecodedLink(GRID).frame_config == zs.FrameConfig(SINGLE)
    link = zs.IterativeLink(GRID, pilots=GUARDED, num_bits_per_symbol=4, coderate=0.75)
    config = replace(zs.FrameConfig(GUARDED, 4), coderate=0.75)
    assert (config, hash(config)) == (link.frame_config, hash(link.frame_config))
    assert config.num_information_bits == link.num_information_bits == 3 * (96 - 9)
    assert float(config.total_snr_db_to_no(10.0)) == pytest.approx(87 * (1 + 10**-0.5) / 960)


@pytest.mark.slow
def test_a_retransmission_saves_the_frames_that_a_turbo_receiver_has_lost():
    config, flat = zs.FrameConfig(GUARDED, 4, 0.8), zs.DDPaths([[1.0]], 0.0, 0.0)
    tx, channel = zs.FrameTransmitter(config), zs.FrameChannel(config, flat)
    rx = zs.FrameReceiver(config, flat, num_iter=2, output=("bits", "soft_buffer"))
    bits, no = sionna.np_rng.integers(2, size=(16, config.num_information_bits)), 0.16
    soft_buffer, lost = None, []
    for version in 0, np.full(16, 2):
        r = channel(tx(bits, redundancy_version=version), flat, no)
        bits_hat, soft_buffer = rx(r, no, soft_buffer=soft_buffer, redundancy_version=version)
        lost.append(np.any(bits_hat != bits, 1).sum())
    assert lost == [16, 0]


@pytest.mark.parametrize("name", [name for name in LINKS if "precoded-" not in name])
def test_the_channel_estimate_nears_the_true_channel_as_the_noise_falls(name):
    once = {"num_iter": 1} if "iterations" in LINKS[name].options else {}
    link = LINKS[name].build(GRID, zs.VehicularA(200.0), coderate=None, **once)
    sent = link.send(32, np.repeat([0.3, 0.003], 16))
    noisy, clean = (
        zs.nmse_db(sent.h_hat[part], sent.h[part]) for part in (slice(16), slice(16, 32))
    )
    assert clean < min(-15, noisy - 6)
    assert noisy < -2


def test_the_nmse_of_a_pilot_that_is_read_off_is_that_of_theory_also_in_a_row():
    link = zs.PrecodedLink(GRID, zs.DDPaths([1.0], 0.0, 0.0), coderate=None)
    (row,) = zs.sweep({"a": link}, total_snr_db=20, frames=1024).rows
    no = float(link.total_snr_db_to_no(20.0))
    assert row["nmse_db"] == pytest.approx(10 * np.log10(no / 9.5), abs=0.4)
    assert float(zs.nmse_db([1.1, 2j], [1, 2j])) == pytest.approx(10 * np.log10(0.01 / 5), abs=1e-4)
