"""Where pieces run: in this process, or on a Dask cluster."""

import uuid
from collections.abc import Iterator, Mapping
from typing import Any, Protocol

from zak_sionna.experiments.pieces import library_versions, run_piece
from zak_sionna.experiments.recipe import Recipe
from zak_sionna.experiments.tally import Piece, Point
from zak_sionna.experiments.worker import run_on_worker
from zak_sionna.links.base import Link

Ticket = tuple[int, int]
"""The number of a point and the index of one of its pieces."""

_CONNECT_SECONDS = 15
_PIECES_PER_WORKER = 3


class Executor(Protocol):
    def has_room(self) -> bool:
        """Whether another piece should be submitted now."""

    def submit(self, ticket: Ticket, point: Point, seed: int) -> None: ...

    def finished(self) -> Iterator[tuple[Ticket, Piece]]:
        """Wait for at least one piece, and yield all that are done."""

    def close(self) -> None: ...


class LocalExecutor:
    """One piece at a time; TensorFlow spreads it over the cores."""

    def __init__(self, links: Mapping[str, Any], batch_size: int) -> None:
        self._links, self._batch_size = links, batch_size
        self._next: tuple[Ticket, Point, int] | None = None

    def has_room(self) -> bool:
        return self._next is None

    def submit(self, ticket: Ticket, point: Point, seed: int) -> None:
        self._next = ticket, point, seed

    def finished(self) -> Iterator[tuple[Ticket, Piece]]:
        if self._next is not None:
            (ticket, point, seed), self._next = self._next, None
            yield ticket, run_piece(self._links[point.link], self._batch_size, point, seed)

    def close(self) -> None:
        """There is nothing to release."""


class DaskExecutor:
    """Keeps every worker busy. Dask runs a lost worker's pieces again elsewhere."""

    def __init__(self, address: str, links: Mapping[str, Any], batch_size: int) -> None:
        try:
            import distributed
        except ImportError:
            raise ImportError(
                f'scheduler={address!r} needs Dask: pip install "dask[distributed]", which is '
                "zak_sionna's extra named cluster."
            ) from None
        self._sources = {k: Recipe.of(v) if isinstance(v, Link) else v for k, v in links.items()}
        try:
            self._client = distributed.Client(
                address, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"scheduler={address!r} does not answer ({error}): give the address that "
                "`dask scheduler` prints, such as tcp://127.0.0.1:8786."
            ) from None
        self._wait, self._batch_size = distributed.wait, batch_size
        self._run_id, self._versions = uuid.uuid4().hex, library_versions()
        self._pending: dict[Any, Ticket] = {}
        self._capacity = self._measure_capacity()

    def _measure_capacity(self) -> int:
        return _PIECES_PER_WORKER * max(len(self._client.nthreads()), 1)

    def has_room(self) -> bool:
        return len(self._pending) < self._capacity

    def submit(self, ticket: Ticket, point: Point, seed: int) -> None:
        name = point.link
        arguments = self._sources[name], self._batch_size, point, seed, self._versions
        future = self._client.submit(
            run_on_worker, f"{self._run_id}/{name}", *arguments, pure=False
        )
        self._pending[future] = ticket

    def finished(self) -> Iterator[tuple[Ticket, Piece]]:
        with self._client.as_current():
            done = self._wait(list(self._pending), return_when="FIRST_COMPLETED").done
        for future in sorted(done, key=lambda future: future.status != "finished"):
            yield self._pending.pop(future), future.result()
        self._capacity = self._measure_capacity()

    def close(self) -> None:
        self._client.close()
