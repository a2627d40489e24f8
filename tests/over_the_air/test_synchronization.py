import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import PAPER_GRID, compiled, db, eagerly
from tests.over_the_air import air
from zak_sionna.channel.propagation import Propagation
from zak_sionna.links.catalog import LINKS

RATE, FLAT = 2.16e6, ((1.0, 0.0, 0.0),)


def captures(layer, count, snr_db, paths=FLAT):
    rng = np.random.default_rng(0)
    waits, offsets = rng.uniform(1e-4, 4e-4, count), rng.uniform(-70e3, 70e3, count)
    rows = [
        air.capture(layer.preamble, RATE, RATE, snr_db, offset, 0, wait, paths, seed)
        for seed, (wait, offset) in enumerate(zip(waits, offsets, strict=True))
    ]
    return np.stack([np.pad(row, (0, 2300 - len(row))) for row in rows]), waits * RATE, offsets


@pytest.mark.parametrize("snr_db", [0, 20])
def test_time_and_frequency_are_found_near_the_cramer_rao_bound(snr_db):
    layer = zs.Synchronizer(PAPER_GRID, RATE)
    r, starts, offsets = captures(layer, 48, snr_db)
    start, offset, found = map(np.asarray, layer(1e9 * r))
    assert found.all()
    weights = np.abs(layer.preamble) ** 2
    information = 8 * np.pi**2 * weights.sum() / 4 * 10 ** (snr_db / 10)
    duration = np.cov(np.arange(len(weights)) / RATE, aweights=weights)
    spectrum = np.abs(np.fft.fft(layer.preamble)) ** 2
    band = np.cov(np.fft.fftfreq(len(spectrum)), aweights=spectrum)
    assert abs(db(np.mean((offset - offsets) ** 2) * information * duration)) < 2
    assert abs(db(np.mean((start - starts) ** 2) * information * band)) < 2


def test_with_a_profile_the_start_is_the_first_path_and_not_the_strongest():
    paths = (0.5, 0.0, 0.0), (0.85j, 12e-6, 0.0)
    blind = zs.Synchronizer(PAPER_GRID, RATE)
    told = zs.Synchronizer(PAPER_GRID, RATE, zs.PowerDelayProfile([0, 12e-6], [0, 0], 0.0))
    r, starts, offsets = captures(blind, 8, 20, paths)
    assert np.allclose(blind(r).start, starts + 12e-6 * RATE, atol=0.5)
    assert np.allclose(told(r).start, starts, atol=0.5)
    assert np.allclose(told(r).offset, offsets, atol=200)


def test_nothing_is_found_in_noise_silence_a_tone_or_a_frame_and_nan_stays_in_its_row():
    layer, link = zs.Synchronizer(PAPER_GRID, RATE), zs.ConventionalLink(coderate=None)
    frames = link.to_waveform(np.random.default_rng(0).integers(2, size=(8, 324))).numpy()
    noise = np.random.default_rng(0).normal(size=(*frames.shape, 2)) @ [1, 1j]
    assert not np.any(layer(np.vstack([frames, noise, 0 * noise[:1], 0 * noise[:1] + 1])).found)
    r = captures(layer, 2, 20)[0]
    r[0, 5] = np.nan
    assert np.isnan(layer(r).offset).tolist() == [True, False]


def test_the_layer_compiles_takes_antennas_and_is_saved_in_a_functional_model(tmp_path):
    layer = zs.Synchronizer(PAPER_GRID, RATE, zs.EPA(0.0))
    r, starts, _ = captures(layer, 3, 20)
    r = tf.constant(np.stack([0 * r, 1j * r], 1), tf.complex64)
    inputs = keras.Input(r.shape[1:], dtype="complex64")
    keras.Model(inputs, layer(inputs).start).save(tmp_path / "model.keras")
    for found in compiled(layer)(r).start, keras.saving.load_model(tmp_path / "model.keras")(r):
        assert np.allclose(found, starts, atol=0.3)


def sinrs_db(link, no, frames=16):
    config.seed = 1
    sent = link.send(frames, no)
    return -db(np.mean(np.abs(sent.x_hat - sent.symbols) ** 2, -1))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (zs.ConventionalLink, {"num_rx_ant": 2}),
        (zs.PrecodedLink, {}),
        (zs.OFDMLink, {"rx_impairments": [zs.FrequencyOffset(-9e3), zs.ADC(8)]}),
    ],
)
def test_a_link_finds_a_satellite_that_it_is_not_told_of(kind, options):
    shift = zs.satellite_doppler(600e3, 50, 2e9)
    channel = zs.NTNChannel("ntn-tdl-c", 100e-9, 100.0, doppler_offset=shift, delay_offset=2e-5)
    ideal = {name: value for name, value in options.items() if name != "rx_impairments"}
    told = kind(channel=channel, coderate=None, **ideal)
    link = kind(channel=channel, coderate=None, synchronize=True, **options)
    found = sinrs_db(link, no := np.repeat([0.01, 1e-4], 8))
    assert np.all(found[:8] > sinrs_db(told, no)[:8] - 2)
    assert np.median(found[8:]) > 30


@pytest.mark.parametrize(
    ("name", "channel"),
    [
        ("precoded-rzf", zs.VehicularA(5e3)),
        ("ofdm", zs.ETU(14e3)),
        ("conventional", zs.VehicularA(10e3)),
    ],
)
def test_a_doppler_spread_leaves_no_error_floor(name, channel):
    link = LINKS[name].build(PAPER_GRID, channel, synchronize=True)
    sent = link.send(64, link.total_snr_db_to_no(35.0))
    assert np.array_equal(link.decode(sent.llr), sent.bits)


@pytest.mark.parametrize(
    "channel", [zs.VehicularA(2e3), zs.TR38901Channel("tdl-a", 3e-7, 2e3)], ids=["paths", "sampled"]
)
def test_the_channel_goes_on_before_the_frame(channel):
    link = zs.ConventionalLink(channel=channel, coderate=None, synchronize=True)
    drawn = Propagation(link.channel_source, link.draw_channel(4))
    gains = link.frame_config.preamble_layout.in_time(drawn).gains.numpy()
    steps = np.sqrt(np.sum(np.abs(np.diff(gains)) ** 2, (0, 1, 2, 3)))[1:-300]
    assert steps.max() < 3 * steps.min()


def test_sparse_pilots_do_not_pull_the_offset_to_one_of_their_aliases():
    link = zs.OFDMLink(channel=zs.VehicularA(100.0), pilot_spacing=(19, 1), synchronize=True)
    sent = link.send(16, link.total_snr_db_to_no(25.0))
    assert np.array_equal(link.decode(sent.llr), sent.bits)


def test_the_preamble_is_charged_and_the_halves_find_it_anywhere():
    told, link = (zs.OFDMLink(coderate=None, synchronize=x) for x in (False, True))
    bits = np.random.default_rng(0).integers(2, size=(16, link.num_information_bits))
    x = link.to_waveform(bits).numpy()
    assert np.sum(np.abs(x) ** 2) / 16 == pytest.approx(float(link.frame_energy()), rel=0.01)
    ratio = len(link.sample_times) / len(told.sample_times)
    assert link.time_bandwidth / told.time_bandwidth == pytest.approx(ratio)
    r = air.capture(x[0], *[link.sampling_frequency] * 2, 40, -51e3, wait=1.2345e-3, paths=FLAT)
    assert np.array_equal(link.from_waveform(r[None] * np.std(x), 1e-3)[0], bits[0])


@pytest.mark.slow
def test_a_missed_frame_is_a_block_error_and_a_told_receiver_removes_the_offsets():
    far = zs.VehicularA(1e3, doppler_offset=48e3, delay_offset=2e-5)
    links = {
        "near": zs.ConventionalLink(),
        "far": zs.ConventionalLink(channel=far),
        "searching": zs.ConventionalLink(channel=far, synchronize=True),
    }
    with eagerly():
        rows = zs.sweep(links, total_snr_db=[-25, 30], frames=8, batch_size=8).rows
    assert [row["block_errors"] for row in rows] == [8, 0] * 3
    assert rows[1]["sinr_db"] == rows[3]["sinr_db"]
    assert type(links["far"]).from_config(links["far"].get_config()).channel == far


@pytest.mark.parametrize(
    ("model", "k_db"),
    [("ntn-tdl-a", None), ("ntn-tdl-b", None), ("ntn-tdl-c", 10.224), ("ntn-tdl-d", 11.707)],
)
def test_the_ntn_tables_have_their_delay_spread_and_their_k_factor(model, k_db):
    channel = zs.NTNChannel(model, 100e-9, 10.0)
    powers = channel.mean_powers
    assert np.cov(channel.delays, aweights=powers, ddof=0) ** 0.5 == pytest.approx(1e-7, rel=0.01)
    is_steady = np.std(np.abs(channel(64).gain[:, 0])) < 1e-6
    assert is_steady == (k_db is not None)
    assert k_db is None or db(powers[0] / powers[1]) == pytest.approx(k_db, abs=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: zs.OFDMLink(synchronize=True, perfect_csi=True), "knows the timing already"),
        (lambda: zs.PrecodedLink(synchronize=True, num_tx_ant=2), "one antenna sends"),
        (lambda: zs.PrecodedLink(synchronize=True, csit="stale"), "only perfect CSIT"),
        (
            lambda: zs.OFDMLink(channel=zs.EPA(0, doppler_offset=3e5), synchronize=True),
            "wider grid",
        ),
        (lambda: zs.OFDMLink(channel=zs.EPA(0, delay_offset=0.2), synchronize=True), "16 frames"),
        (lambda: zs.TR38901Channel("tdl-a", 1e-7, 0, delay_offset=20), "delay_offset=20 is not"),
        (lambda: zs.NTNChannel("tdl-a", 1e-7, 0), "choose one of 'ntn-tdl-a'"),
        (lambda: zs.satellite_doppler(600, 50, 2e9), "altitude=600 is not valid.*metres"),
        (lambda: zs.Synchronizer(PAPER_GRID, RATE)(np.ones((1, 99))), "at least the preamble's"),
    ],
)
def test_what_cannot_be_synchronized_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
