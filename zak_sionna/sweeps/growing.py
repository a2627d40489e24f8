"""A stored sweep that is given its points one after another, by a search that reads the results."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from zak_sionna.numerics.randomness import borrowed_generators
from zak_sionna.sweeps.engine import Run, check_versions, complete
from zak_sionna.sweeps.executors import Executor, library_versions
from zak_sionna.sweeps.identity import check_behaviour
from zak_sionna.sweeps.store import Store
from zak_sionna.sweeps.tally import Budget, Point, Row


class Outcome(NamedTuple):
    """A point's row, and the outcome of each frame or sequence, as ``[frames, users]``."""

    row: Row
    failed: np.ndarray
    metrics: dict[str, np.ndarray]


class GrowingSweep:
    """All its points share their draws. A link's name must say all that decides its counts.

    Args:
        store: Where it resumes from.
        run: With a batch size, and the most frames that a point will be asked for.
        executor: Called only if something is left to run.
        is_short: Whether its links run too few frames to be worth compiling.
    """

    def __init__(
        self,
        store: Store,
        run: Run,
        executor: Callable[[], Executor],
        is_short: bool = False,
    ) -> None:
        self._store, self.run, self._executor = store, run, executor
        self._settings: dict[str, Any] = {
            "seed": run.seed,
            "batch_size": run.batch_size,
            "snr_axis": "total_snr_db",
            "points": [] if store.is_new else store.get("settings")["points"],
        }
        store.begin(self._settings, library_versions(), Budget(run.frames, None), is_short)
        known = (replace(Point.of(point), stops_early=False) for point in self._settings["points"])
        self._numbers = {point: number for number, point in enumerate(known)}

    @property
    def batch_size(self) -> int:
        return int(self._settings["batch_size"])

    def check_behaviour(self, links: Mapping[str, Any]) -> None:
        """For links whose code may have changed since they were stored."""
        with borrowed_generators():
            check_behaviour(links, self._store, self._executor)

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
                complete(tallies, self.batch_size, store.is_short, self._executor(), store, run)
        return [self._outcome(n, tallies[n].point, tallies[n].row()) for n in numbers]

    def _number(self, point: Point) -> int:
        if (key := replace(point, stops_early=False)) not in self._numbers:
            check_versions(self._store.get("versions"), self._store.path.parent)
            self._numbers[key] = len(self._settings["points"])
            self._settings["points"].append(point.stored())
            self._store.set("settings", self._settings)
        return self._numbers[key]

    def _outcome(self, number: int, point: Point, row: Row) -> Outcome:
        batches = [batch for _, batch in self._store.batches(number)]
        count = row.get("sequences", row["frames"])

        def joined(parts: list[np.ndarray]) -> np.ndarray:
            pairs = zip(batches, parts, strict=True)
            return np.concatenate([batch.by_frame(x, point) for batch, x in pairs])[:count]

        metrics = {name: joined([p.metrics[name] for p in batches]) for name in batches[0].metrics}
        return Outcome(row, joined([batch.bit_errors for batch in batches]) > 0, metrics)
