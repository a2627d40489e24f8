"""The files that a comparison writes, and what it says of them."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from zak_sionna.arguments import checks
from zak_sionna.studies.comparison.candidates import flags_of
from zak_sionna.studies.comparison.fading import capacities
from zak_sionna.studies.comparison.figures import plot_curves, plot_map
from zak_sionna.studies.comparison.measurement import BLER_CURVE, Result
from zak_sionna.studies.comparison.search import SEARCH_LOSS
from zak_sionna.studies.comparison.terms import (
    ADAPTIVE,
    FIXED,
    PEAK,
    RELIABLE,
    TARGET_BLER,
    THROUGHPUT,
    Condition,
    Plan,
)
from zak_sionna.studies.comparison.verdicts import in_words, verdicts
from zak_sionna.sweeps.diagnostics import is_overconfident
from zak_sionna.sweeps.files import write_csv
from zak_sionna.sweeps.tally import Row

TITLES = {
    THROUGHPUT: "Highest throughput",
    RELIABLE: f"Highest throughput at a BLER of at most {TARGET_BLER:.0%}",
}
_TERMS = {
    FIXED: "one MCS at equal mean power",
    ADAPTIVE: "link adaptation with HARQ",
    PEAK: "one MCS at equal saturation power",
}
_STEMS = {THROUGHPUT: "spectral_efficiency", RELIABLE: "spectral_efficiency_reliable"}
_PLOTTED = (*_STEMS.values(), "spectral_efficiency_vs_snr", "bler")
FILES = (
    *(f"{stem}.{kind}" for stem in _PLOTTED for kind in ("png", "csv")),
    *("settings.csv", "verdict.csv", "capacity.csv", "map.png"),
)
_WHERE = ("link", "criterion", *Condition._fields, "csit")
_SETTINGS = (
    *("spectral_efficiency", "spectral_efficiency_low", "spectral_efficiency_high", "bler"),
    *("mcs", "mcs_table", "mean_mcs", "pdr_db", "backoff_db", "meets_target", "meets_limits"),
    *("at_edge", "aclr_db", "evm", "papr_db", "leakage_db", "mse_over_no_eff_db"),
    *("options", "command"),
)
_QUICK_LOSS = 0.07
_NOTABLE_PAPR_DB = 13.0


class Summary(NamedTuple):
    """All settings with their verdicts, each criterion's rows by title, and the words."""

    rows: list[Row]
    against_doppler: dict[str, list[Row]]
    words: str


def write_outputs(
    plan: Plan,
    results: Sequence[Result],
    baselines: Collection[str],
    challengers: Collection[str],
    out: Path,
    flags: Mapping[str, Any] | None,
) -> Summary:
    loss, criteria = _QUICK_LOSS if plan.quick else SEARCH_LOSS, plan.cases[0].criteria
    rows = _in_order(results, flags)
    _write_curves(plan, rows, out)
    main = [x for x in results if x.criterion in criteria and x.condition in plan.against_doppler]
    judged = {_key(x.row): own for x, own in verdicts(main, baselines, challengers, loss)}
    listed = [row for criterion in criteria for row in rows if row["criterion"] == criterion]
    settings = [_only(row, *_WHERE, *_SETTINGS) for row in listed]
    write_csv(out / "settings.csv", settings)
    _warn_about(settings, plan)
    decided = [
        _only(x, *_WHERE, _SETTINGS[0]) | judged[_key(x)] for x in listed if _key(x) in judged
    ]
    write_csv(out / "verdict.csv", decided)
    if plan.is_map and (cells := _of(decided, THROUGHPUT, plan.against_doppler)):
        plot_map(out / "map.png", cells, _title(plan, THROUGHPUT, f"{plan.total_snr_db:g} dB"))
    lines = []
    for criterion in criteria:
        lines += [f"{TITLES[criterion]}:", *in_words(_of(decided, criterion, plan.against_doppler))]
    lines.append("These rank links, whose receivers and precoders differ, and not the waveforms.")
    return Summary(
        [row | judged.get(_key(row), {}) for row in settings],
        {TITLES[criterion]: _of(rows, criterion, plan.against_doppler) for criterion in criteria},
        "\n".join([*lines, *_terms(plan, loss)]),
    )


def _in_order(results: Sequence[Result], flags: Mapping[str, Any] | None) -> list[Row]:
    """Their rows by system and condition, each with its command if ``flags`` give the channel."""
    for criterion, _, row, _ in results:
        row["criterion"], options = criterion, row.pop("run_options", None)
        if options and flags is not None:
            channel = {"max_doppler": row["max_doppler"], **flags, "frames": row["frames"]}
            channel["delay_spread"] = row["delay_spread"] or flags.get("delay_spread")
            row["command"] = (
                f"zak-sionna simulate --link {row['options']} {flags_of(channel)} {options}"
            )
    names = [result.row["link"] for result in results]
    return sorted((x.row for x in results), key=lambda row: (names.index(row["link"]), *_at(row)))


def _write_curves(plan: Plan, rows: Sequence[Row], out: Path) -> None:
    criteria, ceilings = plan.cases[0].criteria, [*_ceilings(plan)]
    write_csv(out / "capacity.csv", ceilings)
    snr, shift = f"{plan.total_snr_db:g} dB", f"{plan.centre.max_doppler / 1e3:g} kHz"
    for stem, criterion, conditions, x, where in (
        *((_STEMS[each], each, plan.against_doppler, "max_doppler", snr) for each in criteria),
        ("spectral_efficiency_vs_snr", THROUGHPUT, plan.against_snr, "total_snr_db", shift),
    ):
        if shown := _of(rows, criterion, conditions):
            write_csv(out / f"{stem}.csv", shown)
            shown += [row for row in ceilings if _at(row) in conditions and not plan.is_map]
            title = _title(plan, criterion, where)
            plot_curves(out / f"{stem}.png", shown, x, "spectral_efficiency", title)
    if curves := _of(rows, BLER_CURVE, plan.bler_curve):
        write_csv(out / "bler.csv", curves)
        plot_curves(out / "bler.png", curves, "ebno_db", "bler", f"MCS {curves[0]['mcs']}, {shift}")


def _title(plan: Plan, criterion: str, where: str) -> str:
    return f"{TITLES[criterion]}\n{_TERMS[plan.terms]}, {where}"


def _of(rows: Sequence[Row], criterion: str, conditions: Sequence[Condition]) -> list[Row]:
    return [row for row in rows if row["criterion"] == criterion and _at(row) in conditions]


def _key(row: Row) -> tuple[str, str, Condition]:
    return row["link"], row["criterion"], _at(row)


def _at(row: Row) -> Condition:
    return Condition(*(row[name] for name in Condition._fields))


def _only(row: Row, *names: str) -> Row:
    return {name: row.get(name) for name in names}


def _ceilings(plan: Plan) -> Iterator[Row]:
    for case in plan.cases:
        for has_csit, values in capacities(case.setup, case.snr_db).items():
            names = ["capacity", *["capacity, one rate"] * (plan.terms != ADAPTIVE)]
            for name, value in zip(names, values, strict=False):
                where = case.condition._asdict() | {"csit": "perfect" * has_csit}
                yield {"link": name, **where, "spectral_efficiency": value}


def _warn_about(settings: Sequence[Row], plan: Plan) -> None:
    for name in dict.fromkeys(row["link"] for row in settings):
        own = [row for row in settings if row["link"] == name]
        edges = {edge: None for row in own for edge in (row["at_edge"] or "").split(", ") if edge}
        missed = [row for row in own if row["meets_target"] is False]
        papr_db = max(row["papr_db"] or 0 for row in own)
        findings = {
            f"chose at the edge of what was offered ({', '.join(edges)})": edges,
            f"misses the target BLER in {len(missed)} rows, which count as nothing": missed,
            "misses the ACLR or the EVM limit": any(row["meets_limits"] is False for row in own),
            "was not checked against the ACLR limit": own[0]["meets_limits"] is None,
            f"has a PAPR of up to {papr_db:g} dB, which only --terms peak charges": (
                papr_db > _NOTABLE_PAPR_DB and plan.terms != PEAK
            ),
            "has a no_eff that is over 2 dB too small": any(map(is_overconfident, own)),
        }
        if found := [words for words, rows in findings.items() if rows]:
            checks.warn(f"{name} {'; '.join(found)}: see settings.csv.")


def _terms(plan: Plan, loss: float) -> Iterator[str]:
    grid, case = plan.setup.grid, plan.case(plan.centre)
    yield (
        f"All have {grid.occupied_bandwidth / 1e3:.6g} kHz, about "
        f"{grid.occupied_duration * 1e3:.3g} ms, an ACLR of at least {plan.aclr_db:g} dB, and an "
        f"SNR of {case.snr_db:.1f} dB in that band{' at saturation' * (plan.terms == PEAK)}. Each "
        "is judged against the best OFDM with no more CSIT."
    )
    yield (
        f"Level means within the paired 95 % interval plus the {loss:.0%} that a search may miss, "
        "and under a BLER limit one step of the MCS. "
        "To overturn a verdict, enter better settings with --challenger."
    )
    if plan.quick:
        yield "A quick run decodes only the model's first choice: do not publish it."
