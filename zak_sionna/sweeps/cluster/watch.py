"""Watching a cluster: what a sweep waits for, and whether it kills its own workers."""

import logging
import time
from collections import Counter
from typing import Any

from zak_sionna.sweeps.executors import Ticket
from zak_sionna.sweeps.tally import Point

_MOST_DEATHS = 8
_QUIET_SECONDS = 3
_SECONDS_BETWEEN_REPEATS = 300
_SECONDS_FOR_A_RESTART = 45
_MORE_MEMORY = "TensorFlow alone takes over 1 GiB: start workers with --memory-limit 4GiB or more."
_log = logging.getLogger("zak_sionna")


class Watch:
    """A wall-time limit hits whichever batch happens to run; a fatal batch is hit every time."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._deaths: list[tuple[Ticket, Point]] = []
        self._unfinished: Counter[Ticket] = Counter()
        self._working_links: set[str] = set()
        self._trouble, self._since, self._is_told = "", 0.0, False
        self._silent_until: dict[str, float] = {}
        self._failed_starts = 0

    def died_loading(self) -> None:
        """Note that a worker was lost before it was ready. A nanny would start it for ever."""
        self._failed_starts += 1
        if self._failed_starts >= 3:
            self._say(f"Waiting for a worker that lives: they die while loading. {_MORE_MEMORY}")

    def died_in(self, ticket: Ticket, point: Point) -> None:
        """Note that a worker was lost while it ran this batch."""
        self._deaths.append((ticket, point))
        self._unfinished[ticket] += 1
        if self._unfinished[ticket] >= _MOST_DEATHS:
            raise _fatal(point, self._unfinished[ticket])

    def finished(self, ticket: Ticket, point: Point) -> None:
        self._unfinished.pop(ticket, None)
        self._working_links.add(point.link)
        self._failed_starts = 0

    def suspects(self, ticket: Ticket) -> bool:
        return ticket in self._unfinished

    def look_at(self, workers: dict[str, dict[str, Any]]) -> None:
        """Say why no worker runs, and end a sweep that has killed the last of them."""
        if (trouble := self._describe(workers)) != self._trouble:
            if self._is_told and not trouble:
                _log.warning("A worker is running, and the sweep goes on.")
            self._trouble, self._since, self._is_told = trouble, time.monotonic(), False
        waited = time.monotonic() - self._since
        if trouble and not self._is_told and waited >= _QUIET_SECONDS:
            self._is_told = self._say(trouble)
        if not workers and waited >= _SECONDS_FOR_A_RESTART:
            self._check_the_dead()

    def _say(self, message: str) -> bool:
        if is_due := time.monotonic() >= self._silent_until.get(message, 0):
            _log.warning(message)
            self._silent_until[message] = time.monotonic() + _SECONDS_BETWEEN_REPEATS
        return is_due

    def _check_the_dead(self) -> None:
        """A small cluster is gone before a batch has had its full number of tries."""
        if len(self._deaths) < 2:
            return
        ticket, point = self._deaths[-1]
        count = self._unfinished[ticket]
        if point.link not in self._working_links:
            count = sum(other.link == point.link for _, other in self._deaths)
        if count >= min(len(self._deaths), 3):
            raise _fatal(point, count)

    def _describe(self, workers: dict[str, dict[str, Any]]) -> str:
        if any(info["status"] == "running" for info in workers.values()):
            return ""
        limits = [info["memory_limit"] for info in workers.values() if info["status"] == "paused"]
        if limits:
            return (
                f"Waiting for memory: every worker is paused near its limit of at most "
                f"{max(limit or 0 for limit in limits) / 2**30:.1f} GiB. {_MORE_MEMORY}"
            )
        lost = f" The last one died running {_name(self._deaths[-1][1])}." if self._deaths else ""
        return (
            f"Waiting for a worker: the scheduler has none.{lost} Start one with: dask worker "
            f"{self._address} --nthreads 1 --memory-limit 4GiB"
        )


def _name(point: Point) -> str:
    return f"{point.link!r} at ebno_db={point.ebno_db:g}"


def _fatal(point: Point, count: int) -> ChildProcessError:
    return ChildProcessError(
        f"{count} workers died while running a batch of {_name(point)}, so the sweep stops. Their "
        "logs say why; if it is memory, raise --memory-limit or lower batch_size. With out, the "
        "finished batches are stored, and the same sweep resumes from them."
    )
