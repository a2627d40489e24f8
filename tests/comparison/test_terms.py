"""What the systems are given, and what is measured of them."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import special, stats
from sionna.phy.mapping import Demapper, QAMSource

import zak_sionna as zs
from tests.helpers import PAPER_GRID, db, gaussian
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.links.storage import apply_settings
from zak_sionna.studies.comparison import fading
from zak_sionna.studies.comparison.candidates import Candidate, Links
from zak_sionna.studies.comparison.emissions import MOST_EVM, Emissions
from zak_sionna.studies.comparison.measurement import Result
from zak_sionna.studies.comparison.systems import SYSTEMS, systems_for
from zak_sionna.studies.comparison.terms import Plan, in_band_snr_db, refitted
from zak_sionna.studies.comparison.verdicts import difference, in_words, verdicts
from zak_sionna.studies.setup import Setup, named_channel

CHANNEL = zs.VehicularA(1e3)
SMALL = zs.DDGrid(12, 8)
INFORMED = {"precoded", "precoded-rzf", "predicted"}


def plan_of(grid=PAPER_GRID, channel=CHANNEL, terms="fixed", aclr_db=30, **antennas):
    setup = Setup(grid, channel, Antennas(**antennas))
    return Plan({None: setup}, [channel.max_doppler], 15.4, terms, aclr_db)


def first_choice(name, plan):
    case = plan.case(plan.centre)
    offer, links = SYSTEMS[name].offer(case), Links(SYSTEMS[name].link, case)
    predict = offer.share * np.log2(1 + 10 ** (offer.sinr_db / 10) / 4)
    at = np.unravel_index(predict.argmax(), predict.shape)
    candidate = Candidate(offer.design(at), at, 12)
    return links.link(candidate), links.point(candidate), offer.share[at]


@pytest.mark.parametrize("name", sorted(set(SYSTEMS) - {"ofdm-predicted", "predicted"}))
def test_every_system_gets_one_power_in_one_band_meets_the_aclr_and_is_charged_as_predict(name):
    link, point, share = first_choice(name, plan_of(SMALL, aclr_db=45))
    duration = link.time_bandwidth / SMALL.occupied_bandwidth
    assert duration == pytest.approx(SMALL.occupied_duration, rel=0.15)
    if hasattr(link, "guard_band"):
        assert link.grid.bandwidth / (1 - link.guard_band) == pytest.approx(432e3)
    else:
        assert link.grid.occupied_bandwidth == pytest.approx(432e3)
    apply_settings(link, point.parameters)
    snr = link.frame_energy() / link.time_bandwidth / link.ebno_db_to_no(point.ebno_db)
    assert db(snr) == pytest.approx(in_band_snr_db(SMALL, 15.4), abs=1e-3)
    assert link.num_data_symbols / link.time_bandwidth == pytest.approx(share, rel=0.015)
    assert Emissions(link, SMALL, 15.0).columns()["aclr_db"] > 44.7


@pytest.mark.parametrize("name", ["ofdm", "ofdm-rzf", "dft-s-ofdm"])
def test_ofdm_interleaves_where_a_frame_can_hold_several_code_blocks(name):
    for grid, is_large in (SMALL, False), (zs.DDGrid(40, 24), True):
        assert first_choice(name, plan_of(grid))[0].interleave == is_large


def test_the_papers_grid_at_smaller_rolloffs():
    assert refitted(PAPER_GRID, (0.1, 0.05)).shape == (20, 20)
    assert refitted(PAPER_GRID, (0.2, 0.2)) == PAPER_GRID
    assert in_band_snr_db(PAPER_GRID, 15.4) == pytest.approx(15.4 - db(1.2**2))


@pytest.mark.parametrize(
    ("antennas", "names"),
    [
        ({}, {*INFORMED, "ofdm-rzf", "iterative", "conventional"}),
        ({"num_tx_ant": 3, "num_users": 2}, {*INFORMED, "ofdm-predicted"}),
        ({"num_tx_ant": 2, "num_rx_ant": 3}, {"iterative"}),
        ({"num_rx_ant": 2}, {"iterative", "conventional"}),
    ],
)
def test_the_systems_that_serve_the_antennas_take_part(antennas, names):
    plan = plan_of(zs.DDGrid(14, 8), **antennas)
    assert set(systems_for(plan)) == {"ofdm", *names}
    for name in systems_for(plan) if antennas else ():
        link, _, share = first_choice(name, plan)
        assert {key: getattr(link, key) for key in antennas} == antennas
        assert link.num_data_symbols / link.time_bandwidth == pytest.approx(share, rel=0.03)


@pytest.mark.parametrize(("name", "aclr_db"), [("ofdm", 30), ("ofdm", 45), ("iterative", 30)])
def test_at_equal_peak_power_the_back_off_is_the_least_that_meets_the_limits(name, aclr_db):
    link, point, _ = first_choice(name, plan_of(SMALL, terms="peak", aclr_db=aclr_db))
    settings, found = dict(point.parameters), []
    apply_settings(link, point.parameters)
    snr = link.frame_energy() / link.time_bandwidth / link.ebno_db_to_no(point.ebno_db)
    assert db(snr) + settings["backoff_db"] == pytest.approx(in_band_snr_db(SMALL, 15.4), abs=1e-3)
    for less_db in 0, 0.3:
        link.tx_impairments[0].backoff_db = settings["backoff_db"] - less_db
        own = Emissions(link, SMALL, 15.0).columns()
        found.append(own["aclr_db"] >= aclr_db and own["evm"] <= MOST_EVM[4])
    assert found == [True, False]


def test_an_amplifiers_emissions_are_measured_also_in_a_link_that_synchronizes():
    links = (
        zs.OFDMLink(SMALL, tx_impairments=[zs.RappAmplifier(0.0)], synchronize=x)
        for x in (False, True)
    )
    without, own = (Emissions(link, SMALL, 15.0).columns() for link in links)
    assert own["evm"] == without["evm"] > 0.1
    assert own["aclr_db"] == without["aclr_db"]


def test_a_named_profile_is_stretched_to_a_delay_spread():
    channel = named_channel("veh-a", 2e-6, None, [1e3])
    powers, delays = channel.mean_powers, np.array(channel.delays)
    assert np.sqrt(np.cov(delays, aweights=powers, ddof=0)) == pytest.approx(2e-6)
    assert delays / delays[-1] == pytest.approx(np.divide(CHANNEL.delays, CHANNEL.max_delay))


@pytest.mark.parametrize(("bits", "snr_db"), [(2, 0), (4, 8), (6, 14), (8, 20)])
def test_the_mutual_information_is_that_of_sionnas_llrs(bits, snr_db):
    (x, sent), no = QAMSource(bits, return_bits=True)([20_000]), 10 ** (-snr_db / 10)
    y = x + tf.constant(no**0.5 * gaussian(0, 20_000), x.dtype)
    llr = Demapper("app", "qam", bits)(y, no) * (2 * np.ravel(sent) - 1)
    information = 1 + special.log_expit(llr.numpy()).mean() / np.log(2)
    assert fading.information(bits, snr_db) == pytest.approx(information, abs=0.008)


@pytest.mark.slow
def test_the_capacity_is_that_of_rayleigh_fading_and_of_fixed_paths():
    found, snr = fading.capacities(Setup(PAPER_GRID, zs.VehicularA(5e3)), 13.8), 10**1.38
    ergodic = np.exp(1 / snr) * special.exp1(1 / snr) / np.log(2)
    assert found[False] == pytest.approx((ergodic, 2.56), abs=0.04)
    assert ergodic < found[True][0] < ergodic + 0.1
    gains, antennas = np.diag([2.0, 0.1])[None, ..., None], Antennas(2, 2)
    channel = zs.OFDMLink(channel=zs.DDPaths(gains, 0.0, 0.0), **antennas.arguments).channel
    found = fading.capacities(Setup(PAPER_GRID, channel, antennas), 0.0)
    assert found[False][0] == pytest.approx(np.log2(3 * 1.005), abs=2e-3)
    assert found[True][0] == pytest.approx(np.log2(5), abs=2e-3)


def test_pairing_finds_a_difference_that_the_fades_would_hide():
    rng = np.random.default_rng(0)
    through = rng.random(1024) < 0.7
    ours, theirs = 1.03 * (through | (rng.random(1024) < 0.01)), 1.0 * through
    gap = difference(ours, theirs)
    assert gap[1:3] == pytest.approx(stats.ttest_rel(ours, theirs).confidence_interval())
    assert gap.low > 0 > stats.ttest_ind(ours, theirs).confidence_interval().low
    for frames in 1, 64:
        assert difference(np.full(frames, 1.01), np.ones(frames)).low < 0


def test_a_few_long_sequences_can_rank_two_systems_and_one_cannot():
    def verdict(ours, theirs):
        row = {"csit": "", "meets_limits": True, "frames": 64 * len(ours)}
        pairs = ("ofdm", theirs), ("a", ours)
        results = [Result("throughput", 0, row | {"link": name}, x) for name, x in pairs]
        return next(verdicts(results, {"ofdm"}, ()))[1]

    rng = np.random.default_rng(0)
    theirs = rng.uniform(0.5, 3.5, 32)
    ours = theirs * rng.normal(0.9, 0.05, 32)
    row, interval = verdict(ours, theirs), stats.ttest_rel(ours, theirs).confidence_interval()
    assert (row["over_ofdm_low"], row["over_ofdm_high"]) == pytest.approx(interval)
    assert (row["winner"], verdict(ours[:1], theirs[:1])["winner"]) == ("ofdm", "level")


def test_each_is_judged_against_the_best_ofdm_that_knows_no_more_and_allowing_for_the_search():
    def result(name, value, csit="", meets=True, shift=0):
        row = {"link": name, "csit": csit, "meets_limits": meets, "frames": 4096}
        return Result("throughput", shift, row, np.full(4096, value))

    results = [
        *(result("ofdm", 1.0), result("ofdm, with CSIT", 1.5, "perfect")),
        *(result("near", 1.115), result("ahead", 1.14), result("loud", 1.3, meets=False)),
        *(result("informed", 1.4, "perfect"), result("mine", 1.1), result("spill", 2, meets=False)),
        result("ofdm", 9.0, shift=1),
    ]
    found = verdicts(results, {"ofdm", "mine", "spill"}, {"mine", "spill"}, 0.02)
    assert {x.row["link"]: (row["against"], row["winner"]) for x, row in found} == {
        "near": ("mine", "level"),
        "ahead": ("mine", "ahead"),
        "loud": ("mine", "misses the limits"),
        "informed": ("ofdm, with CSIT", "ofdm"),
        "mine": ("ofdm", "mine"),
        "spill": ("mine", "misses the limits"),
    }
    limited = [x._replace(criterion="reliable") for x in (results[0], result("a", 1.09))]
    assert [row["winner"] for _, row in verdicts(limited, {"ofdm"}, (), 0.02)] == ["level"]


def test_the_verdict_names_both_directions():
    rows = [
        {"link": "a", "delay_spread": None, "max_doppler": shift, "winner": winner}
        for shift, winner in ((0, "ofdm"), (1e3, "level"), (5e3, "a"), (7e3, "a"))
    ]
    assert [*in_words(rows)] == [
        "  a loses to OFDM at 0 kHz; is level with OFDM at 1 kHz; beats OFDM at 5, 7 kHz."
    ]


def test_zak_otfs_leaks_where_its_windows_overlap():
    grid, delay = refitted(PAPER_GRID, (0.1, 0.05)), 6
    channel = zs.PowerDelayProfile([delay / grid.bandwidth], [0], 0.0)
    link, n = zs.IterativeLink(grid, channel, pilots=zs.SpreadPilot(grid)), np.arange(-300, 300)
    window, next_window = (grid.pulse.spectrum("doppler", x / 400) for x in (n, n + delay - 420))
    measured = Emissions(link, PAPER_GRID, 15.0).columns()
    leak = np.sum((window * next_window) ** 2) / 400
    assert measured["leakage_db"] == pytest.approx(db(leak), abs=1)
    assert measured["aclr_db"] > 60
