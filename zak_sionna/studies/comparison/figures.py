"""The figures of a comparison: curves under their ceilings, and the map."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from zak_sionna.arguments import checks
from zak_sionna.studies.comparison.verdicts import LEVEL
from zak_sionna.sweeps.plots import LABELS, draw_curves, new_figure, save_figure
from zak_sionna.sweeps.tally import Row

_PANELS = {False: "Without CSIT", True: "With CSIT"}
_FULL_COLOUR_PERCENT = 30


def plot_curves(path: Path, rows: Sequence[Row], x: str, y: str, title: str) -> None:
    """Where there is CSIT, OFDM without it is drawn again."""
    kinds = sorted({bool(row["csit"]) for row in rows if "frames" in row})
    figure, panels = new_figure(len(kinds))
    for axes, kind in zip(panels, kinds, strict=True):
        shown = [
            checks.given(**row)
            for row in rows
            if (bool(row["csit"]) == kind or row["link"] == "ofdm")
            and row.get("meets_target", True)
        ]
        draw_curves(axes, shown, x, y, ["delay_spread"])
        axes.set_title(_PANELS[kind], fontsize="medium")
    lows, highs = zip(*(axes.get_ylim() for axes in panels), strict=True)
    for axes in panels:
        axes.set_ylim(min(lows), max(highs))
    figure.suptitle(title)
    save_figure(figure, path)


def plot_map(path: Path, rows: Sequence[Row], title: str) -> None:
    """A panel for each system. A cell that is level has no colour."""
    names = list(dict.fromkeys(row["link"] for row in rows))
    shifts, spreads = (sorted({row[x] for row in rows}) for x in ("max_doppler", "delay_spread"))
    figure, panels = new_figure(len(names))
    for axes, name in zip(panels, names, strict=True):
        percents = np.full((len(spreads), len(shifts)), np.nan)
        for row in (row for row in rows if row["link"] == name):
            y, x = spreads.index(row["delay_spread"]), shifts.index(row["max_doppler"])
            ours, percent = row["spectral_efficiency"], row["over_ofdm_percent"]
            percent = np.inf if percent is None else percent
            percents[y, x] = 0 if row["winner"] == LEVEL else np.clip(percent, -99, 99)
            text = f"{row['winner']}\n{percent:+.0f} %\n{ours:.2f} : {ours - row['over_ofdm']:.2f}"
            is_dark = abs(percents[y, x]) > 0.6 * _FULL_COLOUR_PERCENT
            axes.text(x, y, text, ha="center", va="center", color="white" if is_dark else "black")
        limits = {"vmin": -_FULL_COLOUR_PERCENT, "vmax": _FULL_COLOUR_PERCENT}
        axes.imshow(percents, "RdBu", origin="lower", aspect="auto", **limits)  # type: ignore[arg-type]
        axes.set_xticks(range(len(shifts)), [f"{shift / 1e3:g}" for shift in shifts])
        axes.set_yticks(range(len(spreads)), [f"{spread * 1e6:g}" for spread in spreads])
        axes.set(xlabel=LABELS["max_doppler"], ylabel="RMS delay spread (µs)")
        axes.set_title(f"{name} : OFDM, in bit/s/Hz", fontsize="medium")
    figure.suptitle(title)
    save_figure(figure, path)
