"""Turning the cache of compiled links on or off, which must precede TensorFlow's first operation.

TensorFlow can save and load what XLA compiles, but fails the compilation on a full disk and runs a
damaged file. So it is given a folder in this process's memory, and ``sweeps/cache`` moves programs
between that and the disk.
"""

import os
import re
from importlib import metadata
from pathlib import Path

VARIABLE = "ZAK_SIONNA_CACHE"
EXCHANGE = "ram://zak-sionna"
_FLAGS = (
    f"--tf_xla_persistent_cache_directory={EXCHANGE} --tf_xla_persistent_cache_device_types=CPU"
)


def is_wanted(default: bool = False) -> bool:
    value = os.environ.get(VARIABLE) or str(int(default))
    if value not in ("0", "1"):
        raise ValueError(f"{VARIABLE}={value!r} is unknown: 1 keeps compiled links, 0 does not.")
    has_own_cache = "--tf_xla_persistent_cache" in users_flags("TF_XLA_FLAGS")
    return value == "1" and not has_own_cache and _tensorflow_loads_faithfully()


def switch(on: bool) -> None:
    os.environ[VARIABLE] = str(int(on))
    follow_environment()


def follow_environment() -> None:
    """Add our flags to the user's, or take back those that a parent process has added."""
    flags = users_flags("TF_XLA_FLAGS")
    is_file_missing = flags and not flags.startswith("-")  # TensorFlow will say so
    if os.environ.get(VARIABLE) == "1" and is_wanted() and not is_file_missing:
        os.environ["TF_XLA_FLAGS"] = f"{_FLAGS} {flags}"
    elif _FLAGS in os.environ.get("TF_XLA_FLAGS", ""):
        os.environ["TF_XLA_FLAGS"] = flags


def users_flags(variable: str) -> str:
    """Those that XLA reads from this environment variable, or from the file that it names."""
    flags = os.environ.get(variable, "").replace(_FLAGS, "").strip()
    if not flags.startswith("-") and os.access(flags, os.R_OK) and Path(flags).is_file():
        return os.fsdecode(Path(flags).read_bytes()).strip()
    return flags


def _tensorflow_loads_faithfully() -> bool:
    """In TensorFlow 2.19, a loaded ``eigh`` or ``svd`` gives wrong values."""
    try:
        return [*map(int, re.findall(r"\d+", metadata.version("tensorflow")))] >= [2, 22]
    except metadata.PackageNotFoundError:
        return False
