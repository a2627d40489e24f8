"""The search for a system's settings.

A statistical model ranks the whole offer, and the decoder judges its best few. From the winner, the
search steps to any neighbour that delivers more on the same channels, until there is none.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zak_sionna.studies.comparison.candidates import Candidate, RefusalError
from zak_sionna.studies.comparison.fading import Outage, offered_mcs
from zak_sionna.studies.comparison.offers.base import PDR, Offer, Position
from zak_sionna.studies.comparison.terms import TARGET_BLER, Case

SEARCH_LOSS = 0.02
"""The share of its throughput that a search may miss. A benchmark checks it on a small case."""
TARGET_BLERS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)
_FINALISTS, _FIRST_FRAMES, _MOST_REFUSALS = 3, 256, 50
# A design is decoded if it could gain this share, were the model wrong about the change in SINR by
# this factor and these decibels.
_WORTH_DECODING, _DOUBT, _DOUBT_DB = 0.01, 2.0, 0.1
# Of what the decoder delivers to what the model has predicted. Below the last, no search is quick.
_USUAL_RATIOS, _TRUSTED = (0.94, 1.12), 0.75
# In standard errors of the paired difference: what a step must gain, and what ends a trial early.
_TO_WIN, _TO_GO_ON, _WORTH_A_STEP = 0.5, -0.7, 0.002
_CLOSE_CALL = 1.5


class Trial(NamedTuple):
    """What each frame or sequence delivered, in bit/s/Hz."""

    delivered: np.ndarray
    bler: float


Decode = Callable[[Candidate, int], Trial]
"""Runs a candidate for so many frames, or raises a ``RefusalError``."""


class Search:
    def __init__(
        self, case: Case, offer: Offer, outage: Outage, decode: Decode, frames: int
    ) -> None:
        self._case, self._offer, self._outage = case, offer, outage
        self._decode, self._frames = decode, frames
        self._expected = offer.share * outage.bits(offer.sinr_db) * case.setup.antennas.num_streams
        self._trials: dict[tuple[Candidate, int], Trial] = {}

    def highest_throughput(self) -> Candidate:
        best, case = self._tuned(self._first()), self._case
        if not case.is_searched and (case.mcs_trials is not None or self._ratio(best) > _TRUSTED):
            return best
        best = self._tuned(best, with_pdr=True)
        rivals = self._promising(self._finalists(), best)[:_FINALISTS]
        while True:
            for at in rivals:
                best = self._better(best, self._moved(best, at))
            # The MCS and the PDR are set again only now, since a new design must be traced for it.
            while (step := self._step(best, self._neighbours(best))) != best:
                best = step
            tuned = self._tuned(best, with_pdr=True)
            if tuned == best:
                return self._settled(tuned)
            best, rivals = tuned, []

    def reliable(self, best: Candidate) -> Candidate:
        """That design with the highest MCS that meets the target BLER, or else the lowest."""
        # A choice that just meets the target on these draws would miss it on half of all others.
        most = max(TARGET_BLER - math.sqrt(TARGET_BLER * (1 - TARGET_BLER) / self._frames), 0.01)

        def meets(candidate: Candidate) -> bool:
            return (trial := self._try(candidate, self._frames)) is not None and trial.bler <= most

        if meets(best):
            return best
        place = self._outage.highest_within(most, best.place, self._run(best, self._frames).bler)
        place = max(min(place, best.place - 1), 0)
        start = replace(
            best, place=place, among=best.among if place in best.among else _around(place)
        )
        found, step = best, 1 if meets(start) else -1
        for other in self._line(start, step, 0):
            if other.place >= best.place or (step > 0 and not meets(other)):
                break
            found = other if self._try(other, self._frames) else found
            if step < 0 and meets(other):
                break
        return found

    def adaptive(self, best: Candidate, csit: str | None) -> Candidate:
        """That design with the best target for its outer loop. A high one is slow to simulate."""
        start = TARGET_BLERS.index(TARGET_BLER)
        best = first = replace(best, target_bler=TARGET_BLER, csit=csit)
        for targets in TARGET_BLERS[start + 1 :], TARGET_BLERS[start - 1 :: -1]:
            if best == first and self._case.is_searched:
                best = self._walk(best, (replace(first, target_bler=x) for x in targets))
        return best

    def _first(self) -> Candidate:
        """The model's choice, or the next that can be built."""
        errors = [RefusalError("No design fits this grid: use a larger one.")]
        for index in np.argsort(-self._expected, None, "stable")[:_MOST_REFUSALS]:
            at = tuple(map(int, np.unravel_index(index, self._expected.shape)))
            for raised in 0, 3, 6:  # a small frame has too few bits for the lowest rates
                place = min(self._guess(at) + raised, len(offered_mcs()) - 1)
                candidate = Candidate(self._offer.design(at), at, place, among=_around(place))
                try:
                    self._run(candidate, self._frames)
                    return candidate
                except RefusalError as error:
                    errors.append(error)
        raise errors[min(len(errors) - 1, 1)]

    def _finalists(self) -> list[Position]:
        """The best for each value of the first parameter that has any choice."""
        axis = next((i for i, size in enumerate(self._expected.shape) if size > 1), 0)
        found = []
        for index, part in enumerate(np.moveaxis(self._expected, axis, 0)):
            rest = [*map(int, np.unravel_index(part.argmax(), np.shape(part)))]
            found.append((*rest[:axis], index, *rest[axis:]))
        return found

    def _neighbours(self, best: Candidate) -> list[Position]:
        others = [at for name, at in self._offer.neighbours(best.at) if name != PDR]
        return self._promising(others, best)

    def _promising(self, positions: list[Position], best: Candidate) -> list[Position]:
        """The further the decoder has proved the model wrong, the less that rules out."""
        offer, ratio, (low, high) = self._offer, self._ratio(best), _USUAL_RATIOS
        own_db, trust = offer.sinr_db[best.at], min(ratio / low, high / max(ratio, high))

        def hope(at: Position, doubt_db: float) -> float:
            change_db = offer.sinr_db[at] - own_db
            hoped_db = own_db + max(change_db * _DOUBT, change_db / _DOUBT) + doubt_db
            return offer.share[at] * self._outage.bits(hoped_db)

        least = (1 + _WORTH_DECODING) * trust * hope(best.at, 0)
        kept = [at for at in positions if hope(at, _DOUBT_DB) > least]
        return sorted(kept, key=lambda at: -self._expected[at])

    def _ratio(self, best: Candidate) -> float:
        return float(self._run(best, self._frames).delivered.mean() / self._expected[best.at])

    def _step(self, best: Candidate, positions: list[Position]) -> Candidate:
        """Each neighbour's step is tried from the best so far, so that the good ones add up."""
        start = best
        for at in positions:
            moves = zip(start.at, at, best.at, strict=True)
            joined = tuple(new if new != old else kept for old, new, kept in moves)
            if self._offer.share[joined]:
                best = self._better(best, self._moved(best, joined))
        return best

    def _tuned(self, best: Candidate, with_pdr: bool = False) -> Candidate:
        """With its best MCS and PDR, which need no other trace."""
        best = replace(best, among=best.among or _around(best.place))
        while True:
            before = best
            for step in 1, -1:
                best = self._walk(best, self._line(best, step, 1)) if best == before else best
            tuned = best
            for step in (-1, 1) if with_pdr else ():
                best = self._walk(best, self._pdrs(best, step)) if best == tuned else best
            if best == tuned:
                return best

    def _line(self, start: Candidate, step: int, first: int) -> Iterator[Candidate]:
        """The MCSs from so many steps away, as far as ``mcs_trials`` allows."""
        limit, among = self._case.mcs_trials, start.among
        for count in range(first, len(offered_mcs()) if limit is None else limit + 1):
            if 0 <= (place := start.place + step * count) < len(offered_mcs()):
                if place not in among:
                    among = _around(place, *sorted((0, 2 * step)))
                yield replace(start, place=place, among=among)

    def _pdrs(self, start: Candidate, step: int) -> Iterator[Candidate]:
        name, values, _ = self._offer.parameters[-1]
        for index in range(start.at[-1] + step, len(values) if step > 0 else -1, step):
            if name == PDR:
                at = *start.at[:-1], index
                yield replace(start, design=self._offer.design(at), at=at)

    def _walk(self, best: Candidate, others: Iterable[Candidate]) -> Candidate:
        """For as long as it gets better. Where nothing is decoded, a lower MCS is no worse."""
        for other in others:
            is_lost = other.place < best.place and self._run(best, self._frames).bler > 0.9
            if is_lost and self._try(other, self._frames):
                best = other
            elif (best := self._better(best, other)) != other:
                break
        return best

    def _moved(self, best: Candidate, at: Position) -> Candidate:
        """Its MCS is as far from the model's choice as the decoder has found right so far."""
        shift_db = self._offer.sinr_db[at] - self._offer.sinr_db[best.at]
        change = self._guess(at) - self._guess(best.at) if abs(shift_db) > 0.4 else 0
        place = int(np.clip(best.place + change, 0, len(offered_mcs()) - 1))
        return Candidate(self._offer.design(at), at, place)

    def _guess(self, at: Position) -> int:
        return self._outage.best(self._offer.sinr_db[at])

    def _better(self, best: Candidate, other: Candidate) -> Candidate:
        """A trial is doubled for as long as it may still win."""
        if other.design == best.design and not other.target_bler:
            is_better = self._try(other, self._frames) and self._gain(best, other)[0] > 0
            return other if is_better else best
        least = _WORTH_A_STEP * self._run(best, self._frames).delivered.mean()
        frames = self._frames if other.target_bler else min(_FIRST_FRAMES, self._frames)
        while self._try(other, frames):
            gain, error = self._gain(best, other, frames)
            gain -= least
            if frames == self._frames or gain <= _TO_GO_ON * error:
                return other if gain > _TO_WIN * error else best
            frames = min(2 * frames, self._frames)
        return best

    def _settled(self, best: Candidate) -> Candidate:
        """A wrong MCS loses more than a wrong neighbour, so a close call gets twice the frames."""
        close = [best]
        for other in (replace(best, place=best.place + step) for step in (-1, 1)):
            if (other, self._frames) in self._trials:
                gain, error = self._gain(best, other)
                close += [other] * bool(gain > -_CLOSE_CALL * error)
        if len(close) == 1:
            return best
        return max(close, key=lambda x: self._run(x, 2 * self._frames).delivered.mean())

    def _gain(self, best: Candidate, other: Candidate, frames: int = 0) -> tuple[float, float]:
        """The mean paired difference, and its standard error."""
        theirs, ours = (self._run(x, frames or self._frames).delivered for x in (other, best))
        return (theirs - ours).mean(), (theirs - ours).std() / len(ours) ** 0.5

    def _try(self, candidate: Candidate, frames: int) -> Trial | None:
        with contextlib.suppress(RefusalError):
            return self._run(candidate, frames)
        return None

    def _run(self, candidate: Candidate, frames: int) -> Trial:
        if frames < self._frames and (whole := self._trials.get((candidate, self._frames))):
            return whole._replace(delivered=whole.delivered[:frames])
        if (candidate, frames) not in self._trials:
            self._trials[candidate, frames] = self._decode(candidate, frames)
        return self._trials[candidate, frames]


def _around(place: int, below: int = -1, above: int = 1) -> range:
    return range(max(place + below, 0), min(place + above + 1, len(offered_mcs())))
