"""What the engine asks of the place where pieces run, and that place when it is this process."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

from zak_sionna.sweeps.memory import process_limit
from zak_sionna.sweeps.pieces import run_piece
from zak_sionna.sweeps.tally import Piece, Point

Ticket = tuple[int, int]
"""The number of a point and the index of one of its pieces."""


class Executor(Protocol):
    def memory(self) -> int | None:
        """The bytes that a process which runs pieces may use, if that is known."""

    def has_room(self) -> bool:
        """Whether another piece should be submitted now."""

    def submit(self, ticket: Ticket, point: Point, seed: int, batch_size: int) -> None: ...

    def finished(self) -> Iterator[tuple[Ticket, Piece]]:
        """Wait a while for pieces, and yield all that are done."""

    def close(self) -> None: ...


class LocalExecutor:
    """One piece at a time; TensorFlow spreads it over the cores."""

    def __init__(self, links: Mapping[str, Any]) -> None:
        self._links = links
        self._next: tuple[Ticket, Point, int, int] | None = None

    def memory(self) -> int | None:
        return process_limit()

    def has_room(self) -> bool:
        return self._next is None

    def submit(self, ticket: Ticket, point: Point, seed: int, batch_size: int) -> None:
        self._next = ticket, point, seed, batch_size

    def finished(self) -> Iterator[tuple[Ticket, Piece]]:
        if self._next is not None:
            (ticket, point, seed, batch_size), self._next = self._next, None
            yield ticket, run_piece(self._links[point.link], batch_size, point, seed)

    def close(self) -> None:
        """There is nothing to release."""
