"""Whole comparisons: for real on a small grid, and with made-up errors for the rest."""

import csv
import json
import os
import shlex
import warnings
from functools import partial

import numpy as np
import pytest
from sionna.phy.channel.tr38901 import TDL

import zak_sionna as zs
from tests.helpers import run_python
from tests.test_cli import SHIFTED, invoke
from zak_sionna.arguments import checks
from zak_sionna.studies.comparison import fading, search, study, terms
from zak_sionna.studies.comparison.offers import ofdm, prefix, zak
from zak_sionna.studies.comparison.outputs import FILES
from zak_sionna.studies.comparison.workers import in_parallel
from zak_sionna.sweeps import executors
from zak_sionna.sweeps.mcs import link_at
from zak_sionna.sweeps.tally import Batch

GRID = zs.DDGrid(12, 8)
LINE = "compare --grid 12x8 --workers 1"
pytestmark = pytest.mark.filterwarnings("always::UserWarning")


@pytest.fixture(autouse=True)
def _smaller(monkeypatch):
    monkeypatch.setattr(fading, "_FRAMES_FOR_CAPACITY", 128)
    monkeypatch.setattr(prefix, "_WINDOWS", (0, 1.5))
    monkeypatch.setattr(prefix, "_PREFIXES", (0.14, 1))
    for module in ofdm, zak:
        monkeypatch.setattr(module, "TURBO_ITERATIONS", 1)


@pytest.fixture
def _made_up(monkeypatch):
    monkeypatch.setattr(executors, "run_job", made_up_job)
    monkeypatch.setattr(search, "_WORTH_DECODING", 9)  # test_search.py steps to neighbours


def table(folder, stem):
    with (folder / f"{stem}.csv").open() as file:
        return list(csv.DictReader(file))


def made_up_job(swept, job):
    """OFDM gains 3 dB on a short and slow channel, and loses 6 dB on any other."""
    (point,), seed, frames, _ = job
    link = link_at(swept, point)
    snr_db = point.total_snr_db - 10 * np.log10(link.time_bandwidth / link.grid.num_carriers)
    if isinstance(link, zs.OFDMLink):
        snr_db += (
            -6 if dict(point.parameters)["max_doppler"] or link.channel.max_delay > 5e-6 else 3
        )
    fades = np.random.default_rng(seed).gamma(3, 1 / 3, frames)
    failed = (
        np.log2(1 + fades * 10 ** (snr_db / 10 - 0.3)) < link.coderate * link.num_bits_per_symbol
    )
    return [Batch(1 * failed, link.num_information_bits, 0 * failed, 0)]


@pytest.mark.slow
@pytest.mark.usefixtures("_made_up")
def test_it_reports_on_other_draws_judges_both_ways_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(terms, "_SNR_STEPS_DB", (0, 3))
    line = f"{LINE} --link precoded --max-doppler 0,5kHz --frames 1024 --mcs-trials 3 --out"
    first = invoke(line, tmp_path)
    assert first.exit_code == 0, first.output
    assert {path.name for path in tmp_path.iterdir()} == {*FILES, "sweeps"} - {"map.png"}
    folder = tmp_path / "sweeps" / "ofdm" / "0Hz_15.4dB"
    selection, report = (zs.load_results(folder / name) for name in ("selection", "report"))
    assert selection.settings["seed"] != report.settings["seed"]
    rows = table(tmp_path, "spectral_efficiency")
    assert [(row["link"], float(row["max_doppler"]), row["frames"]) for row in rows] == [
        (link, shift, "1024") for link in ("ofdm", "ofdm-rzf", "precoded") for shift in (0, 5e3)
    ]
    verdict, values = table(tmp_path, "verdict")[0], [float(x["spectral_efficiency"]) for x in rows]
    assert float(verdict["over_ofdm"]) == pytest.approx(values[4] - max(values[0], values[2]))
    assert first.stdout.count("precoded loses to OFDM at 0 kHz; beats OFDM at 5 kHz.") == 2
    monkeypatch.setattr(executors, "run_job", None)
    assert invoke(line, tmp_path).stdout == first.stdout
    assert "aclr_db is 30.0 there, 45.0 here" in invoke(line, tmp_path, "--aclr-db", 45).stderr


@pytest.mark.slow
@pytest.mark.usefixtures("_made_up")
def test_several_delay_spreads_give_a_map(tmp_path):
    result = invoke(f"{LINE} --quick --delay-spread 0.2us,1us --max-doppler 0 --out", tmp_path)
    assert result.exit_code == 0, result.output
    cells = [(row["delay_spread"], row["winner"]) for row in table(tmp_path, "verdict")]
    assert cells == [("2e-07", "ofdm"), ("1e-06", "iterative")]
    assert (tmp_path / "map.png").exists()
    assert [line.split()[1] for line in result.stdout.splitlines()[2:4]] == ["200", "1000"]
    assert "--delay-spread 1e-06" in table(tmp_path, "settings")[-1]["command"]


@pytest.mark.slow
@pytest.mark.usefixtures("_made_up")
def test_the_uplink_of_predicted_csit_is_charged(tmp_path):
    options = {"systems": ["precoded-rzf", "predicted"], "quick": True, "workers": 1}
    with warnings.catch_warnings(action="ignore"):
        _, free, charged = zs.compare(GRID, zs.VehicularA(5e3), out=tmp_path, **options)
    for column in "spectral_efficiency", "spectral_efficiency_high":
        assert charged[column] == pytest.approx(0.2 * free[column])
    assert (free["winner"], charged["winner"], free["command"]) == ("precoded-rzf", "ofdm", None)
    tried = [
        zs.load_results(next(tmp_path.glob(f"sweeps/{name}/*/selection"))).rows
        for name in options["systems"]
    ]
    assert len(tried[0]) == len(tried[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--link conventional --profile {profile}",
        "--link ofdm --terms peak --rx-antennas 2 --max-doppler 1kHz",
        "--link ofdm --terms adaptive --max-doppler 1kHz --total-snr-db 2",
    ],
)
def test_each_rows_command_repeats_it_and_its_options_tie_as_a_challenger(
    flags, tmp_path, monkeypatch
):
    monkeypatch.setattr(study, "_LARGEST_BATCH", 2 if "adaptive" in flags else 32)
    (path := tmp_path / "my profile.csv").write_text(SHIFTED.format(0))
    line, more = (
        f"{LINE} --quick --mcs-trials 0 --frames 32",
        flags.replace("{profile}", "P").split(),
    )
    more = [*(path if x == "P" else x for x in more), "--out", tmp_path / "out"]
    result = invoke(line, *more)
    assert result.exit_code == 0, result.output
    row = table(tmp_path / "out", "settings")[-1]
    again = invoke("simulate --json", *shlex.split(row["command"])[2:])
    assert again.exit_code == 0, again.output
    (repeated,) = json.loads(again.stdout)
    assert repeated["spectral_efficiency"] == pytest.approx(float(row["spectral_efficiency"]))
    assert 0 < repeated["spectral_efficiency"] < 4
    if "profile" in flags:
        assert float(row["max_doppler"]) == 492
        result = invoke(line, *more, "--challenger", row["options"])
        assert result.exit_code == 0, result.output
        mine = table(tmp_path / "out", "settings")[-1]
        assert (mine["link"], mine["aclr_db"]) == ("challenger 1", row["aclr_db"])
        assert float(mine["bler"]) == pytest.approx(float(row["bler"]), abs=0.15)


@pytest.mark.slow
@pytest.mark.usefixtures("_made_up")
def test_a_bare_sionna_model_is_compared_on_and_told_from_another(tmp_path):
    first, second = (TDL("A", x, 3.5e9, min_speed=30.0, max_speed=30.0) for x in (1e-7, 3e-7))
    (row,) = zs.compare(GRID, first, out=tmp_path, systems=[], quick=True)
    assert row["max_doppler"] == pytest.approx(350, abs=1)
    with pytest.raises(ValueError, match="other settings"):
        zs.compare(GRID, second, out=tmp_path, systems=[], quick=True)


@pytest.mark.slow
def test_workers_run_tasks_elsewhere_and_hand_back_their_warnings():
    with pytest.warns(UserWarning, match="from afar"):
        found = dict(in_parallel([os.getpid, partial(checks.warn, "from afar")], 2))
    assert found[0] != os.getpid()


@pytest.mark.slow
def test_a_worker_ends_with_a_parent_whose_id_it_goes_on_seeing(tmp_path):
    """As on Windows. The pipe of the output closes only once the workers have ended too."""
    (tmp_path / "sitecustomize.py").write_text(
        "import os\nfirst = os.getppid()\nos.getppid = lambda: first"
    )
    code = """
import functools, os, time
from zak_sionna.studies.comparison.workers import in_parallel
for _ in in_parallel([os.getpid, functools.partial(time.sleep, 1000)], 2):
    os._exit(7)
"""
    assert run_python("-c", code, env={"PYTHONPATH": str(tmp_path)}).returncode == 7


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--max-doppler -5", "--max-doppler=-5"),
        ("--frames 0", "frames=0"),
        ("--seed -1", "seed=-1"),
        ("--workers 0", "workers=0"),
        ("--mcs-trials -1", "--mcs-trials=-1"),
        ("--total-snr-db 900", "total_snr_db="),
        ("--aclr-db -30", "aclr_db=-30"),
        ("--terms fair", "terms='fair'"),
        ("--link otfs", "link='otfs'"),
        ("--link precoded --rx-antennas 2", "link='precoded' does not support"),
        ("--challenger '--mcs 3'", "begin with its name"),
        ("--challenger '--link ofdm --fast'", "is not understood"),
        ("--challenger '--link ofdm --seed 3'", "--seed, which the comparison sets"),
        ("--challenger 'ofdm --mcs 3' --terms adaptive", "--mcs, which the comparison sets"),
        ("--challenger 'ofdm --target-bler 0.2'", "--target-bler, which the comparison sets"),
        ("--challenger 'ofdm --mcs 3,4'", "a list for --mcs"),
        ("--challenger '--link ofdm --pdr-db 0'", "has no effect on ofdm"),
        ("--challenger '--link ofdm' --terms peak", "has no amplifier"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(flags, message, tmp_path, monkeypatch):
    monkeypatch.setattr(executors, "run_job", None)
    assert message in invoke("compare", *shlex.split(flags), "--out", tmp_path).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "build", "message"),
    [
        ("ofdm", zs.OFDMLink, "a name that no system has"),
        ("mine", lambda: zs.OFDMLink(channel=zs.EVA(1e3)), "build it on the same"),
        ("mine", lambda: zs.OFDMLink(num_rx_ant=2), "build it on the same"),
        ("mine", lambda: zs.OFDMLink(coderate=None), "has no code"),
        ("mine", lambda: zs.FrameSequence(zs.OFDMLink()), "a sequence on other terms"),
    ],
)
def test_a_challenger_on_other_terms_is_refused(name, build, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        zs.compare(out=tmp_path, challengers={name: build()})
