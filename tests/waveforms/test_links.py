import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import PAPER_GRID, compiled, db, eagerly
from zak_sionna.links.catalog import LINKS
from zak_sionna.studies.claims import check_predictability
from zak_sionna.studies.predictability import PLAIN, TWISTED, ZAK, study_predictability

TURBO = ["zak-ofdm", "mc-otfs", "afdm", "dft-s-ofdm"]
ALL = [*TURBO, "zak-ofdm-rzf"]
SMALL, CHANNEL = zs.DDGrid(12, 10), zs.VehicularA(1e3)


def miscalibration_db(sent):
    return db(np.mean(np.abs(sent.x_hat - sent.symbols) ** 2 / sent.no_eff))


@pytest.mark.parametrize("name", ALL)
def test_no_eff_is_calibrated_where_frames_begin_to_fail(name):
    link = LINKS[name].build(SMALL, zs.VehicularA(3e3), num_bits_per_symbol=4)
    assert abs(miscalibration_db(link.send(32, link.total_snr_db_to_no(17.0)))) < 1


def test_dft_s_ofdm_is_calibrated_in_each_symbol_of_a_frame_that_fades():
    """The strong symbols are decided, and that must not make the weak ones look sure."""
    fading = zs.DDPaths([0.56, 0.43j] * 2, [0, 2e-6] * 2, [1400.0] * 2 + [-1400.0] * 2)
    options = {"num_bits_per_symbol": 4, "coderate": None, "perfect_csi": True, "num_iter": 3}
    link = zs.OFDMLink(zs.DDGrid(240, 8), fading, pilot_spacing=(30, 1), **SPREAD, **options)
    sent = link.send(8, 0.04)
    ratios = np.reshape(np.abs(sent.x_hat - sent.symbols) ** 2 / sent.no_eff, (8, -1, 240))
    by_symbol = db(ratios.mean((0, 2)))
    assert np.abs(by_symbol[[0, -1]]).max() < 0.5  # the two weakest
    assert np.abs(by_symbol).max() < 1.5


@pytest.mark.parametrize("name", ALL)
def test_all_energy_and_time_are_charged(name):
    link = LINKS[name].build(SMALL, CHANNEL, coderate=None, cyclic_prefix=9e-6, window_length=4e-6)
    bits = config.np_rng.integers(2, size=(128, link.num_information_bits))
    known = {"csit": zs.DDPaths([1.0], [0.0], [0.0]), "no": 0.1} if "rzf" in name else {}
    x = link.to_waveform(bits, **known)
    assert np.sum(np.abs(x) ** 2) / 128 == pytest.approx(float(link.frame_energy()), rel=0.015)
    duration = x.shape[1] / link.sampling_frequency
    assert link.time_bandwidth == pytest.approx(duration * SMALL.bandwidth / 0.9)


@pytest.mark.parametrize("name", ["afdm", "dft-s-ofdm", "zak-ofdm-rzf"])
def test_each_takes_impairments_synchronization_and_a_sequence_and_is_saved(name, tmp_path):
    hardware = {"tx_impairments": [zs.RappAmplifier(9.0)], "rx_impairments": [zs.ADC(8)]}
    channel = zs.TR38901Channel("tdl-a", 300e-9, 500.0, doppler_offset=2e4)
    link = LINKS[name].build(SMALL, channel, synchronize=True, **hardware)
    link.save(tmp_path / "link.keras")
    outputs = []
    for own in link, keras.saving.load_model(tmp_path / "link.keras"):
        config.seed = 1
        outputs.append(own.send(2, 1e-3).llr)
    assert np.array_equal(*outputs)
    sequence = zs.FrameSequence(link, 1, max_transmissions=2, num_startup_frames=0)
    with eagerly():
        assert sequence.run(2, 30.0)["acknowledged"].all()


@pytest.mark.slow
def test_under_xla_it_follows_its_settings_and_nears_perfect_csi():
    link = zs.MCOTFSLink(SMALL, zs.VehicularA(3e3), coderate=None, num_iter=2)
    genie = zs.MCOTFSLink(SMALL, zs.VehicularA(3e3), coderate=None, num_iter=2, perfect_csi=True)
    run, channel = compiled(lambda h: link.send(16, 0.02, channel=h)), link.draw_channel(16)

    def sinr_db(sent):
        return -db(np.mean(np.abs(sent.x_hat - sent.symbols) ** 2, 1)).mean()

    usual, best = sinr_db(run(channel)), sinr_db(genie.send(16, 0.02, channel=channel))
    assert best - 2 < usual < best
    link.max_doppler = 0.0
    assert sinr_db(run(channel)) < usual - 5


def test_the_gradient_through_the_receiver_matches_finite_differences():
    points = zs.TrainableConstellation(2, precision="double")
    link = zs.AFDMLink(SMALL, CHANNEL, num_iter=1, constellation=points, precision="double")

    def loss():
        config.seed = 1
        sent = link.send(2, 0.2, training=True)
        return tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(sent.coded_bits, sent.llr))

    with tf.GradientTape() as tape:
        before = loss()
    gradient = tape.gradient(before, points.real).numpy()
    points.real.assign_add(1e-4 * gradient)
    # The iterative solver is differentiated as if it had converged.
    assert float(loss() - before) == pytest.approx(1e-4 * np.sum(gradient**2), rel=0.1)


@pytest.mark.slow
def test_one_pilot_predicts_zak_otfs_and_mc_otfs_without_doppler():
    rows = study_predictability(0)
    at = {(row["link"], row["max_doppler"]): row["nmse_db"] for row in rows}
    assert max(at[name, 0] for name in (ZAK, TWISTED, PLAIN)) < -35
    assert at[ZAK, 5e3] < at[TWISTED, 5e3] < at[PLAIN, 5e3]
    assert check_predictability(rows)[0].verdict == "agrees"


def faster(link):
    link.max_doppler = 2e3


SPREAD = {"transform_precoding": True}
REFUSALS = {
    r"c1=0.00154321 cannot separate .* from 3 to 108, divided by 648": lambda: zs.AFDMLink(
        c1=1 / 648
    ),
    "c1=0.4 cannot separate": lambda: zs.AFDMLink(c1=0.4),
    "No c1 separates .* larger grid": lambda: zs.AFDMLink(zs.DDGrid(2, 4), zs.ETU(14e3)),
    "cyclic_prefix=4e-05": lambda: zs.MCOTFSLink(cyclic_prefix=4e-5),
    "longer than the symbol of 12 samples": lambda: zs.MCOTFSModulator(SMALL, 13),
    "needs a prefix that is cyclic": lambda: zs.AFDMModulator(15, 0.1, fft_size=32),
    r"give \(symbols, 1\)": lambda: zs.OFDMLink(pilot_spacing=(3, 3), **SPREAD),
    r"give RZFPrecoder\(grid\)": lambda: zs.ZakOFDMLink(precoder=zs.THPrecoder(PAPER_GRID)),
    "no argument num_itr=2. It takes .*num_iter": lambda: zs.AFDMLink(num_itr=2),
    "build it with the fastest channel": lambda: faster(zs.MCOTFSLink()),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()
