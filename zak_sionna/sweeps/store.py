"""The finished batches of a sweep, in one SQLite file.

SQLite makes each batch atomic through a crash or a full disk, and its exclusive lock, which the
system drops with the process, keeps a second run out of the folder.
"""

import contextlib
import functools
import json
import os
import re
import shutil
import sqlite3
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from zak_sionna.migrations import sweeps as older
from zak_sionna.sweeps.tally import Batch, Budget, Point, Tally, tally_for

FORMAT_VERSION = 4
FILE_NAME = "sweep.sqlite"
_SCHEMA = (
    "CREATE TABLE meta (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    # A short sweep's pieces, which are drawn differently, count down from -1.
    """CREATE TABLE pieces (
        point INTEGER, piece INTEGER,
        bit_errors BLOB, num_bits INTEGER, symbol_errors BLOB, num_symbols INTEGER,
        weights BLOB, metric_names TEXT, metrics BLOB,
        PRIMARY KEY (point, piece))""",
)
_COUNTS, _WEIGHTS, _METRICS = "<i4", "<f8", "<f4"
_SAFE = "The finished batches are safe"
_PROBLEMS = {
    "BUSY": "is in use by another process: wait for it, or choose another folder",
    "IOERR_.*LOCK|PROTOCOL": (
        "cannot be locked, since its file system refuses locks: choose a folder on another one"
    ),
    "FULL": f"cannot be written ({{}}). {_SAFE}: free some space and run the same command again",
    "IOERR_(WRITE|FSYNC|TRUNCATE)": (
        f"cannot be written ({{}}). {_SAFE}: check your quota, the free space and the file system, "
        "and run the same command again"
    ),
    "IOERR": "cannot be reached ({}): check its file system, and run the same command again",
    "READONLY|CANTOPEN|PERM": "cannot be opened for writing ({}): check its permissions and folder",
    "CORRUPT|NOTADB": "is damaged or no sweep ({}): restore a copy, or choose another folder",
}


class Store:
    """An open, locked sweep file. Use it in a ``with`` statement."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        with self._explained():
            self._db = connect(self.path)
            try:
                self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
                # A write-ahead log survives a crash without waiting for the disk on each batch.
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.execute("PRAGMA synchronous = NORMAL")
                self._db.execute("BEGIN EXCLUSIVE")
                self._db.execute("COMMIT")
                self.is_new = not self._db.execute("SELECT 1 FROM sqlite_master").fetchone()
                if not self.is_new and (version := self.get("format_version")) > FORMAT_VERSION:
                    raise ValueError(
                        f"{self.path} has format {version}, and this release reads up to "
                        f"{FORMAT_VERSION}: upgrade zak_sionna."
                    )
            except BaseException:
                self._db.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    def begin(
        self, settings: dict[str, Any], versions: dict[str, str], budget: Budget, is_short: bool
    ) -> None:
        """Record what is run, or make sure that it is what the folder already holds."""
        settings = json.loads(json.dumps(settings))
        stored = settings if self.is_new else self.get("settings")
        if change := _difference(_comparable(stored), _comparable(settings)):
            raise ValueError(
                f"out={str(self.path.parent)!r} holds a sweep with other settings ({change}): "
                "repeat those to resume it, or choose another folder."
            )
        entries: dict[str, Any] = {"budget": budget.stored()}
        if self.is_new or older.has_short_sweeps(self.get("format_version")):
            entries |= {"is_short": is_short, "shown": None}
        with self._explained(), self._db:
            self._db.execute("BEGIN")
            if self.is_new:
                for statement in _SCHEMA:
                    self._db.execute(statement)
                entries |= {"settings": settings, "versions": versions}
                entries["format_version"] = FORMAT_VERSION
            for name, value in entries.items():
                self.set(name, value)
        self.is_new = False

    @property
    def is_short(self) -> bool:
        """Whether the batches in use are those of a plain graph."""
        return bool(self.get("is_short"))

    def points(self) -> list[Point]:
        """Those of the settings, and then those that a search for a target BLER has added."""
        return [*map(Point.of, self.get("settings")["points"] + (self.get("searched") or []))]

    def numbers_of(self, points: Sequence[Point]) -> list[int]:
        """Those that are new are added."""
        known = self.points()
        added = [point for point in points if point not in known]
        self.set("searched", (self.get("searched") or []) + [point.stored() for point in added])
        return [*map((known + added).index, points)]

    def set(self, name: str, value: Any) -> None:
        with self._explained():
            self._db.execute("INSERT OR REPLACE INTO meta VALUES (?, ?)", (name, json.dumps(value)))

    def get(self, name: str) -> Any:
        with self._explained():
            row = self._db.execute("SELECT value FROM meta WHERE name = ?", (name,)).fetchone()
        return row and json.loads(row[0])

    def put(self, point: int, index: int, batch: Batch) -> None:
        counts = [x.astype(_COUNTS).tobytes() for x in (batch.bit_errors, batch.symbol_errors)]
        weights = None if batch.weights is None else batch.weights.astype(_WEIGHTS).tobytes()
        metrics = np.array([*batch.metrics.values()], _METRICS).tobytes()
        values = counts[0], batch.num_bits, counts[1], batch.num_symbols, weights
        with self._explained():
            self._db.execute(
                "INSERT OR IGNORE INTO pieces VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (
                    point,
                    ~index if self.is_short else index,
                    *values,
                    " ".join(batch.metrics),
                    metrics,
                ),
            )

    def tallies(self) -> list[Tally]:
        """The stored counts of each point, within the budget last asked for."""
        budget = Budget(**self.get("budget"))
        points = self.points()
        return [self.tally(n, points[n], budget) for n in self.get("shown") or range(len(points))]

    def tally(self, number: int, point: Point, budget: Budget) -> Tally:
        tally = tally_for(point, budget)
        for index, batch in self.batches(number):
            if tally.done:
                break
            tally.add(index, batch)
        return tally

    def batches(self, point: int) -> Iterator[tuple[int, Batch]]:
        query = "SELECT * FROM pieces WHERE point = ? AND (piece < 0) = ? ORDER BY abs(piece)"
        stored = self._first_points.get(point, {})
        with self._explained():
            for row in self._db.execute(query, (point, self.is_short)):
                _, index, bits, num_bits, symbols, size, weights, names, values = (
                    older.piece_columns(row)
                )
                bits, symbols = (np.frombuffer(counts, _COUNTS) for counts in (bits, symbols))
                arrays = np.frombuffer(values or b"", _METRICS).reshape(-1, len(bits))
                metrics = dict(zip((names or "").split(), arrays, strict=True))
                symbols, size, more = older.with_information(stored, symbols, size)
                weights = weights and np.frombuffer(weights, _WEIGHTS)
                yield (
                    max(index, ~index),
                    Batch(bits, num_bits, symbols, size, weights, metrics | more),
                )

    @functools.cached_property
    def _first_points(self) -> dict[int, dict[str, Any]]:
        return dict(enumerate(self.get("settings")["points"]))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise OSError(f"{self.path} {self._problem(error)}.") from None

    def _problem(self, error: sqlite3.Error) -> str:
        code, lock = getattr(error, "sqlite_errorname", ""), lock_folder(self.path)
        if code.startswith("SQLITE_BUSY") and lock.exists():
            return (
                "is in use by another process, or was when that was killed; a file system without "
                f"locks cannot tell. If no sweep is running there, remove the folder {lock}"
            )
        known = (text for kinds, text in _PROBLEMS.items() if re.match(f"SQLITE_({kinds})", code))
        return next(known, "cannot be used ({}): choose another folder").format(error)


@contextlib.contextmanager
def open_to_read(folder: Path) -> Iterator[Store]:
    """SQLite writes to a file with a log even to read it, so a read-only one is copied first."""
    with contextlib.ExitStack() as stack:
        if not (os.access(folder, os.W_OK) and os.access(folder / FILE_NAME, os.W_OK)):
            files = [file for file in folder.glob(f"{FILE_NAME}*") if file.is_file()]
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            for file in files:
                shutil.copyfile(file, folder / file.name)
        yield stack.enter_context(Store(folder))


def claim_folder(folder: Path, outputs: Sequence[str], sweep_folder: str = ".") -> None:
    """Make ``folder``, unless it has files of these names that no sweep of ours put there."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"out={str(folder)!r} is a file: give a folder.")
    foreign = [name for name in outputs if (folder / name).exists()]
    if foreign and not (folder / sweep_folder / FILE_NAME).exists():
        raise FileExistsError(
            f"out={str(folder)!r} already has a {foreign[0]} that would be overwritten: move it, "
            "or choose another folder."
        )
    folder.mkdir(parents=True, exist_ok=True)


def _comparable(settings: dict[str, Any]) -> dict[str, Any]:
    points = [older.comparable(Point.of(point).stored()) for point in settings["points"]]
    return settings | {"points": points}


def _difference(stored: Any, given: Any, path: str = "") -> str:
    """The first place where two JSON values differ, in words; empty if there is none."""
    if stored == given:
        return ""
    if isinstance(stored, list) and isinstance(given, list):
        if len(stored) != len(given):
            return f"{len(stored)} {path} there, {len(given)} here"
        stored, given = dict(enumerate(stored)), dict(enumerate(given))
    if not (isinstance(stored, dict) and isinstance(given, dict)):
        return f"{path} is {stored!r} there, {given!r} here"
    if stored.keys() != given.keys():
        return f"{path} has {sorted(stored)} there, {sorted(given)} here"
    key = next(key for key in stored if stored[key] != given[key])
    return _difference(stored[key], given[key], f"{path}.{key}".lstrip("."))


def connect(path: Path) -> sqlite3.Connection:
    """Where the system has no locks, as on some NFS and Lustre mounts, a folder serves as one."""
    uses_folder = sys.platform != "win32" and (lock_folder(path).exists() or _lacks_locks(path))
    target = f"{path.absolute().as_uri()}?vfs=unix-dotfile" if uses_folder else path
    return sqlite3.connect(target, timeout=0.5, isolation_level=None, uri=uses_folder)


def lock_folder(path: Path) -> Path:
    """Unlike a lock of the system, it outlives a process that is killed."""
    return path.with_name(f"{path.name}.lock")


def _lacks_locks(path: Path) -> bool:
    """SQLite cannot tell: it reports one refusal as a lock that another process holds."""
    import fcntl

    # If not even a file can be made, SQLite will say why.
    with contextlib.suppress(OSError), tempfile.TemporaryFile(dir=path.parent) as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return True
    return False
