"""Choosing a system's modulation and rate, in each condition and by each criterion.

Each scheme is a new link to compile. So the one that promises most over all conditions is added,
the decoder is run with it, and the forecasts are corrected, until little is left to gain.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from zak_sionna.studies.comparison.candidates import Candidate
from zak_sionna.studies.comparison.mcs import MCS, schemes
from zak_sionna.studies.comparison.terms import Condition
from zak_sionna.studies.comparison.trials import Trial, Trials

THROUGHPUT, RELIABLE = CRITERIA = ("throughput", "reliable")
TARGET_BLER = 0.1
_WORTH_COMPILING = 0.02


class Goal(NamedTuple):
    criterion: str
    condition: Condition


class Pick(NamedTuple):
    """``untried`` is the spectral efficiency that a link which was not compiled might add."""

    candidate: Candidate
    untried: float


class _Option(NamedTuple):
    """A scheme in the design of ``basis``, which is the trial that tells most about it."""

    basis: Trial
    mcs: MCS

    @property
    def link(self) -> tuple[str, MCS]:
        return self.basis.candidate.design.words, self.mcs

    @property
    def candidate(self) -> Candidate:
        return replace(self.basis.candidate, mcs=self.mcs)

    def merit(self, criterion: str, frames: int) -> float:
        """Its throughput or, if it is not reliable enough, a negative number."""
        bler = self.basis.bler_with(self.mcs)
        # A choice that just meets the target on these draws would miss it on half of all others.
        most = max(TARGET_BLER - math.sqrt(TARGET_BLER * (1 - TARGET_BLER) / frames), 0.01)
        if criterion == RELIABLE and bler > most:
            return -bler
        return self.basis.peak_with(self.mcs) * (1 - bler)


def pick(
    trials: Trials, conditions: Sequence[Condition], frames: int, most_links: int | None
) -> dict[Goal, Pick]:
    """After the dials are set. Every pick has met the decoder on ``frames`` frames."""
    goals = [Goal(criterion, condition) for condition in conditions for criterion in CRITERIA]
    designs = {condition: _best_of_each_design(trials.at(condition)) for condition in conditions}
    compiled = {_Option(t, t.candidate.mcs).link for ts in designs.values() for t in ts}

    def options(goal: Goal) -> Iterator[tuple[float, _Option]]:
        for design in designs[goal.condition]:
            for option in _options(trials, goal.condition, design.candidate):
                yield option.merit(goal.criterion, frames), option

    def settled(goal: Goal) -> tuple[float, _Option]:
        while True:
            at_hand = (pair for pair in options(goal) if pair[1].link in compiled)
            merit, best = max(at_hand, key=lambda pair: pair[0])
            if best.mcs == best.basis.candidate.mcs and len(best.basis.failed) >= frames:
                return merit, best
            trials.run(best.candidate, goal.condition, frames)

    for added in itertools.count():
        picks, gains = {}, defaultdict[tuple[str, MCS], float](float)
        for goal in goals:
            merit, best = settled(goal)
            others = [(m, option) for m, option in options(goal) if option.link not in compiled]
            highest = max(merit, 1e-9, *(m for m, _ in others))
            picks[goal] = Pick(best.candidate, highest - max(merit, 1e-9))
            for other, option in others:
                if (gain := (other - max(merit, 0)) / highest) > _WORTH_COMPILING:
                    gains[option.link] += gain
        if not gains or added == most_links:
            break
        compiled.add(max(gains, key=gains.__getitem__))
    return picks


def _best_of_each_design(trials: Sequence[Trial]) -> list[Trial]:
    """Among its PDRs."""
    ranked = sorted(trials, key=lambda trial: trial.promise)
    return list({trial.candidate.design.words: trial for trial in ranked}.values())


def _options(trials: Trials, condition: Condition, like: Candidate) -> Iterator[_Option]:
    def is_alike(other: Candidate) -> bool:
        return other.positions == like.positions

    known = [trial for trial in trials.at(condition) if is_alike(trial.candidate)]
    refused = {candidate.mcs for candidate in trials.refused if is_alike(candidate)}
    for mcs in schemes():
        if mcs not in refused:
            own = [trial for trial in known if trial.candidate.mcs == mcs]
            nearest = min(own or known, key=lambda trial: abs(trial.candidate.mcs.bits - mcs.bits))
            yield _Option(nearest, mcs)
