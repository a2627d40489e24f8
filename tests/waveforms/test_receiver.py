"""One receiver for every waveform, a user's too."""

from dataclasses import dataclass
from functools import partial

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config, ofdm

import zak_sionna as zs
from tests.helpers import assert_close, db, eagerly, gaussian, reloaded
from tests.waveforms.own import OTSM, Dense, random_waveform

GRID, MODEL = zs.DDGrid(12, 8), zs.VehicularA(1e3)
ON_PULSE = {
    "zak": None,
    "otsm": OTSM(),
    "cp-free": zs.CPFreeOFDM(12),
    "one long symbol": zs.CPFreeOFDM(96),
    "random": random_waveform(96),
}
OVER_OFDM = {
    "ofdm": zs.OFDMLink,
    "dft-s-ofdm": partial(zs.OFDMLink, transform_precoding=True),
    "zak-ofdm": zs.ZakOFDMLink,
    "mc-otfs": zs.MCOTFSLink,
    "afdm": zs.AFDMLink,
}
TURBO = {k: partial(zs.IterativeLink, waveform=x) for k, x in ON_PULSE.items()} | OVER_OFDM
PRECODED = {k: partial(zs.PrecodedLink, waveform=x) for k, x in ON_PULSE.items()} | OVER_OFDM
MIMO = {"num_rx_ant": 3, "num_tx_ant": 2}


def miscalibration_db(symbols, x_hat, no_eff):
    return db(np.median(np.mean(np.abs(x_hat - symbols) ** 2 / no_eff, -1)))


@pytest.mark.parametrize("estimator", [zs.LMMSEEstimator, zs.SBLEstimator, None])
@pytest.mark.parametrize("name", TURBO)
def test_every_waveform_is_received_from_samples_and_statistics_alone(name, estimator):
    """The receiver is made anew after the frames were sent, and gets them as plain arrays."""
    link = TURBO[name](GRID, MODEL, num_iter=2, **MIMO)
    bits = config.np_rng.integers(2, size=(6, 2, link.num_information_bits))
    paths = link.draw_channel(6)
    r = np.array(link.propagation(link.tx(bits), paths, 0.03))
    known = (
        {"estimator": estimator(link.pilots, MODEL, **MIMO)} if estimator else {"perfect_csi": True}
    )
    outputs = "bits", "x_hat", "no_eff"
    rx = zs.FrameReceiver(
        link.frame_config, zs.VehicularA(1e3), num_iter=2, output=outputs, **known
    )
    bits_hat, *equalized = rx(r, 0.03, None if estimator else paths)
    assert np.array_equal(bits_hat, bits)
    assert abs(miscalibration_db(link.mapper(link.tx.encode(bits)), *equalized)) < 1.5


@pytest.mark.parametrize("name", PRECODED)
def test_every_waveform_is_precoded_for_two_users_with_imperfect_csit(name):
    precoder = zs.RZFPrecoder(GRID, num_rx_ant=2, num_tx_ant=4)
    sinrs_db = []
    for error_db in -40.0, -10.0:
        csit = zs.NoisyCSIT(GRID.support(MODEL.max_delay, 1e3), error_db)
        link = PRECODED[name](GRID, MODEL, precoder=precoder, num_tx_ant=4, num_users=2, csit=csit)
        config.seed = 1
        sent = link.send(4, 0.01)
        sinrs_db.append(-db(np.median(np.abs(sent.x_hat - sent.symbols) ** 2)))
        assert abs(miscalibration_db(sent.symbols, sent.x_hat, sent.no_eff)) < 1.5
    assert sinrs_db[0] > sinrs_db[1] + 2 > 10


class Counting(keras.layers.Layer):
    """A user's stage that knows of no waveform."""

    def __init__(self, inner):
        super().__init__()
        self.inner, self.num_calls = inner, 0

    def call(self, a, b, c=None):
        self.num_calls += 1
        return self.inner(*(x for x in (a, b, c) if x is not None))


@pytest.mark.parametrize("name", ["otsm", "afdm", "ofdm"])
def test_our_estimator_follows_the_waveform_inside_a_users_stage(name):
    pilots, llrs = TURBO[name](GRID, MODEL).pilots, []
    for wrap in Counting, lambda x: x:
        link = TURBO[name](
            GRID, MODEL, num_iter=1, estimator=wrap(zs.LMMSEEstimator(pilots, MODEL))
        )
        config.seed = 1
        llrs.append(link.send(2, 0.05).llr)
    assert_close(*llrs, 1e-3)


def test_zak_otfs_over_cp_ofdm_calls_its_precoder():
    sent, own = [], Counting(zs.RZFPrecoder(GRID))
    for precoder in own.inner, own:
        link = zs.ZakOFDMLink(GRID, MODEL, precoder=precoder)
        config.seed, own.num_calls = 1, 0
        sent.append(link.send(2, 0.05).x_hat)
    assert own.num_calls == 1
    assert_close(*sent, 1e-6)


def test_rzf_across_the_subcarriers_cancels_the_ici_that_sionnas_leaves():
    errors, options = [], {"subcarrier_spacing": 30e3, "pilot_spacing": (1, 3), "coderate": None}
    for own in {"num_tx_ant": 1}, {"precoder": zs.RZFPrecoder(GRID)}:
        link, config.seed = zs.OFDMLink(GRID, zs.VehicularA(5e3), **options, **own), 1
        sent = link.send(8, 1e-4)
        errors.append(np.median(np.abs(sent.x_hat - sent.symbols) ** 2))
    assert db(errors[0] / errors[1]) > 10


def test_the_turbo_receiver_undoes_the_isi_of_a_short_prefix():
    errors, options = [], {"cyclic_prefix": 0.0, "coderate": None, "perfect_csi": True}
    for num_iter in 1, 2:
        link, config.seed = zs.OFDMLink(GRID, zs.ETU(300.0), num_iter=num_iter, **options), 1
        sent = link.send(8, 1e-4)
        errors.append(np.median(np.abs(sent.x_hat - sent.symbols) ** 2))
    assert db(errors[0] / errors[1]) > 12


def test_sionnas_equalizer_serves_in_the_turbo_loop():
    options = {"subcarrier_spacing": 30e3, "pilot_spacing": (1, 3), "coderate": None}
    plain, errors = zs.OFDMLink(GRID, zs.VehicularA(4e3), **options), []
    assert isinstance(plain.equalizer.block, ofdm.LMMSEEqualizer)
    for link in (
        plain,
        zs.OFDMLink(GRID, plain.channel, num_iter=3, equalizer=plain.equalizer, **options),
    ):
        config.seed = 1
        sent = link.send(8, 1e-4)
        errors.append(np.median(np.abs(sent.x_hat - sent.symbols) ** 2))
    assert db(errors[0] / errors[1]) > 10


def test_behind_the_papers_precoder_the_turbo_receiver_equalizes_what_is_left():
    errors = []
    for num_iter in None, 3:
        link, config.seed = (
            zs.PrecodedLink(channel=zs.VehicularA(5e3), coderate=None, num_iter=num_iter),
            1,
        )
        errors.append(np.sum(link.symbol_errors(link.send(16, 0.003))))
    assert errors[1] < errors[0] / 3


@pytest.mark.parametrize("name", ["cp-free", "one long symbol", "ofdm"])
def test_no_eff_holds_in_the_faded_and_in_the_strong_symbols(name):
    link = TURBO[name](GRID, zs.ETU(500.0), num_bits_per_symbol=4, num_iter=2, perfect_csi=True)
    sent = link.send(64, 0.1)
    ratios = np.abs(sent.x_hat - sent.symbols) ** 2 / sent.no_eff
    ratios = np.take_along_axis(np.asarray(ratios), np.argsort(sent.no_eff), -1)
    assert np.abs(db([ratios[:, :10].mean(), ratios[:, -10:].mean()])).max() < 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zak", "otsm", "cp-free"])
def test_256_qam_at_rate_0_9_has_no_floor_with_the_default_pilots(name):
    link = TURBO[name](zs.DDGrid(24, 8), MODEL, num_bits_per_symbol=8, coderate=0.9)
    sent = link.send(24, link.total_snr_db_to_no(55.0))
    assert np.array_equal(link.decode(sent.llr), sent.bits)


def test_a_users_waveform_has_hardware_a_sequence_and_storage(tmp_path):
    hardware = {"tx_impairments": [zs.RappAmplifier(9.0)], "rx_impairments": [zs.ADC(8)]}
    options = {"waveform": ON_PULSE["random"], "estimator": "sbl", "synchronize": True}
    link = zs.IterativeLink(GRID, MODEL, num_iter=2, precision="single", **options, **hardware)
    with eagerly():
        run = zs.FrameSequence(link, 1, max_transmissions=2, num_startup_frames=0).run(2, 30.0)
    assert run["acknowledged"].all()
    link, llrs = zs.IterativeLink(GRID, MODEL, waveform=OTSM(), estimator="sbl", num_iter=2), []
    for own in link, reloaded(link, tmp_path):
        config.seed = 1
        llrs.append(own.send(2, 0.05).llr)
        assert isinstance(own.estimator, zs.SBLEstimator)
    assert np.array_equal(*llrs)


@pytest.mark.slow
def test_in_tdd_the_uplink_predicts_the_downlink_within_afdms_one_symbol():
    link = zs.AFDMLink(GRID, zs.VehicularA(200.0), precoder=zs.RZFPrecoder(GRID))
    with eagerly():
        run = zs.FrameSequence(link, 2, csit="tdd", num_startup_frames=4).run(4, 25.0)
    assert np.median(run["sinr_db"]) > 12


def test_cp_free_ofdm_is_an_inverse_dft_of_each_run_and_interleaves_the_data():
    x, waveform = gaussian(0, 2, 12, 8), zs.CPFreeOFDM(16)
    assert_close(
        waveform.modulate(x), np.fft.ifft(x.reshape(2, 6, 16), norm="ortho").reshape(2, 96), 1e-9
    )
    link = zs.IterativeLink(GRID, MODEL, waveform=waveform, coderate=None)
    first_half = np.arange(link.num_information_bits) < link.num_information_bits // 2
    changed = link.tx(first_half[None] * 1) - link.tx(0 * first_half[None])
    assert np.all(np.sum(np.abs(np.reshape(changed, (6, 16))) ** 2, 1) > 1)


@pytest.mark.parametrize("name", OVER_OFDM)
def test_ours_over_cp_ofdm_are_unitary_waveforms(name):
    frame = OVER_OFDM[name](GRID, MODEL).frame_config
    x = tf.constant(gaussian(0, 2, *frame.modem.placement.data_mask.shape))
    s = frame.waveform.modulate(x)
    assert isinstance(frame.waveform, zs.Waveform)
    assert np.linalg.norm(s) == pytest.approx(np.linalg.norm(x))
    assert_close(np.ravel(frame.waveform.demodulate(s)), np.ravel(x), 1e-9)


@dataclass(frozen=True)
class Forgetful(OTSM):
    def demodulate(self, s):
        return s


def with_waveform(waveform, **options):
    return lambda: zs.IterativeLink(GRID, MODEL, waveform=waveform, **options)


EYE, PILOTS = np.eye(96, dtype="complex64"), zs.SpreadPilot(GRID)
REFUSALS = {
    r"multiplies the energy by 4 .* error of 3 ": with_waveform(Dense(2 * EYE)),
    "Dense is not unitary": with_waveform(
        Dense((EYE + np.roll(EYE, 1, 0)) * 0.5**0.5), pilots=PILOTS
    ),
    r"demodulate does not invert modulate, with a relative error of 1\.": with_waveform(
        Forgetful()
    ),
    "num_subcarriers=20 does not divide the 96 .* 16 or 24": with_waveform(zs.CPFreeOFDM(20)),
    "waveform=": with_waveform(OTSM),
    "does not show the channel's taps": with_waveform(
        OTSM(), pilots=PILOTS, estimator=zs.PilotEstimator(PILOTS)
    ),
    "estimator='omp'": with_waveform(None, estimator="omp"),
    "estimator='sbl' is for the turbo receiver": lambda: zs.PrecodedLink(estimator="sbl"),
    "use RZFPrecoder, or leave out waveform": lambda: zs.PrecodedLink(
        GRID, MODEL, waveform=OTSM(), precoder=zs.THPrecoder(GRID)
    ),
    "not supported behind THPrecoder": lambda: zs.PrecodedLink(
        GRID, MODEL, num_iter=2, precoder=zs.THPrecoder(GRID)
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()
