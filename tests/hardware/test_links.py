"""Links on their waveform."""

import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import AWGN, ApplyTimeChannel, RayleighBlockFading, cir_to_time_channel

import zak_sionna as zs
from tests.helpers import (
    PAPER_GRID,
    THREE_PATHS,
    assert_close,
    db,
    eagerly,
    error_db,
    noiseless,
    qpsk,
)
from zak_sionna.channel.source import source_of
from zak_sionna.channel.time_domain import TimeChannel
from zak_sionna.dd.pilot_peak import sets_the_peak

GRID, VEH_A, FLAT = zs.DDGrid(12, 8), zs.VehicularA(1e3), zs.DDPaths([1.0], [0.0], [0.0])
SLOT = zs.DDGrid(624, 14, 15e3, zs.RRCPulse(0.07, 0.07))
DOWN, UP = {"num_tx_ant": 3, "num_users": 2}, {"num_rx_ant": 3, "num_tx_ant": 2}
LINKS = {
    "precoded": (zs.PrecodedLink, {}),
    "thp": (zs.PrecodedLink, {"precoder": lambda: zs.THPrecoder(GRID)}),
    "conventional": (zs.ConventionalLink, {"num_rx_ant": 2}),
    "iterative": (zs.IterativeLink, {"num_iter": 2, **UP}),
    "ofdm": (zs.OFDMLink, {"window_length": 2e-6}),
    "ofdm downlink": (zs.OFDMLink, DOWN),
    "ofdm turbo": (zs.OFDMLink, {"num_iter": 2, **UP}),
}


def made(name, channel=VEH_A, **options):
    kind, own = LINKS[name]
    own = {key: value() if callable(value) else value for key, value in own.items()}
    return kind(GRID, channel, **{"coderate": None} | own | options)


def bits_for(link, frames):
    shape = frames, *link.channel_source.antennas.stream_axis, link.num_information_bits
    return np.random.default_rng(0).integers(2, size=shape)


def send(link, frames, snr_db, **given):
    config.seed = 1
    return link.send(frames, link.total_snr_db_to_no(snr_db), **given)


def sinr_db(sent):
    return -error_db(sent.x_hat, sent.symbols)


def frames_of(link, channel):
    return noiseless(link, tf.constant(qpsk(0, 2, link.num_data_symbols), "complex64"), channel).y


def test_the_time_domain_channel_is_sionnas():
    rate, size, source = 2e6, 600, source_of(THREE_PATHS, PAPER_GRID)
    times, drawn = (np.arange(size) - 300) / rate, source.draw(1)
    x = np.hanning(size) * np.exp(2j * np.pi * np.outer(times, [-2.5e5, 4e4, 1e5])).sum(1)
    a, tau = drawn.impulse_response((np.arange(size + 600) - 600) / rate)
    taps = cir_to_time_channel(rate, a[:, None, None, None, None], tau[:, None, None], -300, 300)
    x = tf.constant(x[None], tf.complex64)
    expected = ApplyTimeChannel(size, 601)(x[:, None, None], taps)[:, 0, 0, 300:-300]
    assert error_db(TimeChannel(source, drawn, times, rate)(x), expected) < -55


@pytest.mark.parametrize(
    ("channel", "pulse", "options"),
    [
        (zs.VehicularA(5e3), zs.RRCPulse(), {"oversampling": 2}),
        (zs.EVA(1e3), zs.GaussianPulse(), {"num_rx_ant": 2}),
        (zs.DDPaths([1, 0.5j], [-3e-6, 4e-6], [0, 2e3]), zs.GaussianSincPulse(), {}),
        (zs.TR38901Channel("tdl-c", 300e-9, 2e3), zs.RRCPulse(0.1, 0.05), {"oversampling": 3}),
        (RayleighBlockFading(1, 1, 1, 1), zs.RRCPulse(), {}),
    ],
    ids=["Veh-A", "EVA", "paths", "TDL", "block"],
)
def test_the_waveform_gives_the_frames_of_the_fast_path(channel, pulse, options):
    grid, oversampling = zs.DDGrid(18, 8, pulse=pulse), options.pop("oversampling", 4)
    fast, sampled = (
        zs.IterativeLink(grid, channel, coderate=None, oversampling=factor, **options)
        for factor in (None, oversampling)
    )
    drawn = fast.draw_channel(2)
    assert error_db(frames_of(sampled, drawn), frames_of(fast, drawn)) < -43


@pytest.mark.slow
def test_the_coloured_noise_is_that_of_the_fast_path():
    grid = zs.DDGrid(12, 8, pulse=zs.GaussianPulse())
    fast, sampled = (
        send(zs.ConventionalLink(grid, FLAT, coderate=None, perfect_csi=True, **own), 1024, 30.0)
        for own in ({}, {"oversampling": 4})
    )
    assert sinr_db(sampled) == pytest.approx(sinr_db(fast), abs=0.1)


@pytest.mark.parametrize("name", ["thp", "conventional", "ofdm downlink"])
def test_to_waveform_and_from_waveform_are_the_ends_of_the_link(name):
    link = made(name, tx_impairments=[zs.RappAmplifier(9.0)], rx_impairments=[zs.ADC(8)])
    source, bits, no, drawn = link.channel_source, bits_for(link, 4), 2e-3, link.draw_channel(4)
    config.seed = 1
    x = link.to_waveform(bits, *(drawn, no) * link.tx.precodes)
    r = AWGN()(TimeChannel(source, drawn, link.sample_times, link.sampling_frequency)(x), no)
    assert x.shape == (4, *source.antennas.axes[1:], len(link.sample_times))
    energy = np.sum(np.abs(x) ** 2) / 4 / source.antennas.num_streams / link.frame_energy()
    assert -0.8 < db(energy) < 0.1
    config.seed = 1
    sent = link.send(4, no, bits=bits, channel=drawn)
    assert np.array_equal(link.from_waveform(r, no), link.decode(sent.llr))
    assert np.mean(link.decode(sent.llr) != bits) < 0.01


def test_a_coded_link_runs_around_sionnas_noise_and_takes_a_filter_as_its_csit():
    link = zs.PrecodedLink(GRID, THREE_PATHS, precoder=zs.RZFPrecoder(GRID))
    bits, no = bits_for(link, 2), 0.01
    x = link.to_waveform(bits, THREE_PATHS, no)
    assert_close(link.to_waveform(bits, link.dd_filter(link.draw_channel(2)), no), x, 1e-4)
    r = AWGN()(zs.WaveformChannel(GRID)(x, THREE_PATHS), no)
    assert np.array_equal(link.from_waveform(r, no), bits)


@pytest.mark.parametrize("kind", [zs.PrecodedLink, zs.OFDMLink])
def test_an_impairment_sees_unit_power_over_the_time_that_the_frame_occupies(kind):
    seen = []

    class Probe(keras.layers.Layer):
        def call(self, x, frame_length):
            seen.append(tf.reduce_mean(tf.reduce_sum(tf.abs(x) ** 2, -1)) / frame_length)
            return x

    options = {"window_length": 8e-6, "pilot_boost_db": 6.0} if kind is zs.OFDMLink else {}
    send(kind(GRID, VEH_A, coderate=None, tx_impairments=[Probe()], **DOWN, **options), 32, 20.0)
    assert db(seen[-1]) == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("share", [0.02, 0.1])
def test_ofdm_has_the_textbook_ici_of_a_frequency_offset(share):
    options = {"perfect_csi": True, "rx_impairments": [zs.FrequencyOffset(share * 30e3)]}
    sent = send(zs.OFDMLink(zs.DDGrid(128, 8), FLAT, coderate=None, **options), 16, 70.0)
    kept = np.sinc(share) ** 2
    assert sinr_db(sent) == pytest.approx(db(kept / (1 - kept)), abs=0.3)


@pytest.mark.parametrize("kind", [zs.ConventionalLink, zs.OFDMLink])
def test_a_frequency_offset_is_a_common_doppler_shift(kind):
    shifted = THREE_PATHS._replace(doppler=np.add(THREE_PATHS.doppler, 700))
    offset, plain = (
        kind(GRID, VEH_A, coderate=None, oversampling=4, tx_impairments=own)
        for own in ([zs.FrequencyOffset(700.0)], [])
    )
    assert error_db(frames_of(offset, THREE_PATHS), frames_of(plain, shifted)) < -70


@pytest.mark.parametrize(
    "channel",
    [zs.VehicularA(4e3), zs.TR38901Channel("tdl-a", 1e-6, 4e3), RayleighBlockFading(1, 1, 1, 1)],
    ids=["paths", "sampled", "static"],
)
def test_perfect_csi_knows_the_offsets_and_the_gain_of_the_hardware(channel):
    def hardware(sign):
        return [zs.TimingOffset(1.5e-6), zs.FrequencyOffset(sign * 2e3 + 1e3)]

    loss = zs.PolynomialAmplifier([[0.8j]], 30.0)
    options = {"tx_impairments": [*hardware(1), loss], "rx_impairments": hardware(-1)}
    link = zs.ConventionalLink(GRID, channel, coderate=None, perfect_csi=True, **options)
    symbols = link.mapper(tf.constant(bits_for(link, 2), tf.float32))
    y, _, h, _ = noiseless(link, symbols, link.draw_channel(2))
    assert error_db(zs.twisted_convolution(GRID, h, link.grid_mapper(symbols)), y) < -40
    assert set(link.live_settings) == {"max_doppler", "pdr_db", "backoff_db"}


@pytest.mark.parametrize("kind", [zs.IterativeLink, zs.OFDMLink])
@pytest.mark.parametrize("offset", [(zs.FrequencyOffset, -600.0), (zs.TimingOffset, 6e-7)])
def test_an_estimator_with_a_prior_allows_for_the_tolerance_of_the_hardware(kind, offset):
    options = {"cyclic_prefix": 3e-6} if kind is zs.OFDMLink else {"num_iter": 2}
    options["rx_impairments"] = [offset[0](offset[1])]
    assert sinr_db(send(kind(PAPER_GRID, FLAT, coderate=None, **options), 4, 30.0)) > 24


@pytest.mark.parametrize(
    ("name", "perfect_csi"),
    [
        ("precoded", False),
        ("conventional", True),
        ("iterative", False),
        ("ofdm", True),
        ("ofdm turbo", False),
    ],
)
def test_no_eff_allows_for_the_distortion(name, perfect_csi):
    hardware = {
        "tx_impairments": [zs.RappAmplifier(5.0)],
        "rx_impairments": [zs.FrequencyOffset(100.0), zs.PhaseNoise(28e9), zs.ADC(5)],
    }
    link = made(name, coderate=0.5, num_bits_per_symbol=4, perfect_csi=perfect_csi, **hardware)
    sent = send(link, 32, 45.0)
    assert abs(db(np.mean(np.abs(sent.x_hat - sent.symbols) ** 2 / sent.no_eff))) < 1


@pytest.mark.parametrize("num_bits_per_symbol", [1, 4, 6])
def test_the_receiver_removes_the_gain_that_a_compressed_pilot_leaves(num_bits_per_symbol):
    options = {"num_bits_per_symbol": num_bits_per_symbol, "coderate": None}
    link = zs.ConventionalLink(**options, tx_impairments=[zs.RappAmplifier(6.0)])
    sent = send(link, 32, 30.0)
    errors = link.coded_modulation.squared_errors(sent.symbols, sent.x_hat)
    assert np.mean(sent.x_hat * np.conj(sent.symbols)).real == pytest.approx(1, abs=0.03)
    assert abs(db(np.mean(errors / sent.no_eff))) < 1


def test_a_cut_pulse_has_its_span_and_its_energy_and_a_longer_one_leaks_less():
    ideal, leaks = zs.ConventionalLink(coderate=None), []
    x = ideal.to_waveform(bits := bits_for(ideal, 8))
    for span in 4, 8, 16:
        link = zs.ConventionalLink(coderate=None, pulse_span=span)
        cut = link.to_waveform(bits).numpy()
        end = PAPER_GRID.occupied_duration / 2 + span / 2 / PAPER_GRID.bandwidth
        assert np.abs(cut[:, np.abs(link.sample_times) > end]).max() < 1e-5
        assert np.linalg.norm(cut) / np.linalg.norm(x) == pytest.approx(1, abs=0.01)
        leaks.append(zs.aclr_db(cut, link.sampling_frequency, PAPER_GRID.occupied_bandwidth))
    assert 20 < leaks[0] < leaks[1] < leaks[2] > 45


def test_a_window_lowers_ofdms_leakage_leaves_the_symbols_alone_and_is_charged():
    plain, windowed = (zs.OFDMLink(coderate=None, window_length=time) for time in (0.0, 8e-6))
    before, after = (
        zs.aclr_db(x.to_waveform(bits_for(x, 8)), x.sampling_frequency, 540e3, spacing=648e3)
        for x in (plain, windowed)
    )
    assert after > before + 8
    assert windowed.cyclic_prefix == plain.cyclic_prefix
    ratio = windowed.spectral_efficiency(0) / plain.spectral_efficiency(0)
    assert ratio == pytest.approx(35.9 / 43.9, abs=0.03)
    link = zs.OFDMLink(
        channel=zs.VehicularA(0.0), coderate=None, window_length=8e-6, perfect_csi=True
    )
    assert sinr_db(send(link, 4, 90.0, channel=THREE_PATHS._replace(doppler=0.0))) > 45


def test_low_papr_pilots_on_a_slot_of_real_size():
    channel = zs.EPA(1e3)

    def median(link):
        x = link.to_waveform(bits_for(link, 4))
        return np.median(zs.papr_db(x, link.nominal_power()))

    options = {"coderate": None, "num_bits_per_symbol": 4}
    ofdm = median(zs.OFDMLink(SLOT, channel, **options))
    assert median(zs.IterativeLink(SLOT, channel, **options)) > ofdm + 6
    with pytest.warns(UserWarning, match="pdr_db=-10 the pilot sets the waveform's peak"):
        zs.PrecodedLink(SLOT, channel, pdr_db=-10.0, tx_impairments=[zs.RappAmplifier(6.0)])
    with warnings.catch_warnings(action="error"):
        options |= {"tx_impairments": [zs.RappAmplifier(60.0)]}
        iterative = zs.IterativeLink(SLOT, channel, **options)
    assert median(iterative) < ofdm + 1


def test_the_papers_pilots_and_a_spread_one_do_not_set_the_peak():
    for pilots in zs.SinglePilot(PAPER_GRID), zs.IterativeLink().pilots, zs.SpreadPilot(SLOT):
        assert not sets_the_peak(pilots, pilots.pdr_db)


@keras.saving.register_keras_serializable("tests")
class Predistorter(keras.layers.Layer):
    def build(self, shape):
        self.cubic = self.add_weight((), "zeros")

    def call(self, x):
        return x * tf.cast(1 + self.cubic * tf.math.real(x * tf.math.conj(x)), x.dtype)


def impaired(kind=zs.PrecodedLink, **options):
    return kind(
        GRID,
        coderate=None,
        num_bits_per_symbol=4,
        tx_impairments=[Predistorter(), zs.RappAmplifier(6.0), zs.TimingOffset(1e-7)],
        rx_impairments=[zs.FrequencyOffset(30.0), zs.PhaseNoise(3.5e9), zs.ADC(8)],
        **options,
    )


@pytest.mark.slow
def test_a_link_trains_through_its_hardware_and_is_saved_with_it(tmp_path):
    link = impaired(channel=FLAT, train_pdr=True)
    trainer = zs.LinkTrainer(link)
    trainer.compile(keras.optimizers.Adam(0.02), run_eagerly=True)
    trainer.fit(np.full(32, 20.0), batch_size=16, verbose=0)
    assert link.tx_impairments[0].cubic.numpy() > 0.02
    assert link.pdr_db != -10
    link.tx_impairments[1].backoff_db = 7.1
    link.save(tmp_path / "link.keras")
    loaded = keras.saving.load_model(tmp_path / "link.keras")
    assert loaded.tx_impairments[1].backoff_db == 7.1
    assert_close(send(loaded, 2, 20.0).llr, send(link, 2, 20.0).llr, 1e-5)


@pytest.mark.slow
def test_a_compiled_link_follows_its_back_off_and_its_offsets():
    link = impaired(zs.ConventionalLink, channel=FLAT)
    run = tf.function(lambda: link.send(8, 1e-4), jit_compile=True)
    usual = sinr_db(run())
    link.tx_impairments[1].backoff_db = 0.0
    assert sinr_db(run()) < usual - 3
    link.tx_impairments[1].backoff_db, link.tx_impairments[2].offset = 6.0, 16e-6
    assert sinr_db(run()) < usual - 10
    assert run.experimental_get_tracing_count() == 1


@pytest.mark.slow
def test_a_sweep_sets_the_hardware_resumes_and_puts_it_back(tmp_path):
    links = {"ofdm": impaired(zs.OFDMLink, channel=FLAT), "ideal": zs.OFDMLink(GRID, FLAT)}
    axes = {"backoff_db": [0.1, 12], "frequency_offset": [0, 3e3], "total_snr_db": 40, "mcs": 12}
    with eagerly():
        for frames in 4, 8:
            results = zs.sweep(links, **axes, frames=frames, batch_size=4, out=tmp_path)
    sinrs = {(r.get("backoff_db"), r.get("frequency_offset")): r["sinr_db"] for r in results.rows}
    assert max(sinrs[0.1, 0], sinrs[12, 3e3]) + 10 < sinrs[12, 0] < sinrs[None, None]
    assert links["ofdm"].tx_impairments[1].backoff_db == 6
    assert results.plot().axes[0].get_xlabel() == "Input back-off (dB)"
    with pytest.raises(ValueError, match="give a link exactly one such impairment"):
        zs.sweep({"ideal": links["ideal"]}, ebno_db=0, backoff_db=3)


class OwnTransmit(zs.ConventionalLink):
    def transmit(self, symbols, channel, no):
        return symbols, no


def conventional(**options):
    return zs.ConventionalLink(GRID, coderate=None, **options)


def lambda_layer(function):
    return [keras.layers.Lambda(function)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: conventional(tx_impairments=lambda_layer(lambda x: x[:, ::2])), "sample for each"),
        (lambda: conventional(rx_impairments=lambda_layer(tf.abs)), "returns float32"),
        (lambda: conventional(tx_impairments=zs.ADC(4)), "is not a list"),
        (lambda: conventional(rx_impairments=[AWGN()]), r"rx_impairments\[0\].*SionnaLayer"),
        (lambda: conventional(rx_impairments=[zs.FrequencyOffset(6e5)]), "sampling band"),
        (lambda: conventional(rx_impairments=[zs.TimingOffset(1.0)]), "delay period"),
        (
            lambda: conventional(rx_impairments=[zs.PhaseNoise(1e9, sampling_frequency=1e6)]),
            "leave it out",
        ),
        (lambda: conventional(oversampling=1), "oversampling=1 is not valid"),
        (lambda: conventional(oversampling=4, dd_channel=zs.DDChannel(GRID)), "no effect"),
        (lambda: OwnTransmit(GRID, coderate=None, oversampling=4), "own transmit"),
        (lambda: conventional().from_waveform(np.ones((1, 96)), 0.1), r"must be \[batch, \d+\]"),
        (lambda: conventional(perfect_csi=True).from_waveform(np.ones(9), 0.1), "true channel"),
        (
            lambda: (x := made("precoded")).to_waveform(bits_for(x, 1)),
            "give both the channel and no",
        ),
        (lambda: (x := made("ofdm")).to_waveform(bits_for(x, 1), FLAT), "does not precode"),
        (lambda: zs.OFDMLink(window_length=1.0), "window_length=1.0 is not valid"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        (lambda: [zs.PolynomialAmplifier(np.ones((5, 1)))], "order 9 .* give oversampling=5"),
        (lambda: lambda_layer(lambda x: 2 * x), r"SNR is off.*tx_impairments.*\+6.0 dB"),
        (lambda: [keras.Sequential([zs.PolynomialAmplifier([[1]])])], "ignores its backoff_db"),
    ],
)
def test_what_would_be_quietly_wrong_is_warned_of(stages, message):
    with pytest.warns(UserWarning, match=message):
        zs.PrecodedLink(GRID, coderate=None, tx_impairments=stages())
