"""The memory that this process may use: in a container or a batch job, less than the machine's."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_SELF = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


def process_limit() -> int | None:
    """In bytes; ``None`` on Windows, which does not say."""
    if sys.platform == "win32":
        return None
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([machine, *_cgroup_limits(), *_resource_limits()])


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's group and of all above it, in versions 1 and 2."""
    for line in _lines(_SELF / "cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root, names = _CGROUPS, ["memory.max", "memory.high"]
        elif "memory" in controllers.split(","):
            root, names = _CGROUPS / "memory", ["memory.limit_in_bytes"]
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in own, *own.parents:
            for name in names:
                yield from map(int, filter(str.isdigit, _lines(root / folder / name)))


def _resource_limits() -> Iterator[int]:
    """Those of ``ulimit``. Two of them also count what is reserved and not used: gigabytes."""
    import resource

    fields = (line.split() for line in _lines(_SELF / "status") if line.startswith("Vm"))
    used = {name: 1024 * int(kilobytes) for name, kilobytes, *_ in fields}
    for kind, counted in (
        (resource.RLIMIT_AS, "VmSize:"),
        (resource.RLIMIT_DATA, "VmData:"),
        (resource.RLIMIT_RSS, "VmRSS:"),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - max(used.get(counted, 0) - used.get("VmRSS:", 0), 0)


def _lines(path: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return os.fsdecode(path.read_bytes()).splitlines()
    return []
