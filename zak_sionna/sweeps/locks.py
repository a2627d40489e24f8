"""Opening an SQLite file so that it can be locked, whatever the file system."""

import contextlib
import sqlite3
import sys
import tempfile
from pathlib import Path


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
