import json
import shutil
import signal
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import zak_sionna as zs
from tests.helpers import FIXTURES, run_python
from zak_sionna import load_results
from zak_sionna.cli import app
from zak_sionna.cli.flags import FLAGS
from zak_sionna.cli.options import Options
from zak_sionna.cli.quantities import DECIBELS, HERTZ, SECONDS, SPEED, quantities
from zak_sionna.cli.settings import setup_of

SMALL = "--grid 12x6 --batch-size 16"


def invoke(line, *more):
    return CliRunner().invoke(app, [*line.split(), *map(str, more)])


def rows_of(line, *more):
    result = invoke(f"simulate --json {line}", *more)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize(
    ("text", "units", "expected"),
    [
        ("-5,0,5", DECIBELS, [-5, 0, 5]),
        ("−5dB, 2.5", DECIBELS, [-5, 2.5]),
        ("0:0.3:0.1,7", DECIBELS, [0, 0.1, 0.2, 0.3, 7]),
        ("10:-10:-10", DECIBELS, [10, 0, -10]),
        ("0,500,1kHz,2 KHZ", HERTZ, [0, 500, 1e3, 2e3]),
        ("0:1kHz:500", HERTZ, [0, 500, 1e3]),
        ("300ns,1µs", SECONDS, [300e-9, 1e-6]),
        ("36km/h", SPEED, [10]),
    ],
)
def test_quantities(text, units, expected):
    assert quantities("--option", text, units) == pytest.approx(expected, rel=1e-15)


def test_help_and_plot_do_not_load_tensorflow(tmp_path):
    shutil.copytree(FIXTURES / "sweep_format_1", tmp_path, dirs_exist_ok=True)
    for arguments in ["--help"], ["simulate", "--help"], ["plot", tmp_path, "--y", "ser"]:
        result = run_python("-X", "importtime", "-m", "zak_sionna", *arguments)
        assert result.returncode == 0
        assert "tensorflow" not in result.stderr
    assert (tmp_path / "results.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--link qpsk", "--link='qpsk' is not valid: choose one of 'precoded'"),
        ("--max-doppler fast", "--max-doppler 'fast' is not understood"),
        ("--max-doppler -5", "--max-doppler=-5.0 is not valid"),
        ("--max-doppler 1,2,5kHz", "a unit on some numbers only"),
        ("--max-doppler 1,000", "not 1,000"),
        ("--max-doppler 20kHz", "max_doppler=20000 Hz reaches half the Doppler period"),
        ("--total-snr-db 0:5:20", "write start:stop:step"),
        ("--total-snr-db 0:1e9:1e-3", "points: use coarser steps"),
        ("--total-snr-db 3 --ebno-db 3", "give one"),
        ("--speed 30", "give both or neither"),
        ("--speed 30 --carrier-frequency 3.5", "3.5GHz"),
        ("--coderate 0.01", "coderate=0.01 is not valid"),
        ("--phase-noise", "--phase-noise has no effect without --carrier-frequency"),
        ("--carrier-frequency 28GHz", "no effect without --speed or --phase-noise"),
        ("--frequency-offset 0,5MHz", "offset=5e+06 is beyond the sampling band"),
        ("--link ofdm --low-papr", "applies only to --link precoded"),
        ("--cyclic-prefix 0.7us", "applies only to --link ofdm"),
        ("--frames 0", "frames=0 is not valid"),
        ("--grid 99999x99999", "num_delay_bins=99999 is not valid"),
        ("--link conventional --guard-width 30", "guard_width=30 leaves no data"),
        (
            "--link conventional --csit stale",
            "--csit stale applies only to --link precoded or precoded-rzf or precoded-thp or ofdm "
            "with --tx-antennas or zak-ofdm-rzf:",
        ),
        ("--link ofdm --csit stale", "ofdm with --tx-antennas"),
        ("--guard-width 5", "--guard-width 5 applies only to --link conventional:"),
        ("--pilots spread", "applies only to --link iterative or zak-ofdm or mc-otfs or afdm:"),
        (
            "--iterations 2",
            "applies only to --link iterative or ofdm or cp-free-ofdm or dft-s-ofdm or zak-ofdm "
            "or mc-otfs or afdm or pusch:",
        ),
        ("--link iterative --pilots wide", "such as 3x5, or the word spread"),
        ("--link iterative --pilots 3x30", "guard=(3, 30) does not fit"),
        ("--link iterative --iterations 0", "--iterations=0 is not valid"),
        ("--csit old", "csit='old' is not valid"),
        ("--csit old --uplink-frames 2", "csit='old' is not valid"),
        ("--uplink-frames 2", "There is no uplink pilot"),
        ("--channel tdl-a --delay-spread 300", "delay_spread=300.0 is not valid"),
        ("--delay-spread 300", "give seconds (not µs or ns)"),
        ("--profile missing.csv", "'missing.csv' is not a file"),
    ],
)
def test_bad_input_is_one_line_without_a_traceback(line, message):
    result = invoke(f"simulate {line}")
    assert result.exit_code == 1
    assert isinstance(result.exception, SystemExit)
    assert message in result.stderr.splitlines()[-1]
    assert result.stdout == ""


@pytest.mark.parametrize(("bug", "kind"), [(len, TypeError), (lambda *_: int("x"), ValueError)])
def test_a_bug_of_ours_keeps_its_traceback(bug, kind, monkeypatch):
    monkeypatch.setattr("zak_sionna.cli.settings.link_arguments", bug)
    result = invoke("simulate")
    assert (type(result.exception), result.stderr) == (kind, "")


def test_an_option_without_effect_is_reported():
    result = invoke("simulate --csit stale --uplink-frames 8 --grid 1x1")
    assert "Warning: --uplink-frames 8 has no effect" in result.stderr


@pytest.mark.slow
def test_json_has_a_row_a_point():
    rows = rows_of(f"{SMALL} --link precoded --link ofdm --max-doppler 0,1kHz --frames 40")
    assert [(row["link"], row["max_doppler"]) for row in rows] == [
        (link, shift) for link in ("precoded", "ofdm") for shift in (0, 1000)
    ]
    for row in rows:
        assert (row["frames"], row["total_snr_db"]) == (40, 15.4)
        assert 0 < row["ser"] < 0.2
        assert row["block_errors"] < 10
        assert row["bler_low"] <= row["bler"] <= row["bler_high"]
        assert row["spectral_efficiency"] > 0.1


@pytest.mark.slow
def test_options_reach_the_link(tmp_path):
    (tmp_path / "profile.csv").write_text("delay (ns);power (dB)\n0;0\n500,5;-3\n")
    line = (
        f"{SMALL} --uncoded --modulation 16-QAM --ebno-db 20 --pdr-db -5 --speed 108km/h "
        "--carrier-frequency 3GHz --csit stale --lead-time 1ms --pulse sinc --frames 5"
    )
    (row,) = rows_of(line, "--profile", tmp_path / "profile.csv", "--out", tmp_path)
    assert (row["ebno_db"], row["pdr_db"], row["uplink_overhead"]) == (20, -5, 0.5)
    assert row["max_doppler"] == pytest.approx(300.2, abs=0.1)
    assert "bler" not in row
    link = load_results(tmp_path).settings["links"]["precoded"]
    assert link["num_bits_per_symbol"] == 4
    assert link["channel"]["delays"] == [0, 500.5e-9]
    assert link["grid"]["pulse"]["value_type"] == "SincPulse"
    assert link["csit"]["layer"]["config"]["lead_time"] == 1e-3


SHIFTED = "delay (ns),power (dB),Doppler (Hz)\n0,0,{}\n300,-8,-492\n"


def test_a_profile_that_states_shifts_is_simulated_and_reported_at_them(tmp_path):
    (path := tmp_path / "profile.csv").write_text(SHIFTED.format(0))
    line = f"{SMALL} --link conventional --uncoded --modulation bpsk --frames 16 --total-snr-db 25"
    (row,) = rows_of(line, "--profile", path, "--out", tmp_path)
    assert row["max_doppler"] == 492
    assert row["bit_errors"] == row["symbol_errors"] < 5
    link = load_results(tmp_path).settings["links"]["conventional"]
    assert (link["channel"]["dopplers"], link["num_bits_per_symbol"]) == ([0, -492], 1)


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        (SHIFTED.format(0), "--max-doppler 1kHz", "Leave out --max-doppler"),
        (SHIFTED.format(0), "--speed 30 --carrier-frequency 3GHz", "cannot be imposed"),
        (SHIFTED.format("Jakes"), "--max-doppler 500,1kHz", "cannot be swept"),
        (SHIFTED.format("Jakes"), "--max-doppler 100", "below the stated shift of 492 Hz"),
        (SHIFTED.format(0), "--delay-spread 1us", "scales only normalised delays"),
        ("normalized delay,power (dB)\n0,0\n2,0\n", "", "--delay-spread 300ns"),
    ],
)
def test_options_that_do_not_suit_the_profile(text, line, message, tmp_path):
    (path := tmp_path / "profile.csv").write_text(text)
    result = invoke(f"simulate {line} --profile", path)
    assert result.exit_code == 1
    assert message in result.stderr.splitlines()[-1]


def test_channels_by_name_and_from_files(tmp_path):
    def channel(name=None, spread=None, text=None, shifts=()):
        (path := tmp_path / "profile.csv").write_text(text or "")
        typed = {"grid": "12x6", "doppler_period": "30kHz", "pulse": "rrc", "channel": name}
        return setup_of(Options(FLAGS, typed | {"profile": text and path}))(shifts, spread).channel

    assert channel() == zs.VehicularA(1e3)
    for name in "EPA", "EVA", "ETU":
        assert channel(name, shifts=[5, 70]) == getattr(zs, name)(70)
    scaled = channel(spread=1e-7, text="normalized delay,power (dB)\n0,0\n2,0\n")
    assert scaled == zs.PowerDelayProfile([0, 200e-9], [0, 0], 1e3)
    assert channel(text=SHIFTED.format(0), shifts=[492]).max_doppler == 492
    assert channel(text=SHIFTED.format("Jakes")).max_doppler == 1e3


@pytest.mark.slow
def test_the_iterative_link_takes_its_pilots_and_passes(tmp_path):
    line = f"{SMALL} --link iterative --pilots Spread --iterations 2 --frames 16"
    (row,) = rows_of(line, "--out", tmp_path)
    assert (row["pdr_db"], row["block_errors"] < 4) == (-4, True)
    assert -16 < row["nmse_db"] < -10
    link = load_results(tmp_path).settings["links"]["iterative"]
    assert (link["pilots"]["value_type"], link["num_iter"]) == ("SpreadPilot", 2)


@pytest.mark.slow
def test_a_run_killed_midway_resumes_to_the_same_counts(tmp_path):
    line = f"{SMALL} --link ofdm --uncoded --frames 8000"
    command = [sys.executable, "-m", "zak_sionna", "simulate", *line.split(), "--out", tmp_path]
    file = tmp_path / "sweep.sqlite-wal"
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not (file.exists() and file.stat().st_size > 200_000):
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.02)
        process.send_signal(signal.SIGSTOP)
        second = invoke(f"simulate {line} --out", tmp_path)
        process.kill()
    assert "in use by another process" in second.stderr
    assert 0 < load_results(tmp_path).rows[0]["frames"] < 8000
    assert rows_of(line, "--out", tmp_path) == rows_of(line)
