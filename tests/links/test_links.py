import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import special
from sionna.phy import config
from sionna.phy.utils import sim_ber

import zak_sionna as zs
from tests.helpers import PAPER_GRID, assert_close, compiled, db
from tests.loading import outputs_in_a_fresh_process
from zak_sionna import ConventionalLink, DDGrid, OFDMLink, PrecodedLink
from zak_sionna.frames.codes.blocks import Segmentation

IDENTITY, SMALL = zs.DDPaths([1.0], [0.0], [0.0]), DDGrid(12, 6)


def rzf_link(grid=PAPER_GRID, *args, **options):
    return PrecodedLink(grid, *args, precoder=zs.RZFPrecoder(grid), **options)


def predicted_link(*args, **options):
    return PrecodedLink(*args, csit="predicted", **options)


LINKS = [PrecodedLink, rzf_link, ConventionalLink, OFDMLink]


def frame_errors(sent):
    return np.mean(np.abs(sent.x_hat - sent.symbols) ** 2, -1)


def test_the_papers_accounts():
    precoded, conventional = PrecodedLink(), ConventionalLink()
    assert (precoded.num_information_bits, conventional.num_information_bits) == (323, 162)
    assert (
        conventional.pilots.data_mask.tolist() == zs.EmbeddedPilot(PAPER_GRID, 9).data_mask.tolist()
    )
    assert precoded.spectral_efficiency(0.1) == pytest.approx(0.9 * 323 / (324 * 1.44))
    assert float(precoded.ebno_db_to_no(10.0)) == pytest.approx(1.1 / 10)
    assert float(conventional.ebno_db_to_no(10.0)) == pytest.approx(2 / 10)
    assert float(conventional.total_snr_db_to_no(20.0)) == pytest.approx(0.01)


class EnergyMeter(keras.layers.Layer):
    """Stands in for a modulator, and notes what it sends."""

    def __init__(self, modulator):
        super().__init__()
        self.modulator = modulator

    def call(self, x):
        s = self.modulator(x)
        self.energy = np.sum(np.abs(s) ** 2) / len(s)
        return s


@pytest.mark.parametrize("make", LINKS)
def test_the_energy_charged_is_the_energy_sent(make):
    meter = EnergyMeter(make(coderate=None).modulator)
    link = make(coderate=None, modulator=meter, num_bits_per_symbol=4)
    link(64, 10.0)
    assert meter.energy == pytest.approx(float(link.frame_energy()), rel=0.015)


@pytest.mark.parametrize(
    ("make", "bits", "snr_db"), [(PrecodedLink, 2, 6), (ConventionalLink, 4, 13), (OFDMLink, 8, 26)]
)
def test_uncoded_ser_over_awgn_matches_theory(make, bits, snr_db):
    link = make(channel=IDENTITY, coderate=None, num_bits_per_symbol=bits, perfect_csi=True)
    errors = link.symbol_errors(link.send(100, 10 ** (-snr_db / 10))).numpy()
    per_axis = (1 - 2 ** (-bits / 2)) * special.erfc(
        np.sqrt(1.5 * 10 ** (snr_db / 10) / (2**bits - 1))
    )
    expected = (1 - (1 - per_axis) ** 2) * 100 * link.num_data_symbols
    assert abs(errors.sum() - expected) < 3.5 * np.sqrt(expected)


@pytest.mark.parametrize(
    ("make", "bits"), [(PrecodedLink, 2), (rzf_link, 6), (ConventionalLink, 6)]
)
def test_no_eff_is_within_1_db_of_the_measured_error_from_0_to_50_db(make, bits):
    snrs_db = np.repeat(np.arange(0, 51, 10), 32)
    sent = make(coderate=None, num_bits_per_symbol=bits).send(len(snrs_db), 10 ** (-snrs_db / 10))
    mismatch = db(np.mean(sent.no_eff, -1) / frame_errors(sent)).reshape(6, 32)
    assert np.all(np.median(np.abs(mismatch), 1) < 1)


@pytest.mark.parametrize("make", LINKS)
def test_perfect_knowledge_is_never_worse_and_errors_fall_with_snr(make):
    errors = []
    for perfect in False, True:
        link = make(SMALL, coderate=None, perfect_csi=perfect)
        config.seed = 1
        errors.append(link.symbol_errors(link.send(384, np.repeat([1.0, 0.1, 1e-6], 128))))
    estimated, known = np.reshape(errors, (2, 3, 128)).sum(-1)
    assert np.all(known <= estimated)
    assert np.all(np.diff([estimated, known]) < 0)


@pytest.mark.parametrize("make", LINKS)
def test_ray_traced_gains_give_the_error_rate_of_unit_gains(make):
    paths, results = zs.VehicularA(1e3)(16), []
    for scale in 1, 1e-6:
        link = make(SMALL, paths._replace(gain=paths.gain * scale), coderate=None)
        config.seed = 1
        sent = link.send(64, 0.03 * scale**2)
        results.append((np.sum(link.symbol_errors(sent)), np.median(np.abs(sent.llr))))
    assert results[0][0] > 20
    assert results[1] == pytest.approx(results[0], rel=0.02)


@pytest.mark.parametrize(
    ("make", "perfect"), [*((x, False) for x in LINKS), (predicted_link, True), (OFDMLink, True)]
)
def test_no_noise_a_zero_channel_and_60_db_give_finite_llrs(make, perfect):
    gains = [[0, 0], [1, -1], [1, 0.3]]
    link = make(
        SMALL, zs.DDPaths(gains, [0, 1 / 360e3], [0, 0]), coderate=None, perfect_csi=perfect
    )
    sent = link.send(48, np.tile([0, 1e-6, 1.0], 16))
    assert np.isfinite(sent.llr).all()
    assert np.all(sent.no_eff > 0)


@pytest.mark.parametrize("shape", [(4, 2), (7, 5)])
def test_tiny_and_prime_grids_work_or_say_why_not(shape):
    grid, channel = DDGrid(*shape), zs.DDPaths([1.0, 0.2j], [0, 1e-6], [0, 100])
    links = PrecodedLink, rzf_link, lambda *a, **k: ConventionalLink(*a, guard_width=3, **k)
    for make in links:
        assert np.array_equal(*make(grid, channel, coderate=None)(1, 40.0))
    with pytest.raises(ValueError, match="guard_width=9 leaves no data"):
        ConventionalLink(grid, channel, coderate=None, guard_width=9)


@pytest.mark.parametrize(
    ("shape", "bits", "rate"),
    [
        ((18, 18), 2, 0.2),
        ((18, 18), 8, 0.9),
        ((41, 37), 8, 0.75),
        ((41, 47), 8, 0.3),
        ((7, 43), 6, 1 / 3),
    ],
)
def test_codes_of_every_order_and_rate_with_segmentation(shape, bits, rate):
    link = PrecodedLink(DDGrid(*shape), IDENTITY, num_bits_per_symbol=bits, coderate=rate)
    assert link.coded_modulation.code.blocks.num_blocks == (2 if shape[0] == 41 else 1)
    assert link.num_information_bits == pytest.approx(rate * bits * link.num_data_symbols, abs=8)
    assert np.array_equal(*link(2, 30.0))


def test_every_segmentation_is_one_that_sionna_supports():
    for count in [*range(60, 90), *range(2000, 40_000, 997), 2112, 4224, 4225]:
        for bits in 2, 8:
            for rate in 0.2, 0.26, 0.333, 1 / 3, 0.5, 0.95:
                code = Segmentation.of(count, bits, rate)
                assert 12 <= code.k <= (8448 if code.k / code.n >= 1 / 3 else 3824)
                assert 0.2 <= code.k / code.n <= 0.95
                assert code.num_blocks * code.n + code.num_padding == count * bits


@pytest.mark.slow
def test_sim_ber_under_xla_compiles_once_and_follows_changed_settings():
    run = compiled(link := PrecodedLink(SMALL))
    options = {"batch_size": 128, "max_mc_iter": 1, "verbose": False, "early_stop": False}
    _, bler = sim_ber(run, [0.0, 11.0, 20.0], **options)
    assert bler[0] > 0.5 > bler[1] > bler[2]
    assert bler[2] < 0.05
    with pytest.warns(UserWarning, match="14000 Hz|1.4e.04 Hz"):
        link.max_doppler = 14e3
    assert sim_ber(run, [20.0], **options)[1] > 0.3
    link.max_doppler, link.pdr_db = 1e3, -40.0
    assert sim_ber(run, [20.0], **options)[1] > 0.5
    assert run.experimental_get_tracing_count() == 1


def test_a_changed_link_is_the_link_built_that_way():
    changed = PrecodedLink(coderate=None)
    changed.max_doppler, changed.pdr_db = 5e3, -3.0
    outputs = []
    for link in changed, PrecodedLink(channel=zs.VehicularA(5e3), pdr_db=-3.0, coderate=None):
        config.seed = 1
        outputs.append(link.send(4, 0.03).llr)
    assert_close(*outputs, 1e-5)


def test_what_cannot_change_is_refused():
    class Estimator(keras.layers.Layer):
        def call(self, y, no):
            return y[:, :1, :1], no

    link = PrecodedLink(channel=IDENTITY, coderate=None, estimator=Estimator())
    for name, value in (
        ("coderate", 0.5),
        ("precoder", None),
        ("perfect_csi", True),
        ("csit", "stale"),
    ):
        with pytest.raises(AttributeError, match=f"{name} cannot be set"):
            setattr(link, name, value if name != "precoder" else zs.RZFPrecoder(PAPER_GRID))
    with pytest.raises(ValueError, match="pdr_db cannot change"):
        link.pdr_db = 0.0
    with pytest.raises(ValueError, match="cannot be imposed"):
        link.max_doppler = 100.0


def test_a_nan_llr_is_never_read_as_a_bit():
    llr = np.ones((2, 646), "float32")
    llr[0, 5] = np.nan
    assert np.isnan(PrecodedLink().decode(tf.constant(llr))).all(1).tolist() == [True, False]


@pytest.mark.slow
def test_rzf_and_prediction_hold_at_5_khz_where_theorem_1_and_stale_knowledge_fail():
    sinr_db, channel = {}, zs.VehicularA(5e3)
    for name, link in {
        "theorem 1": PrecodedLink(channel=channel, coderate=None),
        **{
            c: rzf_link(PAPER_GRID, channel, coderate=None, csit=c)
            for c in ("perfect", "stale", "predicted")
        },
    }.items():
        config.seed = 1
        sinr_db[name] = -np.mean(db(frame_errors(link.send(48, 10**-1.5))))
    assert sinr_db["theorem 1"] + 3 < sinr_db["perfect"] < sinr_db["predicted"] + 1.5
    assert sinr_db["stale"] < 0


@pytest.mark.slow
def test_links_load_in_a_fresh_process_with_their_stages_and_settings(tmp_path):
    support, tdl = zs.DDSupport(-1, 2, 1), zs.TR38901Channel("tdl-a", 100e-9, 100.0)
    trained = PrecodedLink(
        SMALL,
        train_pdr=True,
        precoder=zs.LearnedPrecoder(SMALL, support),
        constellation=zs.TrainableConstellation(2),
        csit=zs.NoisyCSIT(support, -10.0),
    )
    trained.set_weights([weight * 1.1 + 0.1 for weight in trained.get_weights()])
    pattern = zs.PilotPattern(SMALL, zs.SpreadPilot(SMALL).pilot.conj(), np.eye(12, 6) == 0, -3.0)
    turbo = zs.IterativeLink(SMALL, tdl, pilots=pattern, num_iter=1, precision="double")
    turbo.max_doppler, turbo.pdr_db = 3e3, -1.0
    links = trained, turbo, OFDMLink(SMALL, num_tx_ant=2, num_users=2, csit="stale")
    jobs = [(link, (2, 2.0)) for link in links]
    for link, loaded in zip(links, outputs_in_a_fresh_process(jobs, tmp_path), strict=True):
        config.seed = 1
        assert np.array_equal(loaded, link(2, 2.0))
        link.summary()
