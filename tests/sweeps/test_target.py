"""The SNR at a target BLER, on links whose curve is known."""

import numpy as np
import pytest
from scipy import special
from sionna.phy import config

import zak_sionna as zs


def link_with(bler):
    def link(batch_size, ebno_db):
        lost = config.np_rng.random((batch_size, 1)) < bler(float(ebno_db))
        return np.zeros(lost.shape), lost.astype(float)

    return {"known": link}


def rayleigh(ebno_db):
    return 1 - np.exp(-(10 ** (-ebno_db / 10)))


def waterfall(ebno_db):
    return special.ndtr((2.3 - ebno_db) / 0.2)


@pytest.mark.parametrize(("curve", "true"), [(rayleigh, 9.773), (waterfall, 2.556)])
def test_the_search_finds_it_and_its_interval_covers(curve, true):
    covered, points = [], []
    for seed in range(40):
        start = 25 * (seed % 2) - 5
        results = zs.sweep(link_with(curve), ebno_db=start, target_bler=0.1, seed=seed)
        (row,) = results.snr_at(bler=0.1)
        assert row["ebno_db_high"] - row["ebno_db_low"] < (2.5 if curve is rayleigh else 0.2)
        covered.append(row["ebno_db_low"] <= true <= row["ebno_db_high"])
        points.append(len(results.rows))
    assert np.mean(covered) >= 0.85
    assert np.mean(points) < (7 if curve is rayleigh else 11)


def test_a_step_from_all_errors_to_none_leaves_the_whole_gap_open():
    with pytest.warns(UserWarning, match="from 1 at ebno_db=0 to 0 at 6, .* do not bracket 0.1"):
        (row,) = zs.sweep(link_with(waterfall), ebno_db=[0, 6]).snr_at(0.1)
    assert (row["ebno_db_low"], row["ebno_db"], row["ebno_db_high"]) == (0, None, 6)


@pytest.mark.parametrize(
    ("curve", "options", "message"),
    [
        (rayleigh, {"ebno_db": [0, 3]}, "never falls to 0.1: it is 0.[34]"),
        (rayleigh, {"ebno_db": [20, 30]}, "below 0.1 already at ebno_db=20"),
        (waterfall, {"ebno_db": [0, 9], "frames": 10}, "too few frames"),
        (waterfall, {"ebno_db": [2.3, 9]}, "to 0 at 9, .* do not bracket"),
        (waterfall, {"ebno_db": [0, 2.7]}, "from 1 at ebno_db=0 .* do not bracket"),
        (lambda _: 0.3, {"ebno_db": 0, "target_bler": 0.1}, "never falls to 0.1: .* ebno_db=60"),
    ],
)
def test_a_curve_that_does_not_get_there_says_so(curve, options, message):
    results = zs.sweep(link_with(curve), **options)
    with pytest.warns(UserWarning, match=message):
        (row,) = results.snr_at(0.1)
    assert (row["ebno_db"], "note" in row) == (None, True)


def test_an_extended_search_gives_the_rows_of_a_fresh_one(tmp_path):
    def search(frames, **options):
        options |= {"ebno_db": 0, "target_bler": 0.1, "batch_size": 32, "description": "known"}
        return zs.sweep(link_with(rayleigh), frames=frames, **options).rows

    search(64, out=tmp_path)
    assert search(640, out=tmp_path) == search(640) == zs.load_results(tmp_path).rows


def test_without_a_code_there_is_no_bler():
    with pytest.raises(ValueError, match=r"target_bler=0\.1 needs a code"):
        zs.sweep({"a": zs.ConventionalLink(coderate=None)}, target_bler=0.1)


@pytest.mark.slow
def test_without_errors_a_rate_is_zero_and_its_bound_is_plotted():
    link = zs.PrecodedLink(channel=zs.DDPaths([1.0], [0.0], [0.0]))
    results = zs.sweep({"flat": link}, total_snr_db=[0, 12], frames=200)
    row = results.rows[1]
    assert (row["bler"], row["ber"], row["bler_is_upper_bound"]) == (0, 0, True)
    assert row["bler_high"] == pytest.approx(1 - 0.05 ** (1 / 200))
    assert row["spectral_efficiency"] == link.spectral_efficiency(0.0)
    triangles = [line for line in results.plot().axes[0].lines if line.get_marker() == "v"]
    assert triangles[0].get_xydata().tolist() == [[12, row["bler_high"]]]
