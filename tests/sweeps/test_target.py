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
    (row,) = zs.sweep(link_with(waterfall), ebno_db=[0, 6]).snr_at(0.1)
    assert (row["ebno_db_low"], row["ebno_db_high"]) == (0, 6)


@pytest.mark.parametrize(
    ("curve", "options", "message"),
    [
        (rayleigh, {"ebno_db": [0, 3]}, "never falls to 0.1: it is 0.[34]"),
        (rayleigh, {"ebno_db": [20, 30]}, "below 0.1 already at ebno_db=20"),
        (waterfall, {"ebno_db": [0, 9], "frames": 10}, "too few frames"),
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
