"""Curves with their confidence intervals. A link's colour and marker follow from its name.

What comes after a comma or a colon marks a variant, as in ``precoded, perfect CSI``. Curves
of one colour differ in their dashes and in the filling of their markers.
"""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zak_sionna.arguments.text import show_invalid_formulas_as_text
from zak_sionna.links.catalog import SIMULATED
from zak_sionna.sweeps.files import replacing
from zak_sionna.sweeps.tally import Row

Style = dict[str, Any]

_RESERVED = {name: entry.style for name, entry in SIMULATED.items()}
_RESERVED |= {"capacity": ("gray", ""), "predicted": ("tab:purple", "P")}
# Few and far apart: two names with one colour get different dashes, two with like colours do not.
_OTHER_COLOURS = ("black", "deeppink", "goldenrod", "teal", "indigo", "darkgray", "yellowgreen")
_OTHER_MARKERS = "<>d*"
# Seven dashes and five fillings come round together only after 35 curves.
_DASHES = (
    *("-", "--", ":", "-."),
    *((0, (8, 2)), (0, (4, 1.5, 1, 1.5, 1, 1.5)), (0, (2, 4))),
)
_FILLINGS = ("full", "none", "left", "bottom", "right")
LABELS = {
    "max_doppler": "Maximum Doppler shift (kHz)",
    "total_snr_db": "Total SNR, pilot and data (dB)",
    "ebno_db": "Eb/N0 (dB)",
    "pdr_db": "Pilot-to-data ratio (dB)",
    "mcs": "MCS index",
    "backoff_db": "Input back-off (dB)",
    "frequency_offset": "Frequency offset (Hz)",
    "timing_offset": "Timing offset (s)",
    "ser": "Symbol error rate",
    "ser_at_stop": "Symbol error rate where the turbo iterations stop",
    "sinr_db": "Measured SINR (dB)",
    "nmse_db": "Normalised squared error (dB)",
    "ber": "Bit error rate",
    "bler": "Block error rate",
    "spectral_efficiency": "Spectral efficiency (bit/s/Hz)",
    "uplink_spectral_efficiency": "Spectral efficiency of the uplink (bit/s/Hz)",
    "residual_bler": "Residual block error rate",
    "mean_mcs": "Mean MCS index",
    "mean_transmissions": "Mean number of transmissions",
}
_RATES = ("ser", "ser_at_stop", "ber", "bler", "residual_bler")
_PANEL_WIDTH, _PANEL_HEIGHT, _MARGIN = 5.4, 4.4, 1.0  # in inches
_BELOW_THE_LABEL = 4.2  # in the legend's font sizes
_RING: Style = {"marker": "o", "markersize": 13, "markerfacecolor": "none", "linestyle": "none"}


def styles_of(names: Sequence[str]) -> list[Style]:
    """Keywords of ``Axes.plot`` for each curve of a figure, given the name of its link."""
    parts = [re.split("[,:]", name, maxsplit=1) for name in names]
    styles: dict[int, Style] = {}
    next_free: dict[str, int] = {}
    # The solid line is kept for the link itself, whether or not it is in this figure.
    for index in sorted(range(len(names)), key=lambda index: len(parts[index])):
        link, *variant = parts[index]
        colour, marker = _colour_and_marker(link.strip().casefold())
        turn = max(next_free.get(colour, 0), len(variant))
        next_free[colour] = turn + 1
        styles[index] = {
            "color": colour,
            "marker": marker,
            "markersize": 5.5,
            "linestyle": _DASHES[turn % len(_DASHES)],
            "fillstyle": _FILLINGS[turn % len(_FILLINGS)],
        }
    return [styles[index] for index in range(len(names))]


def _colour_and_marker(link: str) -> tuple[str, str]:
    if link in _RESERVED:
        return _RESERVED[link]
    # Python's own hash differs from run to run.
    number = int.from_bytes(hashlib.sha256(link.encode(errors="replace")).digest())
    rest, colour = divmod(number, len(_OTHER_COLOURS))
    return _OTHER_COLOURS[colour], _OTHER_MARKERS[rest % len(_OTHER_MARKERS)]


def new_figure(columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure outside pyplot, so that drawing needs no screen and leaves no state behind."""
    figure = Figure(figsize=(_MARGIN + _PANEL_WIDTH * columns, _PANEL_HEIGHT), layout="constrained")
    return figure, list(figure.subplots(1, columns, squeeze=False)[0])


def save_figure(figure: Figure, path: Path) -> None:
    show_invalid_formulas_as_text(figure)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=120)


def draw_curves(axes: Axes, rows: Sequence[Row], x: str, y: str, by: Sequence[str] = ()) -> None:
    """One curve for each link and each value of the columns ``by``, with 95 % intervals.

    A point without errors is a hollow triangle at its bound, off the curve. One that rests
    on a few heavily weighted frames has a ring around it.
    """
    curves: dict[str, list[Row]] = {}
    for row in rows:
        if x in row and y in row:
            details = [f"{name} {row[name]:g}" for name in by if name in row]
            curves.setdefault(", ".join([row["link"], *details]), []).append(row)
    scale, is_rate = 1e-3 if x == "max_doppler" else 1, y in _RATES
    lines = []
    styles = styles_of([curve[0]["link"] for curve in curves.values()])
    for curve, style in zip(curves.values(), styles, strict=True):
        curve.sort(key=lambda row: row[x])
        at, value, low, high = np.array(
            [[r.get(c, r[y]) for c in (x, y, f"{y}_low", f"{y}_high")] for r in curve]
        ).T
        bound = np.array([row.get(f"{y}_is_upper_bound", False) for row in curve])
        at, measured = at * scale, np.where(bound, np.nan, value)
        (line,) = axes.plot(at, measured, **style)
        colour = line.get_color()
        axes.vlines(at[~bound], low[~bound], high[~bound], color=colour, alpha=0.6)
        axes.plot(at[bound], high[bound], "v", color=colour, markerfacecolor="none")
        rough = np.array([row.get(f"{y}_is_rough", False) for row in curve])
        if rough.any():
            axes.plot(at[rough], value[rough], color=colour, **_RING)
        lines.append(line)
    labels = list(curves)
    if any(row.get(f"{y}_is_upper_bound") for row in rows):
        lines += axes.plot([], [], "v", color="gray", markerfacecolor="none")
        labels.append("no errors: upper bound")
    if any(row.get(f"{y}_is_rough") for row in rows):
        lines += axes.plot([], [], color="gray", **_RING)
        labels.append("rests on few frames")
    axes.set(xlabel=LABELS.get(x, x), ylabel=LABELS[y], yscale="log" if is_rate else "linear")
    if y == "spectral_efficiency":
        axes.set_ylim(bottom=0)
    axes.grid(True, which="both", alpha=0.3)
    add_legend(axes, lines, labels)


def add_legend(axes: Axes, lines: Sequence[Artist] = (), labels: Sequence[str] = ()) -> None:
    """A legend below the axes, where it can cover nothing. The figure grows to make room.

    By default it lists what was drawn with a label.
    """
    if not lines:
        lines, labels = axes.get_legend_handles_labels()
    figure = axes.figure.figure
    for columns in 3, 2, 1:
        legend = axes.legend(
            lines,
            ["label"] * len(lines),
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=_BELOW_THE_LABEL,
            ncols=columns,
            fontsize="small",
            handlelength=4,
            frameon=False,
        )
        # Labels come from users: Matplotlib would hide one that starts with _, and typeset a $.
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=False)
        width, height = np.divide(legend.get_window_extent().size, figure.dpi)
        if width <= _PANEL_WIDTH:
            break
    needed = (_MARGIN + width) * len(figure.axes), _PANEL_HEIGHT + height
    figure.set_size_inches(*np.maximum(figure.get_size_inches(), needed))
