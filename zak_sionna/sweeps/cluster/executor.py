"""Running batches on the workers of a Dask scheduler.

Dask blames a worker's death on every task that was queued there, and gives a task up after a few.
So each batch is given to one worker by name, and only the batch that it was running is blamed.
"""

import contextlib
import itertools
import time
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from sionna.phy import config

from zak_sionna.arguments import checks
from zak_sionna.sweeps.cluster import worker
from zak_sionna.sweeps.cluster.serialized import serialize
from zak_sionna.sweeps.cluster.watch import Watch
from zak_sionna.sweeps.executors import Ticket
from zak_sionna.sweeps.tally import Batch, Job, Point

try:
    import distributed
except ImportError:
    raise ImportError(
        'A scheduler needs Dask: pip install "dask[distributed]", which is zak_sionna\'s extra '
        "named cluster."
    ) from None

_CONNECT_SECONDS = 15
_ANSWER_SECONDS = 5
_POLL_SECONDS = 0.5
_BATCHES_PER_WORKER = 3


@dataclass
class _Worker:
    """A worker, the links that it has run, and its batches in the order in which it runs them."""

    prepared: distributed.Future
    is_running: bool = True
    links: set[str] = field(default_factory=set)
    batches: dict[Ticket, distributed.Future] = field(default_factory=dict)


class DaskExecutor:
    """Keeps every worker busy, and runs the batches of a lost or paused one elsewhere."""

    def __init__(self, address: str, links: Mapping[str, Any]) -> None:
        self._links = links
        self._serialized = {name: serialize(name, link) for name, link in links.items()}
        try:
            self._client = distributed.Client(
                address, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"scheduler={address!r} does not answer ({error}): give the address that "
                "`dask scheduler` prints, such as tcp://127.0.0.1:8786."
            ) from None
        self._address, self._id, self._watch = address, uuid.uuid4().hex, Watch(address)
        self._wanted: dict[Ticket, tuple[worker.Order, Point, Job]] = {}
        self._workers: dict[str, _Worker] = {}
        self._priorities, self._next_poll = itertools.count(0, -1), 0.0
        self._demand: distributed.Future | None = None

    def memory(self) -> int | None:
        limits = [info["memory_limit"] for info in self._census().values()]
        return max(limits) if limits and all(limits) else None

    def has_room(self) -> bool:
        return len(self._wanted) < _BATCHES_PER_WORKER * max(len(self._workers), 1)

    def submit(self, ticket: Ticket, job: Job) -> None:
        point = job.points[0]
        if point.link not in self._serialized:  # a sweep that grows has added it
            self._serialized[point.link] = serialize(point.link, self._links[point.link])
        self._wanted[ticket] = worker.Order(self._id, config.precision), point, job

    def finished(self) -> Iterator[tuple[Ticket, list[Batch]]]:
        if time.monotonic() >= self._next_poll:
            self._poll()
        self._hand_out()
        self._wait()
        done = [
            (future, ticket, holder)
            for holder in self._workers.values()
            for ticket, future in holder.batches.items()
            if future.done()
        ]
        # Good batches come first, so that they are stored before an error ends the sweep.
        for future, ticket, holder in sorted(done, key=lambda entry: entry[0].status != "finished"):
            if ticket in holder.batches and (batch := self._collect(future, ticket, holder)):
                yield ticket, batch

    def close(self) -> None:
        with contextlib.closing(self._client), contextlib.suppress(OSError):
            self._workers.clear()
            if self._client.status == "running":
                self._client.sync(
                    lambda: self._client.run(worker.forget, self._id, on_error="ignore"),
                    callback_timeout=_ANSWER_SECONDS,
                )

    def _census(self) -> dict[str, dict[str, Any]]:
        """What the scheduler knows of each worker. ``scheduler_info`` would list only five."""
        return self._ask("identity")["workers"]

    def _ask(self, question: str, **arguments: Any) -> dict[str, Any]:
        with contextlib.suppress(OSError):
            if (scheduler := self._client.scheduler) is not None:
                return self._client.sync(getattr(scheduler, question), **arguments)
        raise self._scheduler_lost()

    def _scheduler_lost(self) -> ConnectionError:
        return ConnectionError(
            f"scheduler={self._address!r} no longer answers: start it again. With out, the same "
            "sweep resumes from the finished batches."
        )

    def _poll(self) -> None:
        census = self._census()
        for address in self._workers.keys() - census.keys():
            self._lose(self._workers.pop(address))
        for address, info in census.items():
            if address not in self._workers:
                prepared = self._run_at(address, worker.prepare, worker.versions())
                self._workers[address] = _Worker(prepared)
            self._workers[address].is_running = info["status"] == "running"
            if (prepared := self._workers[address].prepared).status == "error":
                with contextlib.suppress(distributed.KilledWorker):
                    prepared.result()
                self._lose(self._workers.pop(address))
        # An adaptive cluster starts its first worker only for a task that waits.
        self._demand = None if census else self._demand or self._client.submit(int, pure=False)
        self._watch.look_at(census)
        self._next_poll = time.monotonic() + _POLL_SECONDS

    def _lose(self, lost: _Worker) -> None:
        unfinished = (t for t, f in lost.batches.items() if f.status not in ("finished", "lost"))
        if (running := next(unfinished, None)) is not None:
            self._watch.died_in(running, self._wanted[running][1])
        elif not lost.links:
            self._watch.died_loading()

    def _hand_out(self) -> None:
        running = {address: w for address, w in self._workers.items() if w.is_running}
        # A worker that has loaded TensorFlow stays ready, even if Dask mislays that result.
        ready = {a: w for a, w in running.items() if w.links or w.prepared.status == "finished"}
        placed = {ticket for holder in running.values() for ticket in holder.batches}
        for ticket in [ticket for ticket in self._wanted if ticket not in placed]:
            order, point, job = self._wanted[ticket]
            if (address := self._choose(ready, ticket, point.link)) is not None:
                holder = ready[address]
                serialized = None if point.link in holder.links else self._serialized[point.link]
                arguments = order, job, serialized
                holder.batches[ticket] = self._run_at(address, worker.run_on_worker, *arguments)

    def _choose(self, ready: dict[str, _Worker], ticket: Ticket, link: str) -> str | None:
        """The least busy worker. None queues behind a batch that may have killed a worker."""
        if self._watch.suspects(ticket):  # the fault may be that of a worker which restarts
            ready = {address: w for address, w in ready.items() if link in w.links} or ready
        loads = {
            address: len(w.batches)
            for address, w in ready.items()
            if len(w.batches) < _BATCHES_PER_WORKER
            and not any(map(self._watch.suspects, w.batches))
        }
        return min(loads, key=loads.__getitem__, default=None)

    def _run_at(self, address: str, *task: Any) -> distributed.Future:
        if self._client.status != "running":
            raise self._scheduler_lost()
        priority = next(self._priorities)
        return self._client.submit(*task, workers=[address], priority=priority, pure=False)

    def _wait(self) -> None:
        futures = [
            future for holder in self._workers.values() for future in holder.batches.values()
        ]
        futures += [w.prepared for w in self._workers.values() if not w.prepared.done()]
        if not futures:
            time.sleep(_POLL_SECONDS)
            return
        with (
            self._client.as_current(),
            contextlib.suppress(TimeoutError, distributed.CancelledError),
        ):
            distributed.wait(futures, _POLL_SECONDS, return_when="FIRST_COMPLETED")

    def _fetch(self, future: distributed.Future) -> worker.Answer | None:
        """``result`` would wait for ever if the worker has just gone, and the result with it."""
        return self._ask("gather", keys=[future.key]).get("data", {}).get(future.key)

    def _collect(
        self, future: distributed.Future, ticket: Ticket, holder: _Worker
    ) -> list[Batch] | None:
        point = self._wanted[ticket][1]
        try:
            answer = self._fetch(future) if future.status == "finished" else future.result(1)
        except (TimeoutError, distributed.CancelledError):
            answer = None
        except distributed.KilledWorker:  # it restarts at one address, so it was never missed
            self._lose(holder)
            holder.batches.clear()
            answer = None
        if answer is None:
            holder.batches.pop(ticket, None)
            holder.links.discard(point.link)
            return None
        batch, messages = answer
        for message in messages:
            checks.warn(message)
        holder.links.add(point.link)
        self._watch.finished(ticket, point)
        del self._wanted[ticket]
        for other in self._workers.values():  # a paused one may have it too
            other.batches.pop(ticket, None)
        return batch
