import csv
import json
import shutil
import tempfile
import tracemalloc
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import FIXTURES, run_python
from zak_sionna import load_results, sweep
from zak_sionna.sweeps import engine
from zak_sionna.sweeps.store import Store

GRID = zs.DDGrid(12, 6)


def coin(batch_size, ebno_db):
    """A link for ``sim_ber`` whose bits flip with probability ``10^(−ebno_db/10)``."""
    flips = config.np_rng.random((batch_size, 4)) < 10 ** (-float(ebno_db) / 10)
    return np.zeros(flips.shape), flips.astype(float)


def run(link=coin, **options):
    defaults = {"ebno_db": [10, 20], "frames": 100, "batch_size": 16, "description": "coin"}
    return sweep({"coin": link}, **defaults | options)


class Counted:
    def __init__(self, stop_at=None):
        self.calls, self.stop_at = 0, stop_at

    def __call__(self, batch_size, ebno_db):
        self.calls += 1
        if self.calls == self.stop_at:
            raise KeyboardInterrupt
        return coin(batch_size, ebno_db)


def test_a_point_stops_at_its_frames_or_its_errors_and_has_a_bound_without_any():
    easy, hard, clean = run(ebno_db=[3, 20, 100], frames=1000, target_errors=100).rows
    assert 100 <= easy["block_errors"] < 116
    assert easy["frames"] < 200
    assert hard["frames"] == 1000
    assert hard["ber_low"] < 0.01 < hard["ber_high"]
    assert (clean["block_errors"], clean["bler_is_upper_bound"]) == (0, True)
    assert (clean["bler"], clean["bler_high"]) == pytest.approx((0, 3e-3), rel=0.01)


def test_the_seed_alone_decides_the_counts():
    assert run(seed=5).rows == run(seed=5).rows != run(seed=6).rows


def test_the_users_random_streams_go_on_as_if_there_had_been_no_sweep():
    def draw():
        return float(config.tf_rng.normal([])), config.np_rng.random(), config.py_rng.random()

    expected = draw(), draw()
    config.seed = 1
    first = draw()
    run()
    assert (first, draw()) == expected
    assert config.seed == 1


def test_a_process_without_a_seed_has_none_after_a_sweep(monkeypatch):
    monkeypatch.setattr(config, "_seed", None)
    run()
    assert config.seed is None


def test_a_column_that_no_row_has_is_not_plotted_as_an_empty_picture():
    with pytest.raises(ValueError, match="x='pdr_db' is not valid: choose one of 'ebno_db'"):
        run().plot(x="pdr_db")


READ = """
import os, sys
from zak_sionna import load_results

if hasattr(os, "geteuid") and os.geteuid() == 0:  # root may write anywhere
    try:
        os.setuid(65534)
        os.listdir(sys.argv[1])
    except OSError:
        sys.exit(77)
print(load_results(sys.argv[1]).rows)
"""


def test_a_read_only_archive_opens():
    with tempfile.TemporaryDirectory() as folder:
        rows = run(out=folder).rows
        for path in *Path(folder).iterdir(), Path(folder):
            path.chmod(0o555)
        result = run_python("-c", READ, folder)
        Path(folder).chmod(0o700)
    if result.returncode == 77:
        pytest.skip("root cannot become a user who may read the temporary folder")
    assert result.stdout.strip() == str(rows), result.stderr


def test_an_interrupted_run_resumes_and_extends_without_repeating_a_batch(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(Counted(stop_at=10), out=tmp_path)
    assert [row["frames"] for row in load_results(tmp_path).rows] == [100, 32]
    link = Counted()
    assert run(link, out=tmp_path).rows == run().rows
    assert link.calls == 14 - 9
    assert run(link, out=tmp_path, frames=150).rows == run(frames=150).rows
    assert link.calls == 20 - 9
    stored = json.loads((tmp_path / "results.json").read_text())
    assert stored["rows"] == load_results(tmp_path).rows
    assert stored["format_version"] == 4
    assert stored["versions"]["tensorflow"] == tf.__version__


def test_a_full_disk_loses_no_finished_batch(tmp_path, monkeypatch):
    begin = Store.begin

    def begin_on_a_small_disk(self, *arguments):
        begin(self, *arguments)
        self._db.execute("PRAGMA max_page_count = 8")

    with monkeypatch.context() as patch:
        patch.setattr(Store, "begin", begin_on_a_small_disk)
        with pytest.raises(OSError, match="finished batches are safe: free some space"):
            run(out=tmp_path, frames=3000)
    assert load_results(tmp_path).rows[0]["frames"] > 100
    assert run(out=tmp_path, frames=3000).rows == run(frames=3000).rows


@pytest.mark.parametrize(
    "change",
    [{"seed": 2}, {"ebno_db": [10, 21]}, {"ebno_db": 10}, {"batch_size": 8}, {"description": "b"}],
)
def test_other_settings_never_mix_with_what_is_stored(change, tmp_path):
    run(out=tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.glob("results.*")}
    with pytest.raises(ValueError, match=r"other settings \(.* there"):
        run(out=tmp_path, **change)
    assert {path.name: path.read_bytes() for path in tmp_path.glob("results.*")} == before
    assert load_results(tmp_path).rows == run().rows


def test_other_library_versions_may_read_a_run_but_not_extend_it(tmp_path, monkeypatch):
    rows = run(out=tmp_path).rows
    monkeypatch.setattr(engine, "library_versions", lambda: {"tensorflow": "9"})
    assert run(out=tmp_path).rows == rows
    with pytest.raises(ValueError, match="extend it with those versions"):
        run(out=tmp_path, frames=200)


def test_a_folder_in_use_or_with_a_strangers_files_is_left_alone(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(FileExistsError, match="would be overwritten"):
        run(out=tmp_path)
    with Store(tmp_path), pytest.raises(OSError, match="in use by another process"):
        run(out=tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_user_text_stays_text(tmp_path):
    names = ["=1+1", r"_$\broken{$", 'a,"b"']
    results = sweep(
        dict.fromkeys(names, coin), ebno_db=-0.0, frames=4, out=tmp_path, description=""
    )
    with (tmp_path / "results.csv").open() as file:
        assert [row["link"] for row in csv.DictReader(file)] == ["'=1+1", *names[1:]]
    assert [text.get_text() for text in results.plot().axes[0].get_legend().get_texts()] == names


def test_memory_does_not_grow_with_the_frames():
    peaks = []
    for frames in 20_000, 120_000:
        tracemalloc.start()
        run(ebno_db=10, frames=frames, batch_size=1000)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 300_000  # keeping the batches would take 1.5 MB more


@pytest.mark.slow
def test_a_link_is_swept_over_its_settings_and_gets_them_back(tmp_path):
    link = zs.ConventionalLink(GRID)
    options = {"total_snr_db": 12, "max_doppler": [0, 2e3], "pdr_db": [-30, 0], "frames": 50}
    rows = sweep({"a": link}, **options, batch_size=32, out=tmp_path).rows
    assert (link.max_doppler, link.pdr_db) == (1e3, 0)
    assert [(r["max_doppler"], r["pdr_db"]) for r in rows] == [
        (0, -30),
        (0, 0),
        (2e3, -30),
        (2e3, 0),
    ]
    assert rows[0]["bler"] > 0.8 > 0.3 > rows[1]["bler"]
    assert rows[1]["spectral_efficiency"] == pytest.approx(
        link.spectral_efficiency(rows[1]["bler"])
    )
    assert float(link.ebno_db_to_no(rows[1]["ebno_db"])) == pytest.approx(
        float(link.total_snr_db_to_no(12))
    )
    assert (
        sweep({"a": zs.ConventionalLink(GRID)}, **options, batch_size=32, out=tmp_path).rows == rows
    )
    with pytest.raises(ValueError, match=r"coderate is 0\.5 there, 0\.6 here"):
        sweep(
            {"a": zs.ConventionalLink(GRID, coderate=0.6)}, **options, batch_size=32, out=tmp_path
        )


def test_nan_llrs_are_an_error():
    class Broken(keras.layers.Layer):
        def call(self, y, h_hat, err_var, no):
            return y[:, :5, 0] * np.nan, tf.ones_like(tf.math.real(y[:, :5, 0]))

    link = zs.PrecodedLink(zs.DDGrid(6, 1), coderate=None, equalizer=Broken())
    with pytest.raises(FloatingPointError, match="'broken' gave NaN LLRs at ebno_db=10"):
        sweep({"broken": link}, ebno_db=10, frames=4, batch_size=4)
    with pytest.raises(FloatingPointError, match="NaN"):
        run(lambda batch_size, ebno_db: (np.zeros(batch_size), np.full(batch_size, np.nan)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ebno_db": np.zeros(20_000)}, "20000 points"),
        ({"frames": 0}, "frames=0"),
        ({"total_snr_db": 3}, "exactly one"),
        ({"pdr_db": 0}, "applies to none"),
        ({"out": "unused", "description": None}, "has no config"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_a_description_must_be_text():
    with pytest.raises(TypeError, match="description=3 is not a str"):
        run(description=3)


def test_a_batch_beyond_the_machines_memory_is_refused_before_it_is_allocated():
    link = zs.PrecodedLink(zs.DDGrid(512, 256, 15e3), coderate=None)
    with pytest.raises(ValueError, match=r"batch_size=65536 needs about \d+\.\d GiB"):
        sweep({"large": link}, ebno_db=10, batch_size=65_536)


@pytest.mark.parametrize("version", [1, 3, 4])
def test_a_stored_sweep_opens_whole(version, tmp_path):
    shutil.copytree(FIXTURES / f"sweep_format_{version}", tmp_path, dirs_exist_ok=True)
    results, expected = load_results(tmp_path), json.loads((tmp_path / "results.json").read_text())
    for row in expected[
        "rows"
    ]:  # those releases wrote the bound of a rate without errors as the rate
        bounds = [name for name in row if name.endswith("_is_upper_bound") and row[name]]
        row |= {name.removesuffix("_is_upper_bound"): 0 for name in bounds}
        if row.get("bler") == 0:
            row["spectral_efficiency"] = row["spectral_efficiency_high"]
    assert results.rows == [pytest.approx(row) for row in expected["rows"]]
    assert (results.settings, results.versions) == (expected["settings"], expected["versions"])
    assert len(results.plot().axes[0].lines) >= 2
