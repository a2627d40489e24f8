"""A stored sweep that is given its points one after another, by a search that reads the results."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from zak_sionna.numerics.randomness import borrowed_generators
from zak_sionna.sweeps.engine import Run, check_versions, complete
from zak_sionna.sweeps.executors import Executor
from zak_sionna.sweeps.pieces import library_versions
from zak_sionna.sweeps.store import Store
from zak_sionna.sweeps.tally import Budget, Point, Row


class Outcome(NamedTuple):
    """A point's row, and what became of each frame, as ``[frames, users]``.

    Attributes:
        information: The mutual information of a coded bit, if the point measures it.
    """

    row: Row
    failed: np.ndarray
    information: np.ndarray | None


class GrowingSweep:
    """All its points share their draws.

    Args:
        store: Where it resumes from.
        terms: All that decides what a link's name stands for. A store with others is refused.
        run: With a batch size, and the most frames that a point will be asked for.
        executor: Called only if something is left to run.
    """

    def __init__(
        self, store: Store, terms: dict[str, Any], run: Run, executor: Callable[[], Executor]
    ) -> None:
        self._store, self.run, self._executor = store, run, executor
        self._settings: dict[str, Any] = {
            "terms": terms,
            "seed": run.seed,
            "batch_size": run.batch_size,
            "snr_axis": "total_snr_db",
            "points": [] if store.is_new else store.get("settings")["points"],
        }
        store.begin(self._settings, library_versions(), Budget(run.frames, None))

    @property
    def batch_size(self) -> int:
        return int(self._settings["batch_size"])

    def once(self, point: Point, compute: Callable[[], Any]) -> Any:
        """Something else about a point, stored so that it need not be computed again."""
        name = f"about {self._number(point)} in {self.run.frames} frames"
        if self._store.get(name) is None:
            self._store.set(name, compute())
        return self._store.get(name)

    def measure(self, points: Sequence[Point], frames: int) -> list[Outcome]:
        store, budget, numbers = self._store, Budget(frames, None), list(map(self._number, points))
        tallies = {n: store.tally(n, p, budget) for n, p in zip(numbers, points, strict=True)}
        if not all(tally.done for tally in tallies.values()):
            check_versions(store.get("versions"), store.path.parent)
            run = replace(self.run, frames=frames)
            with borrowed_generators():
                complete(tallies, self.batch_size, self._executor(), store, run)
        return [self._outcome(n, tallies[n].point, tallies[n].row()) for n in numbers]

    def _number(self, point: Point) -> int:
        stored, known = json.loads(json.dumps(point.stored())), self._settings["points"]
        if stored not in known:
            known.append(stored)
            self._store.set("settings", self._settings)
        return int(known.index(stored))

    def _outcome(self, number: int, point: Point, row: Row) -> Outcome:
        pieces = [piece for _, piece in self._store.pieces(number)]
        errors, missing = (
            np.concatenate(counts).reshape(-1, point.num_users or 1)[: row["frames"]]
            for counts in ([p.bit_errors for p in pieces], [p.symbol_errors for p in pieces])
        )
        information = 1 - missing / pieces[0].num_symbols if point.measures_information else None
        return Outcome(row, errors > 0, information)
