"""``reproduce``, ``compare`` and ``plot``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from zak_sionna.arguments import checks
from zak_sionna.cli import options
from zak_sionna.cli.console import plain_errors, print_rows, print_table, say, simulating
from zak_sionna.cli.options import option, parse_setup
from zak_sionna.cli.quantities import DECIBELS, quantity
from zak_sionna.cli.settings import doppler_shifts

_COSTS = {
    "link": "link",
    "papr_db": "median PAPR (dB)",
    "out_of_band_db": "out of band (dB)",
    "leakage_db": "between frames (dB)",
    "receiver_ms": "receiver (ms a frame)",
}


def reproduce(
    quick: options.Quick = False,
    out: options.Out = Path("results/reproduce"),
    frames: options.Frames = None,
    seed: options.Seed = 1,
    scheduler: options.Scheduler = None,
    no_cache: options.NoCache = False,
) -> None:
    """Reproduce the paper's figures, and check each of its claims."""
    with plain_errors(), simulating() as progress:
        from zak_sionna.studies import paper
        from zak_sionna.sweeps.engine import Run

        if frames is None:
            frames = paper.QUICK_FRAMES if quick else paper.FULL_FRAMES
        claims = paper.reproduce(
            out, Run(frames, seed=seed, scheduler=scheduler, progress=progress)
        )
    say(f"The figures are in {out}, as PNG and CSV.")
    print_table(["claim", "measured (95 % interval)", "verdict"], claims)


def compare(
    quick: options.Quick = False,
    out: options.Out = Path("results/compare"),
    total_snr_db: Annotated[
        str,
        option(
            "Run",
            "DB",
            "The SNR, pilot and data together, on the grid given. All systems get that power.",
        ),
    ] = "15.4",
    frames: options.Frames = None,
    seed: options.Seed = 1,
    scheduler: options.Scheduler = None,
    no_cache: options.NoCache = False,
    channel: options.ChannelName = None,
    delay_spread: options.DelaySpread = None,
    profile: options.Profile = None,
    grid: options.Grid = "18x18",
    doppler_period: options.DopplerPeriod = "30kHz",
    pulse: options.PulseName = "rrc",
    rolloff: options.Rolloff = None,
    tx_antennas: options.TxAntennas = None,
    rx_antennas: options.RxAntennas = None,
    users: options.Users = None,
    max_doppler: Annotated[
        str | None,
        option(
            "Channel",
            "LIST",
            "The maximum Doppler shifts at which to compare, such as 0,1kHz,5kHz.",
            default="four, up to a third of the Doppler period",
        ),
    ] = None,
    mcs_trials: Annotated[
        int | None,
        option(
            "Run",
            "N",
            "How many more MCSs (modulation and rate) a system may try. Raise it to extend a run.",
            default="until none promises more; 1 with --quick",
        ),
    ] = None,
) -> None:
    """Compare Zak-OTFS with OFDM, each at its best settings found."""
    with plain_errors():
        snr = quantity("--total-snr-db", total_snr_db, DECIBELS)
        shifts = doppler_shifts(max_doppler, None, None)
        if mcs_trials is not None:
            checks.integer("--mcs-trials", mcs_trials, 0)
        antennas = options.parse_antennas(tx_antennas, rx_antennas, users)
        setup = parse_setup(
            grid, doppler_period, pulse, rolloff, channel, delay_spread, profile, antennas
        )
        with simulating() as progress:
            from zak_sionna.studies.comparison import study, terms
            from zak_sionna.sweeps.engine import Run

            if frames is None:
                frames = terms.QUICK_FRAMES if quick else terms.FULL_FRAMES
            run = Run(frames, seed=seed, scheduler=scheduler, progress=progress)
            planned = terms.Plan.of(setup(shifts), shifts, snr, quick)
            summary = study.compare(replace(planned, mcs_trials=mcs_trials), out, run)
    say(f"The plots and tables are in {out}, as PNG and CSV.")
    for title, rows in summary.against_doppler.items():
        print(f"{title}, as a lower bound")
        print_rows(rows, hidden=("total_snr_db", "ebno_db", "frames", "ser", "ser_at_stop"))
        print()
    print(f"At {summary.at_centre[0]['max_doppler']:g} Hz and the highest throughput")
    print_table(
        [*_COSTS.values()], [[str(row[key]) for key in _COSTS] for row in summary.at_centre]
    )
    print(f"\n{summary.words}")


def plot(
    folder: Annotated[
        Path, typer.Argument(help="The --out folder of a run.", rich_help_panel="Results")
    ],
    x: Annotated[
        str | None,
        option(
            "Plot",
            "COLUMN",
            "The horizontal axis: total_snr_db, ebno_db, or a setting such as max_doppler or mcs.",
            "--x",
            default="what was swept",
        ),
    ] = None,
    y: Annotated[
        str | None,
        option(
            "Plot",
            "COLUMN",
            "The vertical axis: ser, ber, bler, sinr_db or spectral_efficiency.",
            "--y",
            default="bler, or ser without a code",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        option("Plot", "FILE", "The PNG, PDF or SVG file to write.", default="FOLDER/results.png"),
    ] = None,
) -> None:
    """Plot stored results again, without simulating."""
    with plain_errors():
        from zak_sionna.sweeps.plots import save_figure
        from zak_sionna.sweeps.results import load_results

        results, target = load_results(folder), out or folder / "results.png"
        if target.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"--out {str(target)!r} is no picture: end it in .png, .pdf or .svg.")
        save_figure(results.plot(x, y), target)
    say(f"The plot is in {target}.")
    print_rows(results.rows)
