"""What the command shows: progress and errors on standard error, tables on standard output."""

import codecs
import contextlib
import io
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import typer
from anyascii import anyascii
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from zak_sionna._startup import load_tensorflow
from zak_sionna.sweeps.tally import main_rate

_SECONDS_BETWEEN_LINES = 15
_COLUMNS = {
    "link": "link",
    "delay_spread": "delay spread (ns)",
    "mcs": "MCS",
    "max_doppler": "Doppler (Hz)",
    "total_snr_db": "SNR (dB)",
    "ebno_db": "Eb/N0 (dB)",
    "pdr_db": "PDR (dB)",
    "backoff_db": "back-off (dB)",
    "frequency_offset": "CFO (Hz)",
    "frames": "frames",
    "weighted": "sampling",
    "sinr_db": "SINR (dB)",
    "nmse_db": "NMSE (dB)",
    "ser": "SER (95 %)",
    "ser_at_stop": "SER at turbo stop",
    "bler": "BLER (95 %)",
    "residual_bler": "residual BLER",
    "mean_transmissions": "transmissions",
    "mean_mcs": "mean MCS",
    "num_users": "each user's",
    "spectral_efficiency": "bit/s/Hz",
    "uplink_spectral_efficiency": "uplink bit/s/Hz",
    "uplink_overhead": "uplink share",
}
_OF_A_CURVE = ("link", "mcs", "max_doppler", "pdr_db", "backoff_db", "frequency_offset")


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Report bad input and failed files in a line. A bug keeps its traceback."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        try:
            yield
        except KeyboardInterrupt:
            say("Interrupted. With --out, the same command resumes from the finished batches.")
            raise typer.Exit(130) from None
        except (ValueError, OSError, ImportError, FloatingPointError) as error:
            if isinstance(error, ValueError) and not _is_a_refusal(error):
                raise
            say(f"Error: {error}")
            raise typer.Exit(1) from None


def _is_a_refusal(error: Exception) -> bool:
    """Whether one of our checks raised it. One from NumPy or TensorFlow is a bug of ours."""
    origin = traceback.extract_tb(error.__traceback__)[-1]
    return "zak_sionna" in Path(origin.filename).parts[-4:] and (origin.line or "").startswith(
        "raise"
    )


@contextlib.contextmanager
def simulating() -> Iterator[Callable[[str, int, int], None]]:
    """Load TensorFlow, and yield a sweep's ``progress``: a bar on a terminal, else a few lines."""
    say("Loading TensorFlow ...")
    load_tensorflow()
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    task = bar.add_task("building the links", total=None)
    last_link, next_line = "", 0.0

    def report(link: str, done: int, total: int) -> None:
        nonlocal last_link, next_line
        text = f"{done / total:4.0%} {link}"
        bar.update(task, description=text, completed=done, total=total)
        if bar.disable and (link != last_link or time.monotonic() > next_line or done == total):
            say(text)
            last_link, next_line = link, time.monotonic() + _SECONDS_BETWEEN_LINES

    # Sionna prints its own warnings, which must not end up in the JSON.
    with contextlib.redirect_stdout(sys.stderr), bar:
        yield report


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(*header, box=None, pad_edge=False)
    for column in table.columns:
        column.overflow = "fold"
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 240
    console.print(table)


def print_rows(rows: Sequence[dict[str, Any]], hidden: Sequence[str] = ()) -> None:
    names = [name for name in _COLUMNS if name not in hidden and any(name in row for row in rows)]
    print_table([_COLUMNS[name] for name in names], [[_cell(r, n) for n in names] for r in rows])
    if any(row.get(f"{name}_is_rough") for row in rows for name in names):
        print(
            "* It rests on a few heavily weighted frames, so its interval may be too narrow: "
            "raise --frames."
        )


def print_snrs(rows: Sequence[dict[str, Any]]) -> None:
    """The rows of ``SweepResults.snr_at``."""

    def snr(row: dict[str, Any], name: str) -> str:
        values = (row[name + end] for end in ("", "_low", "_high"))
        value, low, high = ("?" if x is None else f"{x:.2f}" for x in values)
        return "not reached" if row[name] is None else f"{value} ({low}, {high})"

    names = [name for name in _OF_A_CURVE if any(name in row for row in rows)]
    print(f"\nAt a BLER of {rows[0]['bler']:g}")
    print_table(
        [*map(_COLUMNS.__getitem__, names), "SNR (dB, 95 %)", "Eb/N0 (dB, 95 %)", "bit/s/Hz"],
        [
            [
                *(_cell(row, name) for name in names),
                *(snr(row, name) for name in ("total_snr_db", "ebno_db")),
                f"{row['spectral_efficiency']:.3f}" if "spectral_efficiency" in row else "",
            ]
            for row in rows
        ],
    )


def _cell(row: dict[str, Any], name: str) -> str:
    value = row.get(name, "")
    if name == "num_users":
        return "  ".join(_cell(row, f"{main_rate(row)}_user_{user}") for user in range(value or 0))
    if name == "weighted":
        return "weighted" if value else "plain"
    if isinstance(value, str | int):
        return str(value)
    if row.get(f"{name}_is_upper_bound"):
        return f"< {row[f'{name}_high']:.1e}"
    if name in ("ser", "bler"):
        mark = "*" if row.get(f"{name}_is_rough") else ""
        return f"{value:.2e} ({row[f'{name}_low']:.1e}, {row[f'{name}_high']:.1e}){mark}"
    if "_user_" in name or name in ("ser_at_stop", "residual_bler"):
        return f"{value:.2e}"
    if name == "spectral_efficiency":
        if row.get("meets_target") is False:
            return "misses the target"
        return f"{value:.3f}"
    return f"{round(value * (1e9 if name == 'delay_spread' else 1), 2):g}"


def spell_what_cannot_be_shown() -> None:
    """Let standard output and error write ``-10`` for ``−10`` if their encoding lacks that."""
    codecs.register_error("anyascii", lambda x: (anyascii(str(x.object[x.start : x.end])), x.end))
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="anyascii")
