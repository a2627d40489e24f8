"""Downlinks and uplinks."""

import math

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import PAPER_GRID, assert_close, db, error_db, gaussian
from tests.test_cli import invoke, rows_of
from zak_sionna.frames.ofdm.model import GridModel
from zak_sionna.sweeps.tally import Batch, Budget, Point, Tally

GRID, CHANNEL = zs.DDGrid(14, 8), zs.VehicularA(1e3)
DOWN, UP = {"num_tx_ant": 3, "num_users": 2}, {"num_rx_ant": 3, "num_tx_ant": 2}


def rzf(grid=GRID, channel=CHANNEL, **options):
    precoder = zs.RZFPrecoder(grid, num_rx_ant=2, num_tx_ant=3)
    return zs.PrecodedLink(grid, channel, precoder=precoder, **DOWN, **options)


def kind(make, **fixed):
    return lambda grid=GRID, channel=CHANNEL, **options: make(grid, channel, **fixed, **options)


DOWNLINKS = {
    "precoded": kind(zs.PrecodedLink, **DOWN),
    "rzf": rzf,
    "ofdm": kind(zs.OFDMLink, **DOWN),
}
UPLINKS = {
    "iterative": kind(zs.IterativeLink, num_iter=2, **UP),
    "ofdm uplink": kind(zs.OFDMLink, **UP),
}
LINKS = DOWNLINKS | UPLINKS


def sent_by(link, frames, no):
    config.seed = 1
    return link.send(frames, no)


def errors_of(sent):
    return np.mean(np.abs(sent.x_hat - sent.symbols) ** 2, -1)


@pytest.mark.parametrize("name", LINKS)
def test_all_antennas_are_charged_and_no_eff_is_the_error(name):
    class Meter(keras.layers.Layer):
        def call(self, x):
            s = modulator(x)
            energies.append(np.sum(np.abs(s) ** 2) / 32)
            return s

    energies, modulator = [], LINKS[name](coderate=None).modulator
    link = LINKS[name](coderate=None, modulator=Meter())
    sent = sent_by(link, 32, np.repeat([0.2, 0.02], 16))
    assert sent.bits.shape == (32, 2, link.num_information_bits)
    assert energies[-1] / 112 == pytest.approx(float(link.total_snr_db_to_no(0.0)), rel=0.03)
    assert energies[-1] / sent.bits[0].numpy().size == pytest.approx(
        float(link.ebno_db_to_no(0.0)), rel=0.03
    )
    assert link.spectral_efficiency(0.0) == sent.bits[0].numpy().size / link.time_bandwidth
    ratio = np.mean(np.abs(sent.x_hat - sent.symbols) ** 2 / sent.no_eff, -1)
    assert np.all(np.abs(np.median(db(ratio).reshape(2, 32), 1)) < 1)
    noisy, clean = np.median(errors_of(sent).reshape(2, 32), 1)
    assert clean < noisy / 3


@pytest.mark.parametrize("name", ["rzf", "ofdm uplink"])
def test_an_estimate_costs_little_beside_perfect_knowledge(name):
    make = kind(LINKS[name], coderate=None)
    estimated, perfect = (
        np.median(errors_of(sent_by(make(perfect_csi=known), 32, 0.1))) for known in (False, True)
    )
    assert 0 < db(estimated / perfect) < 2.5


@pytest.mark.parametrize(("make", "antennas"), [(zs.ConventionalLink, 4), (zs.OFDMLink, 2)])
def test_combining_on_flat_rayleigh_fading_is_as_in_theory(make, antennas):
    flat, snr = zs.PowerDelayProfile([0], [0], 0.0), 4 / antennas
    options = {"num_bits_per_symbol": 1, "coderate": None, "perfect_csi": True}
    link = make(zs.DDGrid(8, 4, pulse=zs.RRCPulse(1, 1)), flat, num_rx_ant=antennas, **options)
    sent = link.send(2000, 1 / snr)
    rates = np.mean(link.decode(sent.llr) != sent.bits, -1)
    p = (1 - math.sqrt(snr / (1 + snr))) / 2
    theory = p**antennas * sum(
        math.comb(antennas - 1 + k, k) * (1 - p) ** k for k in range(antennas)
    )
    assert abs(rates.mean() - theory) < 3 * rates.std() / math.sqrt(2000)


@pytest.mark.parametrize(
    ("make", "antennas"),
    [
        (zs.PrecodedLink, {"num_tx_ant": 1, "num_users": 1}),
        (zs.ConventionalLink, {"num_rx_ant": 1}),
        (kind(zs.IterativeLink, num_iter=1), {"num_rx_ant": 1, "num_tx_ant": 1}),
        (zs.OFDMLink, {"num_rx_ant": 1, "num_tx_ant": 1}),
    ],
)
def test_one_antenna_at_each_end_is_the_link_without_antennas(make, antennas):
    ours, plain = (sent_by(make(GRID, CHANNEL, **a), 4, 0.1).llr for a in (antennas, {}))
    assert ours.shape.rank == 1 + len(antennas)
    assert_close(np.reshape(ours, plain.shape), plain, 1e-4)


@pytest.mark.parametrize("name", ["rzf", "ofdm"])
def test_each_kind_of_knowledge_at_the_transmitter_has_its_cost(name):
    noisy = zs.NoisyCSIT(zs.DDSupport(-2, 4, 2), -10.0)
    perfect, tenth, stale = (
        np.median(errors_of(sent_by(DOWNLINKS[name](coderate=None, csit=csit), 16, 0.01)))
        for csit in ("perfect", noisy, "stale")
    )
    assert perfect < 0.02 < tenth < 0.15 < stale


def test_ofdm_reads_a_filter_as_the_gains_that_its_subcarriers_meet():
    link = zs.OFDMLink(PAPER_GRID, zs.PowerDelayProfile([0, 1e-6], [0, -3], 1e3))
    channel = link.draw_channel(2)
    model = GridModel(link.frame_config.modem, link.channel_source, False)
    gains = link.send(2, 0.1, channel=channel).h
    read = model.response(channel.filters((20, 20), np.zeros(1))[:, 0])
    assert error_db(read[:, 4:-4, 2:-2], gains[:, 4:-4, 2:-2]) < -30


@pytest.mark.parametrize("name", LINKS)
def test_two_users_on_one_channel_and_dead_antennas_give_finite_llrs(name):
    gains = gaussian(0, 4, 2, 3, 1)
    gains[0, 1], gains[1, 0], gains[2, :, 1], gains[3] = gains[0, 0], 0, 0, 0
    gains *= np.sqrt(24 / np.sum(np.abs(gains) ** 2))
    paths = zs.DDPaths(gains if name in DOWNLINKS else gains.swapaxes(1, 2), 1e-6, 100.0)
    link = LINKS[name](channel=paths, coderate=None)
    assert np.isfinite(link.send(32, np.tile([0.1, 0.0], 16)).llr).all()


def test_a_users_receiver_is_that_of_one_antenna():
    class Recorder(keras.layers.Layer):
        def call(self, y, no):
            seen.append((y.shape, no.numpy().tolist()))
            return zs.PilotEstimator(zs.SinglePilot(GRID))(y, no)

    seen = []
    rzf(estimator=Recorder()).send(2, [0.5, 0.25])
    assert seen[-1] == ((4, 14, 8), [0.5, 0.5, 0.25, 0.25])


@pytest.mark.slow
def test_passes_gain_frames_of_two_streams():
    lost = []
    for passes in 1, 3:
        link = zs.IterativeLink(GRID, CHANNEL, num_iter=passes, num_bits_per_symbol=4, **UP)
        sent = sent_by(link, 48, 0.16)
        lost.append(np.any(link.decode(sent.llr) != sent.bits, -1))
    assert np.all(lost[1] <= lost[0])
    assert lost[1].sum() < 0.7 * lost[0].sum()


def test_the_draw_is_the_trial_and_each_user_has_a_rate():
    def row_of(errors, num_users):
        tally = Tally(Point("a", 0.0, peak_efficiency=2.0, num_users=num_users), Budget(100, None))
        tally.add(0, Batch(errors, 10, errors, 5))
        return tally.row()

    errors = 3 * (np.arange(100) < 20)
    alone, alike = row_of(errors, None), row_of(np.c_[errors, errors], 2)
    for name in "bler", "bler_low", "bler_high", "ber_high", "spectral_efficiency_low":
        assert alike[name] == pytest.approx(alone[name])
    unlike = row_of(np.c_[errors, 0 * errors], 2)
    assert (unlike["bler"], unlike["bler_user_0"], unlike["block_errors"]) == (0.1, 0.2, 20)
    assert unlike["bler_user_1_is_upper_bound"]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_stored_sweep_tells_a_near_user_from_a_far_one(tmp_path):
    paths = CHANNEL(32, num_rx_ant=2, num_tx_ant=3)
    paths = paths._replace(gain=paths.gain * np.array([1.4, 0.2])[:, None, None])
    links = {"ofdm": DOWNLINKS["ofdm"](channel=paths)}
    options = {"total_snr_db": 10, "batch_size": 16, "out": tmp_path}
    zs.sweep(links, frames=8, **options)
    rows = zs.sweep(links, frames=32, **options).rows
    assert zs.load_results(tmp_path).rows == rows
    for row, link in zip(rows, links.values(), strict=True):
        assert (row["frames"], row["num_users"]) == (32, 2)
        assert row["bler_user_0"] < 0.2 < 0.7 < row["bler_user_1"]
        assert row["spectral_efficiency"] == pytest.approx(link.spectral_efficiency(row["bler"]))
        no = float(link.total_snr_db_to_no(10.0))
        assert float(link.ebno_db_to_no(row["ebno_db"])) == pytest.approx(no, rel=1e-5)


@pytest.mark.slow
def test_the_loss_of_all_users_reaches_a_learned_precoder_and_the_pilot():
    precoder = zs.LearnedPrecoder(GRID, zs.DDSupport(-1, 2, 1), num_rx_ant=2, num_tx_ant=3)
    trainer = zs.LinkTrainer(DOWNLINKS["precoded"](precoder=precoder, train_pdr=True))
    with tf.GradientTape() as tape:
        loss = trainer(np.full(3, 5.0))
    assert loss.shape == (3,)
    gradients = tape.gradient(loss, trainer.trainable_weights)
    assert len(gradients) == 6
    assert all(np.isfinite(g).all() and np.any(g) for g in gradients)


def test_the_command_runs_an_uplink():
    line = "--grid 12x6 --tx-antennas 2 --rx-antennas 3 --uncoded --frames 8 --batch-size 8"
    (row,) = rows_of(f"{line} --link ofdm --total-snr-db 25")
    assert (row["num_users"], row["ser"] < 0.01, row["ser_user_1"] < 0.01) == (2, True, True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--link conventional --tx-antennas 4", "conventional does not support --tx-antennas 4"),
        ("--link iterative --tx-antennas 2", "precoded-rzf or precoded-thp or ofdm"),
        ("--rx-antennas 2", "choose conventional or iterative or ofdm"),
        ("--rx-antennas 2 --users 2", "a user has one antenna"),
        ("--tx-antennas 2 --users 3", "num_users=3 is more streams than num_tx_ant=2"),
        ("--link ofdm --rx-antennas 2 --csit stale", "precoded-thp or ofdm with --tx-antennas"),
        ("--users 0", "--users=0 is not valid"),
    ],
)
def test_the_command_refuses(line, message):
    assert message in invoke(f"simulate {line}").output


MISTAKES = {
    "num_users=2 is more streams than num_tx_ant=1": lambda: zs.PrecodedLink(num_users=2),
    "num_tx_ant=2 is more streams than num_rx_ant=1": lambda: zs.IterativeLink(num_tx_ant=2),
    "a user has one antenna": lambda: zs.OFDMLink(num_rx_ant=2, **DOWN),
    "no argument num_rx_ant": lambda: zs.PrecodedLink(num_rx_ant=2),
    "no argument num_tx_ant": lambda: zs.ConventionalLink(num_tx_ant=2),
    "no argument num_users": lambda: zs.IterativeLink(num_users=2),
    "only a precoder uses it": lambda: zs.OFDMLink(csit="stale", **UP),
    "precoder was made for one antenna: .* num_rx_ant=2, num_tx_ant=3": lambda: DOWNLINKS[
        "precoded"
    ](precoder=zs.RZFPrecoder(GRID)),
    "estimator was made for .* neither": lambda: DOWNLINKS["precoded"](
        estimator=zs.PilotEstimator(zs.SinglePilot(GRID), num_rx_ant=2)
    ),
    "equalizer was made for one antenna": lambda: UPLINKS["iterative"](
        pilots=zs.SpreadPilot(GRID), equalizer=zs.JointEqualizer(zs.SpreadPilot(GRID))
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
