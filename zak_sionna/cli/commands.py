"""``reproduce`` and ``plot``."""

from pathlib import Path

from zak_sionna.cli import flags
from zak_sionna.cli.console import print_rows, print_table, say, simulating
from zak_sionna.cli.flags import Flag, Kind, shared, under
from zak_sionna.cli.options import REQUIRED, Options, command

_COLUMN = Kind("COLUMN")
_OF_A_PLOT = under(
    "Plot",
    folder=Flag(flags.FOLDER, "The --out folder of a run.", value=REQUIRED),
    x=Flag(
        _COLUMN,
        "The horizontal axis: total_snr_db, ebno_db, or a setting such as max_doppler or mcs.",
        "what was swept",
    ),
    y=Flag(
        _COLUMN,
        "The vertical axis: ser, ber, bler, sinr_db, nmse_db or spectral_efficiency.",
        "bler, or ser without a code",
    ),
    out=Flag(flags.FILE, "The PNG, PDF or SVG file to write.", "FOLDER/results.png"),
)


@command(flags.QUICK | shared("frames", "seed", "scheduler", out=Path("results/reproduce")))
def reproduce(options: Options) -> None:
    """Reproduce the paper's figures, and check each of its claims."""
    with simulating() as progress:
        from zak_sionna.studies import paper
        from zak_sionna.sweeps.engine import Run

        if (frames := options.frames) is None:
            frames = paper.QUICK_FRAMES if options.quick else paper.FULL_FRAMES
        run = Run(frames, seed=options.seed, scheduler=options.scheduler, progress=progress)
        claims = paper.reproduce(options.out, run)
    say(f"The figures are in {options.out}, as PNG and CSV.")
    print_table(["claim", "measured (95 % interval)", "verdict"], claims)


@command(_OF_A_PLOT, "folder")
def plot(options: Options) -> None:
    """Plot the results that a run has stored in FOLDER, without simulating."""
    from zak_sionna.sweeps.plots import save_figure
    from zak_sionna.sweeps.results import load_results

    results, target = load_results(options.folder), options.out or options.folder / "results.png"
    if target.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--out {str(target)!r} is no picture: end it in .png, .pdf or .svg.")
    save_figure(results.plot(options.x, options.y), target)
    say(f"The plot is in {target}.")
    print_rows(results.rows)
