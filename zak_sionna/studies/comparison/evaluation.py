"""One system in the comparison: its settings are selected on some draws and measured on others."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from zak_sionna.links.parts import parts_of
from zak_sionna.studies.comparison.costs import costs_of, emissions
from zak_sionna.studies.comparison.mcs import offered_mcs
from zak_sionna.studies.comparison.search import (
    RELIABLE,
    TARGET_BLER,
    THROUGHPUT,
    Goal,
    Selection,
    coordinate_search,
    first_guess,
    select,
    try_guesses,
)
from zak_sionna.studies.comparison.terms import Condition, Plan
from zak_sionna.studies.comparison.trials import Candidate, Links, Trials
from zak_sionna.sweeps.growing import GrowingSweep, Outcome
from zak_sionna.sweeps.tally import Row

_FRAMES_FOR_PARAMETERS = 128


@dataclass
class Record:
    """How a system did.

    Attributes:
        rows: For each goal, with the setting chosen.
        delivered: For each goal, the spectral efficiency that each frame delivered.
        bler_curve: The BLER with the MCS that all systems have in common.
    """

    rows: dict[Goal, Row] = field(default_factory=dict)
    delivered: dict[Goal, np.ndarray] = field(default_factory=dict)
    bler_curve: list[Row] = field(default_factory=list)


class Evaluation(NamedTuple):
    plan: Plan
    links: Links
    selection: GrowingSweep
    report: GrowingSweep

    def enter(self, start: Candidate) -> Record:
        plan, record, trials = self.plan, Record(), Trials(self.links, self.selection)
        self._set_parameters(trials, start)
        best = max(trials.at(plan.centre), key=lambda trial: trial.promise).candidate
        record.bler_curve = [self._judge(best, condition).row for condition in plan.bler_curve]
        selections = select(
            trials, plan.conditions, self.selection.run.frames, plan.most_mcs_trials
        )
        # Those that are still compiled go first, and then link by link.
        live = set(self.links.live)
        for goal in sorted(
            selections, key=lambda g: ((n := selections[g].candidate.name) not in live, n)
        ):
            record.rows[goal], record.delivered[goal] = self._report(goal, selections[goal])
        self.links.keep(0)
        return record

    def _set_parameters(self, trials: Trials, start: Candidate) -> None:
        plan = self.plan
        frames = min(
            self.selection.run.frames, max(self.report.run.frames // 8, _FRAMES_FOR_PARAMETERS)
        )
        if plan.quick:
            slow = first_guess(start.system, start.mcs, plan.shifts[(len(plan.shifts) - 1) // 2])
            try_guesses(trials, [start, slow], plan.conditions, frames)
        else:
            coordinate_search(trials, start, plan.conditions, frames)

    def _judge(self, candidate: Candidate, condition: Condition) -> Outcome:
        point, mcs = self.links.point(candidate, condition), candidate.mcs
        (outcome,) = self.report.measure([point], self.report.run.frames)
        label = {"link": candidate.system.name, "setting": candidate.setting}
        terms = {
            "total_snr_db": condition.total_snr_db,
            "own_total_snr_db": point.total_snr_db,
            "offered_mcs": mcs.table,
            "mcs_index": mcs.index,
            "needs_csit": candidate.system.needs_csit,
        }
        with_overhead = {
            name: value * (1 - (point.uplink_overhead or 0))
            for name, value in outcome.row.items()
            if name.startswith("spectral_efficiency")
        }
        return outcome._replace(row=label | outcome.row | with_overhead | label | terms)

    def _report(self, goal: Goal, chosen: Selection) -> tuple[Row, np.ndarray]:
        candidate, run = chosen.candidate, self.report.run
        (row, failed, _), link = self._judge(candidate, goal.condition), self.links(candidate)
        delivered = link.spectral_efficiency(failed.mean(1)) * (1 - row.get("uplink_overhead", 0))
        if goal.criterion == RELIABLE:
            row["meets_target"] = row["bler_low"] <= TARGET_BLER
            delivered *= row["meets_target"]
        at_end = ["MCS"] if candidate.mcs in (offered_mcs()[0], offered_mcs()[-1]) else []
        row["at_edge"] = ", ".join(candidate.edges + at_end)
        row["untried_gain"] = round(chosen.untried, 3)
        bandwidth = self.plan.setup.grid.occupied_bandwidth
        row |= emissions(link, bandwidth, parts_of(link).channel.profile)
        if goal == (THROUGHPUT, self.plan.centre):
            point, size = self.links.point(candidate, goal.condition), self.report.batch_size
            row |= self.report.once(point, lambda: costs_of(link, point, size, run.frames))
        return row, delivered
