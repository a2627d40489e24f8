"""Warnings about rows that should not be published as they are."""

import itertools
from collections.abc import Sequence

from zak_sionna.arguments import checks
from zak_sionna.sweeps.tally import Row, main_rate

MOST_MSE_OVER_NO_EFF_DB = 2.0


def warn_about_receivers(rows: Sequence[Row], parameters: Sequence[str]) -> None:
    """Warn of each link whose LLRs are overconfident, or whose errors rise with the SNR."""
    for name in dict.fromkeys(row["link"] for row in rows):
        own = [row for row in rows if row["link"] == name]
        _warn_if_overconfident(own)
        _warn_if_rising(own, parameters)


def warn_if_rough(rows: Sequence[Row]) -> None:
    if rough := [row for row in rows if row.get(f"{main_rate(row)}_is_rough")]:
        checks.warn(
            f"{len(rough)} of {len(rows)} points rest on a few heavily weighted frames, first "
            f"{rough[0]['link']!r} at a total SNR of {rough[0]['total_snr_db']:.3g} dB. Their "
            "intervals may be too narrow: raise frames."
        )


def is_overconfident(row: Row) -> bool:
    return bool((row.get("mse_over_no_eff_db") or 0) > MOST_MSE_OVER_NO_EFF_DB)


def _warn_if_overconfident(rows: Sequence[Row]) -> None:
    if wrong := [row for row in rows if is_overconfident(row)]:
        worst = max(wrong, key=lambda row: row["mse_over_no_eff_db"])
        checks.warn(
            f"The no_eff of {worst['link']!r} is too small at {len(wrong)} of {len(rows)} points, "
            f"by {worst['mse_over_no_eff_db']:.1f} dB at a total SNR of "
            f"{worst['total_snr_db']:.3g} dB, so its LLRs are overconfident: let the equalizer "
            "count all of its error, or give the estimator more or stronger pilots."
        )


def _warn_if_rising(rows: Sequence[Row], parameters: Sequence[str]) -> None:
    def curve(row: Row) -> list[float]:
        return [row.get(name, 0) for name in parameters]

    rows = [row for row in rows if "ebno_db" in row]  # an outer loop holds the others' BLER
    ordered = sorted(rows, key=lambda row: (curve(row), row["ebno_db"]))
    curves = [list(points) for _, points in itertools.groupby(ordered, curve)]
    for points, rate in itertools.product(curves, ("bler", "ser", "ber")):
        least = None
        for row in (row for row in points if rate in row):
            if least is not None and row[f"{rate}_low"] > least[f"{rate}_high"]:
                checks.warn(
                    f"The {rate.upper()} of {row['link']!r} rises with the SNR, from "
                    f"{least[rate]:.2g} at ebno_db={least['ebno_db']:.3g} to {row[rate]:.2g} at "
                    f"{row['ebno_db']:.3g}: a precoder or receiver that is regularised by the "
                    "noise alone should also allow for the error in its CSI."
                )
                return
            least = min(least or row, row, key=lambda row: row[f"{rate}_high"])
