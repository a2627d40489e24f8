import json
import shutil

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats
from sionna.phy.channel import RayleighBlockFading
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.utils import complex_normal

import zak_sionna as zs
from tests.helpers import FIXTURES, PAPER_GRID, eagerly
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.channel.deep_fades import draw_deep_fades
from zak_sionna.channel.source import source_of
from zak_sionna.cli.console import print_rows
from zak_sionna.sweeps.tally import HEAVIEST_FRAME, Batch, Budget, Point, Tally

FLAT, GRID = zs.PowerDelayProfile([0], [0], 0.0), zs.DDGrid(12, 6)


class Coherent(zs.Link):
    """BPSK on the sum of the paths, which the receiver knows."""

    def __init__(self, channel, size=1):
        super().__init__(GRID, channel, size, num_bits_per_symbol=1, coderate=None)

    def frame_energy(self):
        return tf.constant(float(self.num_data_symbols))

    def transmit(self, symbols, channel, no):
        gain = tf.reduce_sum(channel.impulse_response(np.zeros(1))[0], 1)
        variance = no / tf.abs(gain) ** 2
        x_hat = symbols + complex_normal(tf.shape(symbols)) * tf.complex(variance**0.5, 0.0)
        return x_hat, variance


def rayleigh_ber(ebno_db):
    return 0.5 * (1 - (1 + 10 ** (-ebno_db / 10)) ** -0.5)


def weighted(link, **options):
    return zs.sweep({"a": link}, importance_sampling=True, **options)


@pytest.mark.parametrize("jammed", [0.0, 0.02], ids=["fades", "a floor"])
def test_rates_are_unbiased_and_intervals_cover_the_truth_down_to_1e_7(jammed):
    """BPSK on flat fading. On a floor, a share of the frames fails whatever its channel."""
    source, rng, runs = source_of(FLAT, GRID), np.random.default_rng(0), 150
    assert rayleigh_ber(64) < 1e-7
    for snr_db in 4.0, 64.0:
        no, truth = 10 ** (-snr_db / 10), jammed + (1 - jammed) * rayleigh_ber(snr_db)
        paths, weights = draw_deep_fades(source, runs * 4000, 0.0, no, HEAVIEST_FRAME)
        errors = rng.binomial(16, stats.norm.sf(np.abs(paths.gain[:, 0]) * (2 / no) ** 0.5))
        errors[rng.random(len(errors)) < jammed] = 16
        rows = []
        for own, weight in zip(np.split(errors, runs), np.split(weights, runs), strict=True):
            tally = Tally(Point("a", snr_db, weighted=True), Budget(4000, None))
            tally.add(0, Batch(own, 16, own, 16, weight))
            rows.append([tally.row()[name] for name in ("ber", "ber_low", "ber_high")])
        value, low, high = np.transpose(rows)
        assert abs(value.mean() - truth) < 3.5 * value.std() / runs**0.5
        assert 0.9 < np.mean((low < truth) & (truth < high)) < 0.995
        # At worst it needs HEAVIEST_FRAME times the frames of plain counting.
        assert value.var() < 1.4 * HEAVIEST_FRAME * truth / 4000
        assert jammed or value.std() < 0.15 * truth


def test_a_sweep_finds_a_rate_of_1e_7():
    (row,) = weighted(Coherent(FLAT, 16), ebno_db=64, frames=16_000, batch_size=4000).rows
    assert row["ber"] == pytest.approx(rayleigh_ber(64), rel=0.15)


SIGHT = zs.PowerDelayProfile([0, 0, 0], [0, -3, -6], 0.0, line_of_sight=[True, False, False])


@pytest.mark.parametrize(
    ("channel", "terminals", "truth"),
    [
        (zs.PowerDelayProfile([0, 0], [0, -5], 0.0), Antennas(), stats.expon()),
        (FLAT, Antennas(num_rx_ant=4), stats.gamma(4)),
        (FLAT, Antennas(num_rx_ant=3, num_tx_ant=2), stats.gamma(3)),
        (FLAT, Antennas(num_tx_ant=4, num_users=3), stats.gamma(4)),
        (RayleighBlockFading(1, 1, 1, 2), Antennas(num_tx_ant=2), stats.gamma(2)),
        (SIGHT, Antennas(), stats.ncx2(2, 2 / 0.7524, scale=0.7524 / 1.7524 / 2)),
    ],
)
def test_each_streams_deep_fades_have_their_true_probability(channel, terminals, truth):
    source, energy = source_of(channel, PAPER_GRID, terminals), truth.ppf(1e-6)
    paths, weights = draw_deep_fades(source, 20_000, 0.0, energy / 4, HEAVIEST_FRAME)
    assert paths.gain.shape[1:-1] == source.antennas.axes
    powers = np.abs(paths.gain.sum(-1).reshape(-1, *source.antennas.shape)) ** 2
    for stream in powers.sum(2 if terminals.is_downlink else 1).T:
        assert np.mean(weights * (stream < energy)) == pytest.approx(1e-6, rel=0.1)
    assert weights.max() <= HEAVIEST_FRAME * (1 + 1e-12)
    assert weights.mean() == pytest.approx(1, abs=0.05)


def test_weighted_paths_keep_the_profiles_powers_and_shifts():
    source = source_of(zs.VehicularA(1e3), PAPER_GRID, Antennas(num_tx_ant=2, num_users=2))
    paths, weights = draw_deep_fades(source, 10_000, 5e3, 0.05, HEAVIEST_FRAME)
    powers = np.mean(weights[:, None, None, None] * np.abs(paths.gain) ** 2, (0, 1, 2))
    np.testing.assert_allclose(powers, source.model.mean_powers, rtol=0.08)
    assert paths.doppler.std() == pytest.approx(5e3 / 2**0.5, rel=0.01)
    assert np.all(paths.doppler[:, 0] != paths.doppler[:, 1])


@pytest.mark.slow
def test_a_coded_link_agrees_with_plain_counting(monkeypatch):
    monkeypatch.setattr("zak_sionna.sweeps.engine.is_short", lambda *_: False)  # one program
    links, options = {"a": zs.ConventionalLink(GRID)}, {"total_snr_db": 21, "batch_size": 512}
    (plain,) = zs.sweep(links, frames=8192, **options).rows
    (ours,) = zs.sweep(links, frames=2048, importance_sampling=True, **options).rows
    for name in "bler", "ber", "ser":
        assert ours[f"{name}_low"] < plain[f"{name}_high"]
        assert plain[f"{name}_low"] < ours[f"{name}_high"]
    assert ours["bler_high"] - ours["bler_low"] < plain["bler_high"] - plain["bler_low"]
    assert ours["weighted"]
    assert "weighted" not in plain


@pytest.mark.parametrize(
    "make",
    [
        lambda **o: zs.PrecodedLink(GRID, **o),
        lambda **o: zs.PrecodedLink(GRID, precoder=zs.THPrecoder(GRID), **o),
        lambda **o: zs.IterativeLink(GRID, num_rx_ant=2, num_tx_ant=2, num_iter=1, **o),
        lambda **o: zs.OFDMLink(GRID, **o),
        lambda **o: zs.OFDMLink(GRID, num_tx_ant=3, num_users=2, **o),
    ],
)
@pytest.mark.filterwarnings("ignore:.*few heavily weighted frames")
def test_every_link_meets_the_fades(make):
    link = make(coderate=None)
    with eagerly():
        (row,) = weighted(link, total_snr_db=40, frames=32, batch_size=32).rows
    counted = row["bit_errors"] / (32 * row.get("num_users", 1) * link.num_information_bits)
    assert row["ber"] < counted / 3


@pytest.mark.slow
def test_a_run_stops_at_its_precision_and_resumes_and_extends_like_one_run(tmp_path):
    link, options = Coherent(FLAT), {"ebno_db": [30, 50], "batch_size": 500}
    weighted(link, frames=1200, out=tmp_path, **options)
    for share in 0.2, 0.1:
        rows = weighted(link, frames=10**6, target_precision=share, out=tmp_path, **options).rows
        assert rows == weighted(link, frames=10**6, target_precision=share, **options).rows
        for row in rows:
            assert 0.7 * share < (row["ser_high"] - row["ser_low"]) / 2 / row["ser"] <= share
    assert zs.load_results(tmp_path).rows == rows
    assert json.loads((tmp_path / "results.json").read_text())["format_version"] == 4
    with pytest.raises(ValueError, match=r"other settings .*weighted"):
        zs.sweep({"a": link}, out=tmp_path, **options)
    with pytest.warns(UserWarning, match="2 of 2 points rest on a few heavily weighted frames"):
        weighted(link, frames=100, **options)


def test_a_point_says_when_one_frame_carries_it_or_none_failed(capsys):
    rows = []
    for errors in np.ones(200, int), np.zeros(200, int):
        tally = Tally(Point("a", 0.0, weighted=True), Budget(200, None))
        tally.add(0, Batch(errors, 1, errors, 1, np.append(np.full(199, 1e-3), 2.0)))
        rows.append(tally.row())
    assert rows[0]["bler_is_rough"]
    assert rows[0]["bler_effective_errors"] == pytest.approx(1.21, abs=0.01)
    assert rows[1]["bler_is_upper_bound"]
    assert rows[1]["bler_high"] == pytest.approx(HEAVIEST_FRAME * 3 / 200, rel=0.01)
    print_rows(rows)
    assert "few heavily weighted frames" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("channel", "reason"),
    [
        (lambda: zs.DDPaths([1.0], [0.0], [0.0]), "given, and not drawn"),
        (lambda: zs.TR38901Channel("tdl-a", 1e-7, 0.0), "no known density"),
        (lambda: TDL("A", 1e-7, 3.5e9), "no known density"),
        (lambda: zs.PowerDelayProfile([0], [0], 0.0, line_of_sight=[True]), "do not fade"),
        (lambda: zs.PowerDelayProfile([0] * 129, [0] * 129, 0.0), "129 paths"),
    ],
)
def test_a_channel_that_cannot_be_tilted_is_refused(channel, reason, tmp_path):
    with pytest.raises(ValueError, match=reason):
        weighted(Coherent(channel()), ebno_db=0, out=tmp_path / "new")
    assert not (tmp_path / "new").exists()


def test_bad_requests():
    with pytest.raises(TypeError, match="cannot reach the channel"):
        weighted(lambda batch_size, ebno_db: None, ebno_db=0)
    with pytest.raises(ValueError, match="give a target_precision"):
        weighted(Coherent(FLAT), ebno_db=0, target_errors=100)
    with pytest.raises(ValueError, match=r"target_precision=10 .* 0.1 for ±10 %"):
        weighted(Coherent(FLAT), ebno_db=0, target_precision=10)


def test_a_sweep_stored_in_format_2_opens_whole(tmp_path):
    shutil.copytree(FIXTURES / "sweep_format_2", tmp_path, dirs_exist_ok=True)
    expected = json.loads((tmp_path / "results.json").read_text())["rows"]
    assert zs.load_results(tmp_path).rows == [pytest.approx(row) for row in expected]
