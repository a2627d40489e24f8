"""The search for a system's settings.

A coordinate search sets its roll-off or spacing, its pilots and their power, with one MCS and by
the mutual information of the LLRs. Then an MCS is selected for each condition and criterion. Each
is a new link to compile, so the one that promises most over all conditions is added, the decoder is
run with it, and the BLER predictions are corrected, until little is left to gain.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from zak_sionna.studies.comparison.mcs import offered_mcs
from zak_sionna.studies.comparison.systems import PDR, System
from zak_sionna.studies.comparison.terms import Condition
from zak_sionna.studies.comparison.trials import Candidate, Trial, Trials
from zak_sionna.sweeps.mcs import MCS

_WORTH_A_STEP = 1.003
THROUGHPUT, RELIABLE = CRITERIA = ("throughput", "reliable")
TARGET_BLER = 0.1
_WORTH_COMPILING = 0.02


def first_guess(system: System, mcs: MCS, max_doppler: float) -> Candidate:
    return Candidate(
        system, tuple(parameter.start(max_doppler) for parameter in system.parameters), mcs
    )


def coordinate_search(
    trials: Trials, start: Candidate, conditions: Sequence[Condition], frames: int
) -> None:
    """The first condition also sets the parameters that are set once."""
    system, found = start.system, dict[float, Candidate]()
    for condition in conditions:
        shift, first = condition.max_doppler, next(iter(found.values()), None)
        searched = [
            i
            for i, parameter in enumerate(system.parameters)
            if not (first and parameter.is_set_once)
        ]
        guess = first_guess(system, start.mcs, shift).positions
        kept = (first or start).positions
        positions = tuple(guess[i] if i in searched else kept[i] for i in range(len(guess)))
        starts = [found.get(shift, replace(start, positions=positions)), first or start]
        # Where the guess cannot be built, what has run before can.
        best = next(t for c in starts if (t := trials.run(c, condition, frames)))
        found.setdefault(shift, _improve(trials, best, condition, frames, searched).candidate)


def try_guesses(
    trials: Trials, guesses: Sequence[Candidate], conditions: Sequence[Condition], frames: int
) -> None:
    """For a short run: these links alone, and the best of them with its best PDR."""
    for condition in conditions:
        tried = [t for guess in guesses if (t := trials.run(guess, condition, frames))]
        _improve(trials, max(tried, key=lambda trial: trial.promise), condition, frames, [])


def _improve(
    trials: Trials, best: Trial, condition: Condition, frames: int, searched: Sequence[int]
) -> Trial:
    """The PDR compiles nothing, so it is set before the other parameters and again after them."""
    parameters = best.candidate.system.parameters
    pdr = [index for index, parameter in enumerate(parameters) if parameter.name == PDR]
    for index in (*pdr, *(index for index in searched if index not in pdr), *pdr):
        before = best
        for step in -1, 1:
            if best is before:
                best = _walk(trials, best, condition, frames, index, step)
    return best


def _walk(
    trials: Trials, best: Trial, condition: Condition, frames: int, index: int, step: int
) -> Trial:
    """Step a parameter in one direction for as long as the result improves."""
    positions = list(best.candidate.positions)
    while 0 <= positions[index] + step < len(best.candidate.system.parameters[index].values):
        positions[index] += step
        trial = trials.run(replace(best.candidate, positions=tuple(positions)), condition, frames)
        if trial is not None and trial.failed is best.failed:  # another name for the same link
            continue
        if trial is None or trial.promise <= _WORTH_A_STEP * best.promise:
            break
        best = trial
    return best


class Goal(NamedTuple):
    criterion: str
    condition: Condition


class Selection(NamedTuple):
    """``untried`` is the spectral efficiency that a link which was not compiled might add."""

    candidate: Candidate
    untried: float


class _Option(NamedTuple):
    """An MCS in the design of ``basis``, which is the trial that tells most about it."""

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


def select(
    trials: Trials, conditions: Sequence[Condition], frames: int, most_links: int | None
) -> dict[Goal, Selection]:
    """Select each goal's MCS. Every selection has been decoded on ``frames`` frames."""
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
        selections, gains = {}, defaultdict[tuple[str, MCS], float](float)
        for goal in goals:
            merit, best = settled(goal)
            others = [(m, option) for m, option in options(goal) if option.link not in compiled]
            highest = max(merit, 1e-9, *(m for m, _ in others))
            selections[goal] = Selection(best.candidate, highest - max(merit, 1e-9))
            for other, option in others:
                if (gain := (other - max(merit, 0)) / highest) > _WORTH_COMPILING:
                    gains[option.link] += gain
        if not gains or added == most_links:
            break
        compiled.add(max(gains, key=gains.__getitem__))
    return selections


def _best_of_each_design(trials: Sequence[Trial]) -> list[Trial]:
    """Among its PDRs."""
    ranked = sorted(trials, key=lambda trial: trial.promise)
    return list({trial.candidate.design.words: trial for trial in ranked}.values())


def _options(trials: Trials, condition: Condition, like: Candidate) -> Iterator[_Option]:
    def is_alike(other: Candidate) -> bool:
        return other.positions == like.positions

    known = [trial for trial in trials.at(condition) if is_alike(trial.candidate)]
    refused = {candidate.mcs for candidate in trials.refused if is_alike(candidate)}
    for mcs in offered_mcs():
        if mcs not in refused:
            own = [trial for trial in known if trial.candidate.mcs == mcs]
            nearest = min(own or known, key=lambda trial: abs(trial.candidate.mcs.bits - mcs.bits))
            yield _Option(nearest, mcs)
