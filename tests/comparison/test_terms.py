"""What the systems are given, and what is measured of them."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import special, stats
from sionna.phy.mapping import Demapper, QAMSource
from sionna.phy.nr.utils import decode_mcs_index

import zak_sionna as zs
from tests.helpers import PAPER_GRID, db, eagerly, gaussian
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.channel.model import DelayProfile
from zak_sionna.studies.comparison import mcs
from zak_sionna.studies.comparison.costs import emissions, paprs_db
from zak_sionna.studies.comparison.outputs import difference, in_words
from zak_sionna.studies.comparison.search import first_guess
from zak_sionna.studies.comparison.systems import systems_for
from zak_sionna.studies.comparison.terms import Plan, grids_like, in_band_snr_db
from zak_sionna.studies.comparison.trials import Links
from zak_sionna.studies.setup import Setup
from zak_sionna.sweeps.executors import run_job
from zak_sionna.sweeps.tally import Job, Point

CHANNEL = zs.VehicularA(1e3)
SLOT = zs.DDGrid(624, 14, 15e3, zs.RRCPulse(0.07, 0.07))
INFORMED = {"precoded", "precoded-rzf", "predicted"}


def entrants(grid=PAPER_GRID, channel=CHANNEL, **antennas):
    plan = Plan.of(Setup(grid, channel, Antennas(**antennas)), [1e3], 15.4, False)
    links = Links(plan.setup)
    for system in systems_for(plan.setup):
        candidate = first_guess(system, plan.common_mcs, 1e3)
        yield system, links(candidate), links.point(candidate, plan.centre)


@pytest.mark.slow
@pytest.mark.parametrize("grid", [PAPER_GRID, SLOT, zs.DDGrid(24, 16, pulse=zs.SincPulse())])
def test_all_get_one_power_in_one_band_and_about_one_duration(grid):
    for system, link, point in entrants(grid):
        if system.name == "ofdm":
            resources = link.resource_grid
            band = resources.num_effective_subcarriers * link.subcarrier_spacing
            band /= 1 - link.guard_band
            duration = resources.num_time_samples / resources.bandwidth
            assert link.num_iter == 4
        else:
            band, duration = link.grid.occupied_bandwidth, link.grid.occupied_duration
        assert band == pytest.approx(grid.occupied_bandwidth)
        assert duration == pytest.approx(grid.occupied_duration, rel=0.07)
        snr = link.frame_energy() / duration / (link.ebno_db_to_no(point.ebno_db) * band)
        assert db(snr) == pytest.approx(in_band_snr_db(grid, 15.4), abs=1e-3)
        if system.name in ("precoded", "conventional"):
            assert (link.grid, point.total_snr_db) == (grid, pytest.approx(15.4))


def test_the_papers_grid_at_smaller_rolloffs():
    assert [grid.shape for grid in grids_like(PAPER_GRID)] == [(20, 20), (19, 19), (18, 18)]
    assert in_band_snr_db(PAPER_GRID, 15.4) == pytest.approx(15.4 - db(1.2**2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("antennas", "informed", "others"),
    [
        ({}, {*INFORMED, "precoded-thp"}, {"ofdm", "iterative", "conventional"}),
        ({"num_tx_ant": 3, "num_users": 2}, {*INFORMED, "ofdm"}, set()),
        ({"num_tx_ant": 2, "num_rx_ant": 3}, set(), {"ofdm", "iterative"}),
        ({"num_rx_ant": 2}, set(), {"ofdm", "iterative", "conventional"}),
    ],
)
def test_the_systems_that_serve_the_antennas_take_part(antennas, informed, others):
    found = list(entrants(zs.DDGrid(14, 8), **antennas))
    assert {system.name for system, *_ in found if system.needs_csit} == informed
    assert {system.name for system, *_ in found if not system.needs_csit} == others
    for _, link, _ in found:
        assert {name: getattr(link, name) for name in antennas} == antennas


def test_the_conventional_link_gets_the_strip_that_it_would_choose_itself():
    # The last path holds too little energy to be worth a guard.
    channel = zs.PowerDelayProfile([0, 1e-6, 9e-6], [0, -3, -40], 0.0)
    link = next(link for s, link, _ in entrants(channel=channel) if s.name == "conventional")
    assert link.guard_width == zs.ConventionalLink(PAPER_GRID, channel).guard_width == 8


def test_the_schemes_are_sionnas():
    schemes = mcs.offered_mcs()
    assert {scheme.num_bits_per_symbol for scheme in schemes} == {2, 4, 6, 8}
    assert str(schemes[0]) == "4-QAM, rate 251/1024"
    for scheme in schemes[::5]:
        order, rate = decode_mcs_index(scheme.index, scheme.table, is_pusch=False)
        assert (order, rate) == (scheme.num_bits_per_symbol, scheme.coderate)


@pytest.mark.parametrize(("bits", "snr_db"), [(2, 0), (4, 8), (6, 14), (8, 20)])
def test_the_effective_snr_of_white_noise_is_its_snr(bits, snr_db):
    (x, sent), no = QAMSource(bits, return_bits=True)([20_000]), 10 ** (-snr_db / 10)
    y = x + tf.constant(no**0.5 * gaussian(0, 20_000), x.dtype)
    llr = Demapper("app", "qam", bits)(y, no) * (2 * np.ravel(sent) - 1)
    information = 1 + special.log_expit(llr.numpy()).mean() / np.log(2)
    assert mcs.effective_snr_db(bits, information) == pytest.approx(snr_db, abs=0.15)


@pytest.mark.slow
def test_a_batch_measures_the_information_and_a_threshold_is_the_decoders():
    scheme = next(scheme for scheme in mcs.offered_mcs() if scheme.bits > 1.9)
    coding = {"num_bits_per_symbol": 4, "coderate": scheme.coderate, "perfect_csi": True}
    link, blers = zs.OFDMLink(PAPER_GRID, zs.DDPaths([1.0], 0.0, 0.0), **coding), []
    for snr_db in mcs.threshold_db(scheme) + np.array([-0.7, 0.7]):
        point = Point("a", snr_db + db(float(link.ebno_db_to_no(0.0))))
        with eagerly():
            (batch,) = run_job(link, Job((point,), 0, 32))
        information = batch.metrics["information"].mean()
        assert mcs.effective_snr_db(4, information) == pytest.approx(snr_db, abs=0.25)
        blers.append(np.mean(batch.bit_errors > 0))
    assert blers[0] > 0.5 > blers[1]


def test_pairing_finds_a_difference_that_the_fades_would_hide():
    rng = np.random.default_rng(0)
    through = rng.random(1024) < 0.7
    ours, theirs = 1.03 * (through | (rng.random(1024) < 0.01)), 1.0 * through
    gap = difference(ours, theirs)
    assert gap[1:3] == pytest.approx(stats.ttest_rel(ours, theirs).confidence_interval())
    assert gap.low > 0 > stats.ttest_ind(ours, theirs).confidence_interval().low
    assert difference(theirs, ours).high == pytest.approx(-gap.low)
    for frames in 1, 64:
        assert difference(np.full(frames, 1.01), np.ones(frames)).low < 0


def test_the_verdict_names_both_directions():
    rows = [
        {"link": "iterative", "criterion": "throughput", "max_doppler": shift, "winner": winner}
        for shift, winner in ((0, "ofdm"), (1e3, "neither"), (5e3, "iterative"), (7e3, "iterative"))
    ]
    expected = "iterative beats OFDM at 5, 7 kHz; loses to OFDM at 0 kHz; is level with OFDM at 1"
    assert expected in in_words(rows)


def test_ofdm_spills_as_its_sincs_do_and_leaks_past_its_prefix():
    link = zs.OFDMLink(PAPER_GRID, CHANNEL, coderate=None, cyclic_prefix=0.0)
    resources = link.resource_grid
    late = DelayProfile(np.array([0.5, 0.5]), np.array([0, 32 / resources.bandwidth]))
    measured = emissions(link, 600e3, late)
    # Sampled at the FFT's rate, each subcarrier's spectrum is a Dirichlet kernel.
    size, subcarriers = resources.fft_size, np.arange(18) - 8.5
    frequencies = np.arange(-size / 2, size / 2, 0.01)
    offsets = 2 * np.pi * (frequencies[:, None] - subcarriers) / size
    density = np.sum(special.diric(offsets, size) ** 2, 1)
    outside = density[np.abs(frequencies) > 10].sum() / density.sum()
    assert measured["out_of_band_db"] == pytest.approx(db(outside), abs=0.3)
    leak = 0.5 * 32 / resources.num_time_samples
    assert measured["leakage_db"] == pytest.approx(db(leak), abs=1)


def test_zak_otfs_leaks_where_its_windows_overlap_and_spills_only_from_a_narrower_band():
    grid, delay = grids_like(PAPER_GRID)[0], 6
    link, n = zs.PrecodedLink(grid, coderate=None), np.arange(-300, 300)
    profile = DelayProfile(np.ones(1), np.array([delay / grid.bandwidth]))
    window, next_window = (grid.pulse.spectrum("doppler", x / 400) for x in (n, n + delay - 420))
    measured = emissions(link, 648e3, profile)
    leak = np.sum((window * next_window) ** 2) / 400
    assert measured["leakage_db"] == pytest.approx(db(leak), abs=1)
    assert measured["out_of_band_db"] < -60
    halved = emissions(link, grid.bandwidth / 2, profile)
    assert halved["out_of_band_db"] == pytest.approx(db(0.5), abs=0.2)


def test_the_papr_of_one_tone_is_what_its_window_leaves_idle():
    link = zs.PrecodedLink(coderate=None)
    assert paprs_db(link, tf.ones([1, 324], tf.complex64)) == pytest.approx(db(1.2), abs=0.02)
