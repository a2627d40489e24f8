"""The search and its outputs: in a made-up world whose best settings are known, and for real."""

import csv
import warnings

import numpy as np
import pytest

import zak_sionna as zs
from tests.test_cli import SHIFTED, invoke
from zak_sionna.studies.comparison import evaluation, mcs, study, systems
from zak_sionna.studies.comparison.outputs import FILES
from zak_sionna.studies.comparison.terms import in_band_snr_db
from zak_sionna.sweeps import executors
from zak_sionna.sweeps.mcs import MCS
from zak_sionna.sweeps.tally import Batch

GRID = zs.DDGrid(12, 8)
LINE = "compare --grid 12x8 --max-doppler 0,5kHz --no-cache"
DECODER_LOSS_DB = 1.5  # of which the forecasts know nothing


def table(folder, stem):
    with (folder / f"{stem}.csv").open() as file:
        return list(csv.DictReader(file))


def only(monkeypatch, *names):
    chosen = lambda setup: (s for s in systems.systems_for(setup) if s.name in names)  # noqa: E731
    monkeypatch.setattr(study, "systems_for", chosen)


def fades_db(seed, frames):
    return 10 * np.log10(np.random.default_rng(seed).gamma(3, 1 / 3, frames))


def made_up_job(link, job):
    """Zak-OTFS is best at a PDR of −6 dB. OFDM wants boosted pilots, and fails when fast."""
    (point,), seed, frames, _ = job
    if isinstance(link, zs.OFDMLink):
        loss_db = abs(link.pilot_boost_db - 6) / 3 + (
            6 if dict(point.parameters)["max_doppler"] else -3
        )
    else:
        loss_db = abs(dict(point.parameters)["pdr_db"] + 6) / 4
    snr_db = point.total_snr_db - 10 * np.log10(link.time_bandwidth / link.grid.num_carriers)
    snrs_db, bits = snr_db - loss_db + fades_db(seed, frames), link.num_bits_per_symbol
    failed = snrs_db < mcs.threshold_db(MCS(1, 0, bits, link.coderate)) + DECODER_LOSS_DB
    metrics = {"information": np.interp(snrs_db, mcs._SNRS_DB, mcs._information(bits))}
    return [Batch(1 * failed, link.num_information_bits, 0 * failed, 0, None, metrics)]


@pytest.fixture(scope="module")
def made_up(tmp_path_factory):
    out = tmp_path_factory.mktemp("comparison")
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="always"):
        only(patch, "ofdm", "precoded-rzf")
        patch.setattr(systems, "TURBO_ITERATIONS", 1)
        patch.setattr(executors, "run_job", made_up_job)
        patch.setattr(evaluation, "costs_of", lambda *_: {"papr_db": 1.0, "receiver_ms": 2.0})
        stunted = invoke(f"{LINE} --frames 4096 --mcs-trials 0 --out", out)
        first = invoke(f"{LINE} --frames 4096 --out", out)
        assert first.exit_code == 0, first.output
        patch.setattr(executors, "run_job", None)
        patch.setattr(evaluation, "costs_of", None)
        again = invoke(f"{LINE} --frames 4096 --out", out)
        other = invoke(f"{LINE} --total-snr-db 9 --out", out)
    return out, first, again, other, stunted


@pytest.mark.slow
def test_the_search_finds_the_best_dials_and_schemes(made_up):
    rows = table(made_up[0], "settings")
    assert len(rows) == 2 * 2 * 4
    for row in rows:
        if row["link"] == "ofdm":
            assert "at +6 dB" in row["setting"]
            continue
        assert ("roll-offs 0.1/0.05" in row["setting"], row["pdr_db"]) == (True, "-6")
        snrs_db = in_band_snr_db(GRID, float(row["total_snr_db"])) + fades_db(0, 100_000)
        blers = {
            s: np.mean(snrs_db < mcs.threshold_db(s) + DECODER_LOSS_DB) for s in mcs.offered_mcs()
        }
        most = 0.1 if row["criterion"] == "reliable" else 1
        carried = {str(s): s.bits * (1 - bler) for s, bler in blers.items() if bler <= most}
        chosen = row["setting"].split(", 13")[0]
        assert carried[chosen] > (0.9 if most < 1 else 0.97) * max(carried.values())


@pytest.mark.slow
def test_it_reports_on_other_draws_judges_both_ways_and_warns_of_edges(made_up):
    out, result = made_up[:2]
    assert {path.name for path in out.iterdir()} == {*FILES, "selection", "report"}
    selection, report = (zs.load_results(out / name) for name in ("selection", "report"))
    assert selection.settings["seed"] != report.settings["seed"]
    rows = table(out, "spectral_efficiency")
    assert [(row["link"], float(row["max_doppler"]), row["frames"]) for row in rows] == [
        (link, shift, "4096") for link in ("ofdm", "precoded-rzf") for shift in (0, 5e3)
    ]
    assert {float(row["bler"]) for row in rows} <= {row["bler"] for row in report.rows}
    gaps = {float(r["over_ofdm"]) for r in table(out, "verdict") if r["max_doppler"] == "0.0"}
    efficiencies = [float(row["spectral_efficiency"]) for row in rows]
    assert pytest.approx(efficiencies[2] - efficiencies[0]) in list(gaps)
    assert result.stdout.count("precoded-rzf beats OFDM at 5 kHz; loses to OFDM at 0 kHz.") == 2
    assert "Every row is a lower bound" in result.stdout
    assert "precoded-rzf chose at the edge of what was offered (roll-off)" in result.stderr


@pytest.mark.slow
def test_a_finished_comparison_runs_nothing_and_refuses_other_terms(made_up):
    first, again, other = made_up[1:4]
    assert again.stdout == first.stdout
    assert "total_snr_db is 15.4 there, 9.0 here" in other.stderr


@pytest.mark.slow
def test_a_search_that_is_cut_short_says_how_to_extend_it(made_up):
    assert "run again with --mcs-trials above 0" in made_up[4].stderr
    assert made_up[4].stdout != made_up[1].stdout


@pytest.mark.slow
def test_a_real_run_keeps_to_the_shifts_that_a_profile_states(tmp_path, monkeypatch):
    only(monkeypatch, "ofdm", "conventional")
    monkeypatch.setattr(systems, "TURBO_ITERATIONS", 1)
    (path := tmp_path / "profile.csv").write_text(SHIFTED.format(0))
    line = "compare --quick --mcs-trials 0 --grid 12x8 --frames 64 --out"
    result = invoke(line, tmp_path, "--profile", path)
    assert result.exit_code == 0, result.output
    for stem in "spectral_efficiency", "bler":
        assert {float(row["max_doppler"]) for row in table(tmp_path, stem)} == {492}
    ofdm, conventional = table(tmp_path, "spectral_efficiency")
    assert float(ofdm["spectral_efficiency"]) > float(conventional["spectral_efficiency"]) > 0.2
    assert 6 < float(ofdm["papr_db"]) < float(ofdm["papr_db_99"]) < 12
    assert float(conventional["out_of_band_db"]) < -50 < float(ofdm["out_of_band_db"])
    assert "receiver_ms" in ofdm


@pytest.mark.slow
def test_the_uplink_of_predicted_csit_is_charged(tmp_path, monkeypatch):
    only(monkeypatch, "ofdm", "precoded-rzf", "predicted")
    monkeypatch.setattr(systems, "TURBO_ITERATIONS", 1)
    monkeypatch.setattr(executors, "run_job", made_up_job)
    monkeypatch.setattr(evaluation, "costs_of", lambda *_: {"papr_db": 1.0, "receiver_ms": 2.0})
    result = invoke("compare --grid 12x8 --max-doppler 5kHz --quick --no-cache --out", tmp_path)
    _, free, charged = table(tmp_path, "spectral_efficiency")
    for column in "spectral_efficiency", "spectral_efficiency_high":
        assert float(charged[column]) == pytest.approx(0.2 * float(free[column]))
    assert "predicted loses to OFDM at 5 kHz" in result.stdout


@pytest.mark.filterwarnings("always::UserWarning")
@pytest.mark.parametrize(("pulse", "overlaps"), [("gaussian", True), ("sinc", False)])
def test_it_warns_at_once_if_precoding_loses_power(pulse, overlaps, tmp_path, monkeypatch):
    only(monkeypatch, "conventional", "precoded")
    monkeypatch.setattr(study, "Evaluation", None)
    result = invoke(f"{LINE} --pulse {pulse} --out", tmp_path)
    assert (tmp_path / "selection").exists()
    assert ("overlap, so precoded send less power" in result.stderr) == overlaps


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--max-doppler 0,14.9kHz", "max_doppler=14900 Hz is beyond the 14727.3 Hz"),
        ("--max-doppler -5", "--max-doppler=-5"),
        ("--frames 0", "frames=0"),
        ("--seed -1", "seed=-1"),
        ("--mcs-trials -1", "--mcs-trials=-1"),
        ("--total-snr-db 900", "total_snr_db="),
    ],
)
def test_bad_input_is_refused_before_anything_runs(flags, message, tmp_path, monkeypatch):
    monkeypatch.setattr(executors, "run_job", None)
    assert message in invoke(f"compare {flags} --out", tmp_path).stderr
    assert not list(tmp_path.iterdir())
