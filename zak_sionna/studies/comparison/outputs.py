"""The tables and figures of a comparison, and its verdict from paired differences."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from zak_sionna.arguments import checks
from zak_sionna.studies.comparison.evaluation import Record
from zak_sionna.studies.comparison.search import CRITERIA, RELIABLE, TARGET_BLER, THROUGHPUT, Goal
from zak_sionna.studies.comparison.systems import OFDM
from zak_sionna.studies.comparison.terms import Condition, Plan, in_band_snr_db
from zak_sionna.sweeps.diagnostics import is_overconfident
from zak_sionna.sweeps.files import write_csv
from zak_sionna.sweeps.plots import draw_curves, new_figure, save_figure
from zak_sionna.sweeps.statistics import Estimate, mean_interval
from zak_sionna.sweeps.tally import Row

TITLES = {
    THROUGHPUT: "Highest throughput",
    RELIABLE: f"Highest throughput at a BLER of at most {TARGET_BLER:.0%}",
}
LEVEL = "neither"
_STEMS = {THROUGHPUT: "spectral_efficiency", RELIABLE: "spectral_efficiency_reliable"}
_PLOTTED = (*_STEMS.values(), *(f"{stem}_vs_snr" for stem in _STEMS.values()), "bler")
FILES = (*(f"{s}.{x}" for s in _PLOTTED for x in ("png", "csv")), "settings.csv", "verdict.csv")
_PANELS = {False: "Without CSIT", True: "With CSIT"}
_SETTINGS = (
    *("max_doppler", "total_snr_db", "setting", "offered_mcs", "mcs_index", "pdr_db", "bler"),
    *("spectral_efficiency", "meets_target", "at_edge", "untried_gain", "out_of_band_db"),
    *("leakage_db", "papr_db", "papr_db_99", "receiver_ms", "mse_over_no_eff_db"),
)
_NOTABLE_GAIN = 0.05


def difference(ours: np.ndarray, theirs: np.ndarray) -> Estimate:
    """The mean paired difference. If all frames agree, the margin allows for a rare outlier."""
    gaps = ours - theirs
    mean, margin = float(gaps.mean()), 3 * max(ours.max(), theirs.max()) / len(gaps)
    if len(gaps) > 1:
        margin = max(margin, mean_interval(gaps).high - mean)
    return Estimate(mean, mean - margin, mean + margin)


def verdicts(delivered: Mapping[str, Mapping[Goal, np.ndarray]]) -> Iterator[Row]:
    """Each system against OFDM, from the spectral efficiency of each frame."""
    for name, frames in delivered.items():
        for goal in frames if name != OFDM else ():
            gap, low, high, _ = difference(frames[goal], delivered[OFDM][goal])
            winner = name if low > 0 else OFDM if high < 0 else LEVEL
            where = {"link": name, "criterion": goal.criterion, **goal.condition._asdict()}
            gaps = {"over_ofdm": gap, "over_ofdm_low": low, "over_ofdm_high": high}
            yield where | gaps | {"winner": winner}


def in_words(rows: Sequence[Row]) -> str:
    """For verdicts at one SNR."""
    lines = []
    for criterion, title in TITLES.items():
        lines.append(f"{title}, with the settings found and by paired 95 % intervals:")
        chosen = (row for row in rows if row["criterion"] == criterion)
        for name, group in groupby(chosen, lambda row: row["link"]):
            results = sorted((row["max_doppler"], row["winner"]) for row in group)
            parts = []
            for winner, words in (name, "beats"), (OFDM, "loses to"), (LEVEL, "is level with"):
                if shifts := [f"{shift / 1e3:g}" for shift, won in results if won == winner]:
                    parts.append(f"{words} OFDM at {', '.join(shifts)} kHz")
            lines.append(f"  {name} {'; '.join(parts)}.")
    return "\n".join(lines)


class Summary(NamedTuple):
    """Each criterion's rows against Doppler, each system's row at the centre, and the verdict."""

    against_doppler: dict[str, list[Row]]
    at_centre: list[Row]
    words: str


def write_outputs(plan: Plan, records: Mapping[str, Record], out: Path) -> Summary:
    def rows(criterion: str, conditions: Sequence[Condition]) -> list[Row]:
        return [r.rows[Goal(criterion, c)] for r in records.values() for c in conditions]

    snr, shift = f"{plan.total_snr_db:g} dB", f"{plan.centre.max_doppler / 1e3:g} kHz"
    for criterion, stem in _STEMS.items():
        for name, conditions, x, where in (
            (stem, plan.against_doppler, "max_doppler", snr),
            (f"{stem}_vs_snr", plan.against_snr, "total_snr_db", shift),
        ):
            title = f"{TITLES[criterion]}, {where}: lower bounds"
            _plot(out / name, rows(criterion, conditions), x, "spectral_efficiency", title)
    curves = [row for record in records.values() for row in record.bler_curve]
    _plot(out / "bler", curves, "ebno_db", "bler", f"{plan.common_mcs}, {shift}")

    conditions = sorted(plan.conditions)
    settings = [
        {"link": row["link"], "criterion": criterion} | {key: row.get(key) for key in _SETTINGS}
        for criterion in CRITERIA
        for row in rows(criterion, conditions)
    ]
    write_csv(out / "settings.csv", settings)
    _warn_about(settings, plan.most_mcs_trials)
    goals = [Goal(criterion, condition) for criterion in CRITERIA for condition in conditions]
    judged = list(verdicts({n: {g: r.delivered[g] for g in goals} for n, r in records.items()}))
    write_csv(out / "verdict.csv", judged)
    words = in_words([row for row in judged if row["total_snr_db"] == plan.total_snr_db])
    return Summary(
        {TITLES[criterion]: rows(criterion, plan.against_doppler) for criterion in CRITERIA},
        rows(THROUGHPUT, [plan.centre]),
        f"{words}\n{_terms(plan, curves)}",
    )


def _plot(stem: Path, rows: Sequence[Row], x: str, y: str, title: str) -> None:
    write_csv(stem.with_suffix(".csv"), rows)
    kinds = sorted({row["needs_csit"] for row in rows})
    figure, panels = new_figure(len(kinds))
    for axes, kind in zip(panels, kinds, strict=True):
        shown = [r for r in rows if r["needs_csit"] == kind and r.get("meets_target", True)]
        draw_curves(axes, shown, x, y)
        axes.set_title(_PANELS[kind], fontsize="medium")
    lows, highs = zip(*(axes.get_ylim() for axes in panels), strict=True)
    for axes in panels:
        axes.set_ylim(min(lows), max(highs))
    figure.suptitle(title)
    save_figure(figure, stem.with_suffix(".png"))


def _warn_about(settings: Sequence[Row], most_mcs_trials: int | None) -> None:
    limited = most_mcs_trials is not None
    for name in dict.fromkeys(row["link"] for row in settings):
        own = [row for row in settings if row["link"] == name]
        edges = {edge: None for row in own for edge in row["at_edge"].split(", ") if edge}
        gains = [r for r in own if r["untried_gain"] > _NOTABLE_GAIN * r["spectral_efficiency"]]
        missed = [row for row in own if row["meets_target"] is False]
        findings = {
            f"chose at the edge of what was offered ({', '.join(edges)})": edges,
            f"might gain over {_NOTABLE_GAIN:.0%} from an untried MCS in {len(gains)} rows "
            f"(run again with --mcs-trials above {most_mcs_trials})": limited and gains,
            f"misses the target BLER in {len(missed)} rows, which count as nothing": missed,
            "has a no_eff that is over 2 dB too small": any(map(is_overconfident, own)),
        }
        if found := [words for words, rows in findings.items() if rows]:
            checks.warn(f"{name} {'; '.join(found)}: see settings.csv.")


def _terms(plan: Plan, curves: Sequence[Row]) -> str:
    grid = plan.setup.grid
    informed = dict.fromkeys(row["link"] for row in curves if row["needs_csit"])
    lines = [
        f"All have {grid.occupied_bandwidth / 1e3:.6g} kHz, about "
        f"{grid.occupied_duration * 1e3:.3g} ms, and an SNR of "
        f"{in_band_snr_db(grid, plan.total_snr_db):.1f} dB in that band."
    ]
    if informed:
        lines.append(f"These systems need CSIT: {', '.join(informed)}.")
    if "predicted" in informed:
        lines.append("predicted estimates it from four uplink frames, which count as overhead.")
    lines.append(
        "Every row is a lower bound: the search is local, and OFDM cannot shorten its cyclic "
        "prefix. OFDM set by hand has carried a fifth more, which the intervals do not cover. Try "
        "the loser's settings by hand before you publish a win."
    )
    if plan.quick:
        lines.append("A quick run tries few settings, and may find half: do not publish it.")
    return "\n".join(lines)
