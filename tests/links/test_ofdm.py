import numpy as np
import pytest
import tensorflow as tf
from scipy import special
from sionna.phy import channel as sionna_channel
from sionna.phy import config, ofdm

import zak_sionna as zs
from tests.helpers import PAPER_GRID, THREE_PATHS, assert_close, db, error_db, gaussian, qpsk
from zak_sionna import OFDMLink
from zak_sionna.frames.ofdm.estimation import (
    JointLMMSEInterpolator,
    interference_ratio,
    time_covariance,
)


def test_prefix_pilots_and_guard_band_are_charged():
    link = OFDMLink(pilot_spacing=(7, 1))
    resources = link.resource_grid
    assert (resources.num_ofdm_symbols, resources.num_effective_subcarriers) == (20, 18)
    assert link.num_data_symbols == (20 - 4) * 18
    assert link.cyclic_prefix == pytest.approx(10 / 3.84e6)
    assert link.time_bandwidth == pytest.approx(20 * 138 / 3.84e6 * 540e3 / 0.9)


@pytest.mark.parametrize("precision", ["single", "double"])
def test_without_doppler_it_matches_sionnas_frequency_domain_link(precision):
    static = THREE_PATHS._replace(doppler=[0.0] * 3)
    link = OFDMLink(channel=static, coderate=None, perfect_csi=True, precision=precision)
    assert error_db(*(lambda sent: (sent.x_hat, sent.symbols))(link.send(4, 0.0))) < -30

    sent, resources = link.send(200, 0.05), link.resource_grid
    a = tf.constant(np.reshape(static.gain, (1, 1, 1, 1, 1, 3, 1)), tf.complex64)
    tau = tf.constant(np.reshape(static.delay, (1, 1, 1, 3)), tf.float32)
    frequencies = sionna_channel.subcarrier_frequencies(resources.fft_size, 30e3)
    h = tf.tile(sionna_channel.cir_to_ofdm_channel(frequencies, a, tau), [200, 1, 1, 1, 1, 20, 1])
    y = sionna_channel.ApplyOFDMChannel()(link.grid_mapper(sent.symbols[:, None, None]), h, 0.05)
    x_hat, no_eff = link.equalizer(y, ofdm.RemoveNulledSubcarriers(resources)(h), 0.0, 0.05)
    errors = [np.mean(np.abs(np.squeeze(x) - sent.symbols) ** 2) for x in (sent.x_hat, x_hat)]
    assert abs(db(errors[0] / errors[1])) < 0.2
    assert abs(db(np.mean(sent.no_eff) / np.mean(no_eff))) < 0.3


@pytest.mark.parametrize("shift", [1e3, 6e3])
def test_inter_carrier_interference_matches_theory(shift):
    link = OFDMLink(
        channel=zs.DDPaths([1.0], [0.0], [shift]),
        subcarrier_spacing=30e3,
        coderate=None,
        perfect_csi=True,
    )
    sent, distances = link.send(50, 0.0), np.subtract.outer(np.arange(18), np.arange(18))
    leaks = np.sinc(distances + shift / 30e3) ** 2
    expected = (leaks.sum() - np.trace(leaks)) / np.trace(leaks)
    assert abs(db(np.mean(np.abs(sent.x_hat - sent.symbols) ** 2) / expected)) < 0.3


def test_the_interference_allowed_for_is_that_of_the_jakes_spectrum():
    ratio = float(interference_ratio(tf.constant(1e3), 30e3, 2000))
    assert ratio == pytest.approx((np.pi / 30) ** 2 / 6, rel=0.01)


def test_lmmse_interpolation_is_the_dense_estimator():
    times, symbols, carriers = np.arange(6) * 4e-5, np.array([0, 2, 5]), np.array([0, 4])
    in_time = time_covariance(tf.constant(3e3, tf.float64), times, 15e3)
    assert_close(in_time, special.j0(2 * np.pi * 3e3 * np.subtract.outer(times, times)), 1e-12)
    steering = np.exp(-2j * np.pi * np.outer(np.arange(5), [0, 0.03, 0.08]))
    in_frequency = steering @ steering.conj().T / 3
    covariance, at = np.kron(in_time, in_frequency), (symbols[:, None] * 5 + carriers).ravel()
    weights = covariance[:, at] @ np.linalg.inv(covariance[np.ix_(at, at)] + 0.1 * np.eye(6))
    pilots = gaussian(0, 1, 1, 1, 1, 1, 6)
    interpolate = JointLMMSEInterpolator(in_time, in_frequency, symbols, carriers)
    h_hat, err_var = interpolate(tf.constant(pilots), tf.constant(0.1, tf.float64))
    assert_close(np.ravel(h_hat), weights @ pilots.ravel(), 1e-10)
    assert_close(np.ravel(err_var), np.diag(covariance - weights @ covariance[at]), 1e-10)


@pytest.mark.parametrize("max_doppler", [1e3, 4e3])
def test_each_symbols_variance_covers_its_error_with_the_interference(max_doppler):
    snrs_db = np.repeat(np.arange(0, 51, 10), 32)
    link = OFDMLink(channel=zs.VehicularA(max_doppler), coderate=None)
    sent = link.send(len(snrs_db), 10 ** (-snrs_db / 10))
    mismatch = db(np.mean(np.abs(sent.x_hat - sent.symbols) ** 2 / sent.no_eff, -1))
    assert np.all(np.median(np.abs(mismatch).reshape(6, 32), 1) < 1)


def test_better_knowledge_gives_smaller_errors():
    errors = []
    for options in {"interpolation": "linear"}, {}, {"perfect_csi": True}:
        link = OFDMLink(coderate=None, subcarrier_spacing=60e3, pilot_spacing=(3, 2), **options)
        config.seed = 1
        errors.append(np.sum(link.symbol_errors(link.send(64, 0.1))))
    assert errors[0] > errors[1] > errors[2]


@pytest.mark.parametrize("channel", [zs.VehicularA(2e3), zs.TR38901Channel("tdl-a", 300e-9, 2e3)])
def test_it_meets_the_channel_draws_of_the_zak_links(channel, monkeypatch):
    seen = []

    def record(self, symbols, drawn, no):
        seen.append(drawn.impulse_response(np.zeros(1))[0])
        return symbols, tf.ones(symbols.shape)

    for link_type in OFDMLink, zs.PrecodedLink, zs.ConventionalLink:
        monkeypatch.setattr(link_type, "transmit", record)
        config.seed = 1
        link_type(PAPER_GRID, channel, coderate=None)(3, 10.0)
    assert np.array_equal(seen[0], seen[1])
    assert np.array_equal(seen[0], seen[2])


def test_boosted_pilots_are_sent_and_charged():
    link = OFDMLink(pilot_spacing=(7, 1), pilot_boost_db=6.0, coderate=None)
    sent = link.modulator(link.grid_mapper(qpsk(0, 50, 1, 1, link.num_data_symbols)))
    assert np.sum(np.abs(sent) ** 2) / 50 == pytest.approx(float(link.frame_energy()), rel=0.01)
    assert float(link.frame_energy()) == pytest.approx((16 + 4 * 10**0.6) * 18 * 138 / 128)
    assert "pilot_boost_db" not in OFDMLink().get_config()


@pytest.mark.parametrize(
    "options",
    [{"precision": "double"}, {"perfect_csi": True}, {"num_rx_ant": 2, "num_tx_ant": 2}],
    ids=str,
)
def test_further_passes_cancel_the_interference_and_know_their_error(options):
    errors = []
    for num_iter in 1, 3:
        link = OFDMLink(
            zs.DDGrid(12, 8), zs.VehicularA(4e3), pilot_spacing=(2, 4), num_iter=num_iter,
            coderate=None, **options,
        )  # fmt: skip
        config.seed = 1
        sent = link.send(16, 1e-4)
        errors.append(np.abs(sent.x_hat - sent.symbols) ** 2)
    assert db(np.median(errors[0]) / np.median(errors[1])) > 10
    assert abs(db(np.median(np.mean(errors[1] / sent.no_eff, -1)))) < 1.5


@pytest.mark.parametrize("options", [{}, {"num_iter": 2}, {"num_tx_ant": 2}], ids=str)
def test_the_gradient_is_finite(options):
    link = OFDMLink(zs.DDGrid(8, 6), constellation=zs.TrainableConstellation(2), **options)
    with tf.GradientTape() as tape:
        loss = zs.LinkTrainer(link)(np.full(4, 10.0), training=True)
    assert 1e-4 < np.linalg.norm(tape.gradient(loss, link.trainable_weights)) < 10


@pytest.mark.parametrize("has_own_estimator", [False, True])
def test_the_decoder_aids_the_receiver_also_behind_a_users_estimator(has_own_estimator):
    setup, lost = (zs.DDGrid(12, 8), zs.VehicularA(5e3)), []
    options = {"num_bits_per_symbol": 6, "pilot_spacing": (1, 3), "pilot_boost_db": 2.0}
    if has_own_estimator:
        resources = OFDMLink(*setup, **options).resource_grid
        options["estimator"] = zs.SionnaLayer(ofdm.LSChannelEstimator, resources, "lin")
    for num_iter in 1, 3:
        link, config.seed = OFDMLink(*setup, num_iter=num_iter, **options), 1
        sent = link.send(128, link.total_snr_db_to_no(30.0))
        lost.append(np.sum(np.any(link.decode(sent.llr) != sent.bits, -1)))
    assert lost[1] < 0.7 * lost[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_tx_ant": 2}, "not supported in a downlink"),
        ({"pilot_boost_db": 99}, "pilot_boost_db=99"),
    ],
)
def test_what_cannot_iterate_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        OFDMLink(num_iter=2, **options)
