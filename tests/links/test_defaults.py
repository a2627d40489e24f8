"""Defaults follow the channel, the frame and the hardware, and stored links keep theirs."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.linalg import hadamard
from sionna.phy import config, ofdm

import zak_sionna as zs
from tests.helpers import FIXTURES, PAPER_GRID, db, error_db, noiseless, qpsk
from zak_sionna.links.catalog import LINKS
from zak_sionna.sweeps.identity import identity_of

LARGE = zs.DDGrid(128, 14, 15e3)
without_warnings = pytest.mark.filterwarnings("error::UserWarning")


def num_lost(link, snr_db, frames):
    sent = link.send(frames, link.total_snr_db_to_no(snr_db))
    return np.sum(np.any(link.decode(sent.llr) != sent.bits, -1))


@without_warnings
@pytest.mark.parametrize(
    ("kind", "bits"),
    [(zs.IterativeLink, 4), (zs.AFDMLink, 2), (zs.MCOTFSLink, 4), (zs.ZakOFDMLink, 2)],
)
def test_a_small_frame_that_its_channel_nearly_fills(kind, bits):
    grid = zs.DDGrid(8, 8, 7.5e3)
    channel = zs.PowerDelayProfile(np.arange(3) / grid.bandwidth, [0, 0, 0], 1.9e3)
    assert num_lost(kind(grid, channel, num_bits_per_symbol=bits), 35.0, 32) == 0


def test_a_pilot_is_superimposed_where_the_guard_is_large_and_the_unknowns_few():
    two_paths = zs.PowerDelayProfile([0, 20e-6], [0, 0], 1e3)
    assert isinstance(zs.IterativeLink(channel=two_paths).pilots, zs.SpreadPilot)


@without_warnings
@pytest.mark.parametrize(
    ("name", "channel"),
    [("ofdm", zs.VehicularA(14e3)), ("ofdm-rzf", zs.ETU(5e3)), ("dft-s-ofdm", zs.VehicularA(8e3))],
)
def test_ofdm_follows_a_fast_channel(name, channel):
    assert num_lost(LINKS[name].build(PAPER_GRID, channel, num_bits_per_symbol=4), 35.0, 64) <= 1


def test_ofdm_keeps_the_doppler_period_where_that_suffices_or_pilots_are_given():
    usual = zs.OFDMLink()
    assert (usual.subcarrier_spacing, usual.pilot_spacing, usual.interleave) == (
        30e3,
        (2, 6),
        False,
    )
    assert zs.OFDMLink(channel=zs.VehicularA(8e3), pilot_spacing=(1, 3)).subcarrier_spacing == 30e3
    assert zs.OFDMLink(channel=zs.VehicularA(8e3), subcarrier_spacing=30e3).pilot_spacing == (1, 6)


@pytest.mark.parametrize("spreads", [False, True])
def test_several_code_blocks_are_interleaved(spreads):
    options = {"num_bits_per_symbol": 8, "coderate": 0.9, "transform_precoding": spreads}
    options["channel"] = zs.VehicularA(100.0)
    assert zs.OFDMLink(LARGE, **options).interleave
    assert not zs.OFDMLink(LARGE, interleave=False, **options).interleave


@without_warnings
@pytest.mark.parametrize("name", ["precoded", "iterative", "zak-ofdm-rzf", "mc-otfs", "afdm"])
def test_with_an_amplifier_no_default_pilot_sets_the_peak_of_a_large_frame(name):
    link = LINKS[name].build(
        LARGE, zs.VehicularA(100.0), tx_impairments=[zs.RappAmplifier(40.0)], coderate=None
    )
    bits = config.np_rng.integers(2, size=(8, link.num_information_bits))
    csit = (link.draw_channel(8), 1.0) if link.tx.precodes else ()
    assert np.median(zs.papr_db(link.to_waveform(bits, *csit), link.nominal_power())) < 11.5


def test_a_pilot_that_the_user_has_set_is_not_lowered():
    hardware = {"tx_impairments": [zs.RappAmplifier(6.0)]}
    with pytest.warns(UserWarning, match="sets the waveform's peak"):
        links = [
            zs.PrecodedLink(LARGE, pdr_db=-10.0, **hardware),
            zs.PrecodedLink(LARGE, low_papr=False, **hardware),
            zs.ConventionalLink(LARGE, pdr_db=0.0, **hardware),
            zs.ConventionalLink(LARGE, **hardware),
        ]
    assert [link.pdr_db for link in links] == [-10, -10, 0, -5]
    assert zs.PrecodedLink(LARGE, **hardware).pdr_db < -14 < zs.PrecodedLink(LARGE).pdr_db


def test_each_name_has_the_defaults_of_its_python_link():
    grid, channel = PAPER_GRID, zs.VehicularA(1e3)
    links = {
        "precoded": zs.PrecodedLink(grid, channel),
        "precoded-rzf": zs.PrecodedLink(grid, channel, precoder=zs.RZFPrecoder(grid)),
        "precoded-thp": zs.PrecodedLink(grid, channel, precoder=zs.THPrecoder(grid)),
        "conventional": zs.ConventionalLink(grid, channel),
        "iterative": zs.IterativeLink(grid, channel),
        "ofdm": zs.OFDMLink(grid, channel),
        "ofdm-rzf": zs.OFDMLink(grid, channel, num_tx_ant=1),
        "cp-free-ofdm": zs.IterativeLink(grid, channel, waveform=zs.CPFreeOFDM(18)),
        "dft-s-ofdm": zs.OFDMLink(grid, channel, transform_precoding=True),
        "zak-ofdm": zs.ZakOFDMLink(grid, channel),
        "zak-ofdm-rzf": zs.ZakOFDMLink(grid, channel, precoder=zs.RZFPrecoder(grid)),
        "mc-otfs": zs.MCOTFSLink(grid, channel),
        "afdm": zs.AFDMLink(grid, channel),
    }
    for name, entry in LINKS.items():
        assert identity_of(entry.build(grid, channel)) == identity_of(links[name])
    assert (links["dft-s-ofdm"].num_iter, links["ofdm-rzf"].pilot_spacing) == (4, (2, 3))


@keras.saving.register_keras_serializable("tests")
class WideOFDM(zs.OFDMLink):
    def __init__(self, **options):
        super().__init__(PAPER_GRID, zs.VehicularA(8e3), **options)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("fast_ofdm", {"subcarrier_spacing": 30e3, "pilot_spacing": (2, 6)}),
        ("ofdm_subclass", {"subcarrier_spacing": 30e3, "pilot_spacing": (2, 6)}),
        ("dft_s_ofdm", {"num_iter": 1, "num_data_symbols": 270}),
        ("large_ofdm", {"interleave": False, "num_information_bits": 11776}),
        ("amplified", {"low_papr": False, "pdr_db": -10}),
    ],
)
def test_a_link_stored_by_0_6_keeps_its_settings_when_saved_again(name, settings, tmp_path):
    link = keras.saving.load_model(FIXTURES / f"{name}_format_1.keras")
    link.save(tmp_path / "again.keras")
    for each in link, keras.saving.load_model(tmp_path / "again.keras"):
        assert {key: getattr(each, key) for key in settings} == settings


def test_a_subclass_keeps_its_choices_when_a_default_changes(tmp_path, monkeypatch):
    link = WideOFDM(num_bits_per_symbol=4)
    link.save(tmp_path / "link.keras")
    monkeypatch.setattr("zak_sionna.links.ofdm_defaults._CODED_MARGIN_DB", 20.0)
    assert WideOFDM(num_bits_per_symbol=4).subcarrier_spacing > link.subcarrier_spacing == 60e3
    assert keras.saving.load_model(tmp_path / "link.keras").subcarrier_spacing == 60e3


@keras.saving.register_keras_serializable("tests")
class Walsh(keras.layers.Layer):
    def __init__(self, is_inverse=False, size=16, **kwargs):
        super().__init__(**kwargs)
        self.is_inverse, self.size = is_inverse, size

    def call(self, x):
        matrix = tf.constant(hadamard(self.size) / self.size**0.5, x.dtype)
        if self.is_inverse:
            return tf.linalg.matrix_transpose(tf.reshape(x, [-1, self.size, 16])) @ matrix
        return tf.reshape(tf.linalg.matrix_transpose(x @ matrix), [-1, 16 * self.size])


@pytest.mark.parametrize(("kind", "size"), [(zs.IterativeLink, 4), (zs.PrecodedLink, 16)])
def test_another_transform_is_refused(kind, size):
    stages = {"modulator": Walsh(size=size), "demodulator": Walsh(True, size)}
    with pytest.raises(
        ValueError, match=r"modulator and demodulator .* presumes the Zak transform"
    ):
        kind(zs.DDGrid(16, size), **stages)


def test_another_transform_is_refused_by_ofdm():
    class Reversed(keras.layers.Layer):
        def call(self, s):
            return ofdm.OFDMDemodulator(128, 0, 10)(s)[..., ::-1]

    with pytest.raises(ValueError, match="presumes the Fourier transform"):
        zs.OFDMLink(demodulator=Reversed())


@pytest.mark.parametrize(
    "after",
    [
        lambda y: tf.complex(tf.round(4 * tf.math.real(y)), tf.round(4 * tf.math.imag(y))) / 4,
        lambda y: 3j * y,
        lambda y: zs.twisted_convolution(PAPER_GRID, [[0], [1], [1]], y),
    ],
    ids=["fixed point", "a gain", "a filter"],
)
@without_warnings
def test_an_approximation_of_the_zak_transform_passes(after):
    class Approximate(zs.ZakDemodulator):
        def call(self, r):
            return after(super().call(r))

    assert isinstance(
        zs.ConventionalLink(demodulator=Approximate(PAPER_GRID)).demodulator, Approximate
    )


def test_another_transform_may_have_its_own_receiver_and_a_stored_one_opens():
    grid, stages = zs.DDGrid(16, 16), {"modulator": Walsh(), "demodulator": Walsh(True)}
    pilots = zs.SpreadPilot(grid)
    network = keras.Sequential(
        [keras.layers.Lambda(tf.math.real), keras.layers.Flatten(), keras.layers.Dense(512)]
    )
    assert zs.IterativeLink(grid, pilots=pilots, receiver=network, **stages).receiver is network
    stored = zs.IterativeLink(grid).get_config()
    stored |= {
        name: {"layer": keras.saving.serialize_keras_object(x)} for name, x in stages.items()
    }
    with pytest.warns(UserWarning, match="stored link's results are wrong"):
        assert isinstance(zs.IterativeLink.from_config(stored).modulator, Walsh)


@pytest.mark.parametrize("pulse", [zs.SincPulse(), zs.RRCPulse(0.1, 0.013), zs.RRCPulse(0.01, 0.2)])
def test_a_link_applies_the_long_tails_of_its_pulse(pulse):
    """Against the sum over all instants of the frame, with the pulse's ambiguity along delay."""
    grid, paths = zs.DDGrid(18, 18, pulse=pulse), zs.VehicularA(1e3)(4)
    link = zs.ConventionalLink(grid, coderate=None)
    symbols, n = tf.constant(qpsk(0, 4, link.num_data_symbols), "complex64"), np.arange(-200, 201)
    s = link.modulator(link.grid_mapper(symbols)).numpy()
    window, r = pulse.spectrum("doppler", n / 324), np.zeros((4, 324), complex)
    for frame, own in enumerate(zip(*(x.numpy().astype(complex) for x in paths), strict=True)):
        for gain, delay, shift in zip(*own, strict=True):
            late, turn = delay.real * grid.bandwidth, shift.real / grid.bandwidth
            lags = tf.constant(n[:, None] - n - late)
            matrix = pulse.ambiguity("delay", lags, tf.constant(turn, tf.float64)).numpy()
            matrix = matrix * np.exp(1j * np.pi * turn * (n[:, None] + n - late))
            np.add.at(r[frame], n % 324, gain * window * (matrix @ (window * s[frame, n % 324])))
    assert error_db(noiseless(link, symbols, paths).y, zs.ZakDemodulator(grid)(r)) < -40


@pytest.mark.slow
@without_warnings
@pytest.mark.parametrize(
    ("name", "pulse"), [("precoded", zs.GaussianPulse()), ("precoded-thp", zs.GaussianSincPulse())]
)
def test_a_precoded_waveform_has_the_energy_that_is_charged(name, pulse):
    link = LINKS[name].build(zs.DDGrid(18, 18, pulse=pulse), zs.VehicularA(1e3), coderate=None)
    bits = config.np_rng.integers(2, size=(16, link.num_information_bits))
    samples = link.to_waveform(bits, link.draw_channel(16), link.total_snr_db_to_no(25.0))
    assert abs(db(np.sum(np.abs(samples) ** 2) / 16 / link.frame_energy())) < 0.15
