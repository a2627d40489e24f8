"""Choosing a system's roll-off or spacing, its pilots and their power, one dial at a time.

All settings are tried with one modulation and rate, and ranked by their mutual information.
"""

from collections.abc import Sequence
from dataclasses import replace

from zak_sionna.studies.comparison.candidates import Candidate
from zak_sionna.studies.comparison.mcs import MCS
from zak_sionna.studies.comparison.systems import PDR, System
from zak_sionna.studies.comparison.terms import Condition
from zak_sionna.studies.comparison.trials import Trial, Trials

_WORTH_A_STEP = 1.003


def first_guess(system: System, mcs: MCS, max_doppler: float) -> Candidate:
    return Candidate(system, tuple(dial.start(max_doppler) for dial in system.dials), mcs)


def climb_everywhere(
    trials: Trials, start: Candidate, conditions: Sequence[Condition], frames: int
) -> None:
    """The first condition also sets the dials that are set once."""
    system, found = start.system, dict[float, Candidate]()
    for condition in conditions:
        shift, first = condition.max_doppler, next(iter(found.values()), None)
        turned = [i for i, dial in enumerate(system.dials) if not (first and dial.is_set_once)]
        guess = first_guess(system, start.mcs, shift).positions
        kept = (first or start).positions
        positions = tuple(guess[i] if i in turned else kept[i] for i in range(len(guess)))
        starts = [found.get(shift, replace(start, positions=positions)), first or start]
        # Where the guess cannot be built, what has run before can.
        best = next(t for c in starts if (t := trials.run(c, condition, frames)))
        found.setdefault(shift, _climb(trials, best, condition, frames, turned).candidate)


def try_guesses(
    trials: Trials, guesses: Sequence[Candidate], conditions: Sequence[Condition], frames: int
) -> None:
    """For a short run: these links alone, and the best of them with its best PDR."""
    for condition in conditions:
        tried = [t for guess in guesses if (t := trials.run(guess, condition, frames))]
        _climb(trials, max(tried, key=lambda trial: trial.promise), condition, frames, [])


def _climb(
    trials: Trials, best: Trial, condition: Condition, frames: int, turned: Sequence[int]
) -> Trial:
    """The PDR compiles nothing, so it is set before the other dials and again after them."""
    dials = best.candidate.system.dials
    pdr = [index for index, dial in enumerate(dials) if dial.name == PDR]
    for index in (*pdr, *(index for index in turned if index not in pdr), *pdr):
        before = best
        for step in -1, 1:
            if best is before:
                best = _walk(trials, best, condition, frames, index, step)
    return best


def _walk(
    trials: Trials, best: Trial, condition: Condition, frames: int, index: int, step: int
) -> Trial:
    """Turn a dial one way for as long as that pays."""
    positions = list(best.candidate.positions)
    while 0 <= positions[index] + step < len(best.candidate.system.dials[index].values):
        positions[index] += step
        trial = trials.run(replace(best.candidate, positions=tuple(positions)), condition, frames)
        if trial is not None and trial.failed is best.failed:  # another name for the same link
            continue
        if trial is None or trial.promise <= _WORTH_A_STEP * best.promise:
            break
        best = trial
    return best
