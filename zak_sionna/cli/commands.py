"""``reproduce`` and ``plot``."""

from pathlib import Path
from typing import Annotated

import typer

from zak_sionna.cli import options
from zak_sionna.cli.console import plain_errors, print_rows, print_table, say, simulating
from zak_sionna.cli.options import option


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
