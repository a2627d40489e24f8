"""The results of a sweep, as rows, files and a plot."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from zak_sionna.arguments import checks
from zak_sionna.sweeps.files import write_csv, write_json
from zak_sionna.sweeps.plots import draw_curves, new_figure, save_figure
from zak_sionna.sweeps.store import FILE_NAME, FORMAT_VERSION, open_to_read
from zak_sionna.sweeps.tally import SER_AT_STOP, Row, parameters_of
from zak_sionna.sweeps.target import curves_of, row_at

OUTPUTS = ("results.csv", "results.json", "results.png")
_SNRS = ("total_snr_db", "ebno_db")
_OF_SEQUENCES = ("residual_bler", "mean_mcs", "mean_transmissions", "uplink_spectral_efficiency")
_MEASURES = (
    "bler",
    "ser",
    "ber",
    "spectral_efficiency",
    "sinr_db",
    "nmse_db",
    SER_AT_STOP,
    *_OF_SEQUENCES,
)


@dataclass(frozen=True)
class SweepResults:
    """The results of a Monte Carlo :func:`sweep`: error rates with confidence intervals.

    Attributes:
        rows: A dictionary a point, ready for ``pandas.DataFrame``. Each rate comes with ``_low``
            and ``_high``, its 95 % interval. Without errors the rate is 0, ``_high`` is its upper
            bound, and ``_is_upper_bound`` is true. After importance sampling ``weighted`` is true,
            and ``_is_rough`` marks a rate that rests on a few heavily weighted frames. ``sinr_db``
            is measured on the equalized symbols. :doc:`/sweeps` lists all columns.
        settings: The links, the points, the seed and the batch size.
        versions: The versions of the libraries that ran it.
    """

    rows: list[Row]
    settings: dict[str, Any]
    versions: dict[str, str]

    def plot(self, x: str | None = None, y: str | None = None) -> Figure:
        """Draw a curve for each link, with 95 % intervals, and return the Matplotlib figure.

        ``y`` and ``x`` name columns of ``rows``: by default BLER, or SER, against what was swept.
        With link adaptation it is the spectral efficiency.

        A link's name alone sets its colour and marker, so they are the same in every figure. Names
        that differ only after a comma, such as ``"ofdm, 30 kHz"`` and ``"ofdm, 60 kHz"``, share
        them and differ in their dashes.
        """
        snr, parameters = self.settings["snr_axis"], parameters_of(self.settings)
        # A default pilot's power follows the MCS and the Doppler shift, and is then no axis.
        others = [name for name in parameters if name != "pdr_db"]
        swept = [x for x in (snr, *parameters) if self._varies(x, others * (x == "pdr_db"))]
        measured = self._among(_MEASURES)
        x = x or (swept or [snr])[0]
        checks.choice("x", x, self._among((*_SNRS, *parameters)))
        usual = "spectral_efficiency" if "mean_mcs" in measured else measured[0]
        y = checks.choice("y", y or usual, measured)
        shown = snr if x in _SNRS else x
        others = [name for name in swept if name != shown]
        figure, (axes,) = new_figure()
        draw_curves(axes, self.rows, x, y, by=others)
        return figure

    def snr_at(self, bler: float) -> list[Row]:
        """The SNR at which each curve reaches a BLER: a row for each link, MCS and other setting.

        ``total_snr_db`` and ``ebno_db`` are interpolated between the two points around the target,
        and their ``_low`` and ``_high`` likewise from the BLER's 95 % intervals. What lies outside
        the SNRs simulated is ``None``, and so is the value itself if one of the two points lost no
        block or all of them. The row's ``note`` and a warning then say why.

        Example:
            >>> rates = {10: 0.4, 12: 0.2, 14: 0.05}
            >>> rows = [
            ...     {"link": "mine", "ebno_db": x, "bler": y, "bler_low": y / 2, "bler_high": 2 * y}
            ...     for x, y in rates.items()
            ... ]
            >>> (row,) = zs.SweepResults(rows, {}, {}).snr_at(bler=0.1)
            >>> row["ebno_db_low"], row["ebno_db"], row["ebno_db_high"]
            (12.0, 13.041, 14.0)
        """
        bler = checks.number("bler", bler, 1e-12, 0.99, "parts of one, such as 0.1")
        parameters = parameters_of(self.settings)
        if not (curves := curves_of(self.rows, parameters)):
            raise ValueError(f"bler={bler:g} is in no curve, since no link has a code: give one.")
        rows = [row_at(curve, bler, parameters) for curve in curves]
        if missed := [row for row in rows if "note" in row]:
            where = "".join(f", {k}={missed[0][k]:g}" for k in parameters if k in missed[0])
            checks.warn(
                f"{len(missed)} of {len(rows)} curves have no SNR for that BLER. That of "
                f"{missed[0]['link']!r}{where} {missed[0]['note']}."
            )
        return rows

    def _among(self, columns: tuple[str, ...]) -> list[str]:
        """Those of ``columns`` that any row has."""
        return [name for name in columns if any(name in row for row in self.rows)]

    def _varies(self, name: str, fixed: list[str]) -> bool:
        """Whether any one link has several values of this column, where the ``fixed`` agree."""
        places = [tuple(map(row.get, ("link", *fixed, name))) for row in self.rows]
        return len(set(places)) > len({place[:-1] for place in places})


def write_results(results: SweepResults, folder: Path, plot: bool) -> None:
    table, document, picture = (folder / name for name in OUTPUTS)
    write_csv(table, results.rows)
    write_json(document, {"format_version": FORMAT_VERSION, **vars(results)})
    if plot:
        save_figure(results.plot(), picture)


def load_results(folder: str | os.PathLike[str]) -> SweepResults:
    """The results stored in ``folder`` by :func:`sweep`, as far as it got.

    It needs no TensorFlow, and the folder may be read-only. A sweep that is running is refused.
    """
    if not (Path(folder) / FILE_NAME).is_file():
        raise FileNotFoundError(f"{str(folder)!r} has no {FILE_NAME}: give a sweep's out folder.")
    with open_to_read(Path(folder)) as store:
        rows = [] if store.is_new else [tally.row() for tally in store.tallies() if tally.frames]
        if not rows:
            raise ValueError(f"{str(folder)!r} holds no finished batch yet: run its sweep again.")
        return SweepResults(rows, store.get("settings"), store.get("versions"))
