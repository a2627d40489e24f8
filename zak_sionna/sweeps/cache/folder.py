"""The user's cache folder: private, bounded, and never the reason why a run fails."""

import contextlib
import gzip
import os
import stat
import sys
import tempfile
import zlib
from pathlib import Path

from zak_sionna.arguments import checks

_MOST_BYTES = 2**29
_SUFFIX = ".xla.gz"


def load(key: str) -> bytes | None:
    """What was saved under ``key``, unless gzip's checksum shows that it is damaged."""
    with contextlib.suppress(OSError, EOFError, zlib.error):
        path = _folder() / f"{key}{_SUFFIX}"
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            content = gzip.decompress(file.read())
        with contextlib.suppress(OSError):  # a read-only cache still serves
            os.utime(path)
        return content or None
    return None


def save(key: str, content: bytes) -> None:
    """Store it whole or not at all, and drop what has gone unused the longest."""
    with contextlib.suppress(OSError):
        folder = _folder()
        # With this suffix, what a killed process leaves behind is dropped in its turn.
        handle, scratch = tempfile.mkstemp(_SUFFIX, dir=folder)
        try:
            with open(handle, "wb") as file:
                file.write(gzip.compress(content, compresslevel=1))
            os.replace(scratch, folder / f"{key}{_SUFFIX}")
        finally:
            Path(scratch).unlink(missing_ok=True)
        _trim(folder)


def _trim(folder: Path) -> None:
    files = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(FileNotFoundError):  # another process is trimming too
            status = path.stat()
            files.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)


def _folder() -> Path:
    caches = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if not caches.is_absolute():
        home = Path(os.path.expanduser("~"))
        if not (home.is_absolute() and home.is_dir()):
            raise FileNotFoundError("There is no home folder.")
        caches = home / ".cache"
    folder = caches / "zak-sionna"
    caches.mkdir(0o700, parents=True, exist_ok=True)
    folder.mkdir(0o700, exist_ok=True)
    if not _is_private(folder.stat()):
        checks.warn(
            f"Compiled links are not kept, since others could put code into {folder}: remove that "
            "folder, or set XDG_CACHE_HOME to one of your own."
        )
        raise PermissionError(folder)
    return folder


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # it reports neither, and a user's profile is private
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
