"""How many frames a sweep simulates at a time, in the memory that its process may use."""

import contextlib
import math
import os
import sys
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.dd.pulse_shaping import oversampling_of
from zak_sionna.links.base import Link
from zak_sionna.links.frame_link import FrameLink
from zak_sionna.links.pusch import PUSCHLink

_LARGEST_ALLOWED = 65_536
_LARGEST_DEFAULT = 256
_FEWEST_EFFICIENT = 8  # the decoder and the estimator take nearly as long for fewer frames
_DEFAULT_MEMORY = 2**30
_TENSORFLOW_MEMORY = 2**30
# Counts depend on these two. On a smaller grid, a frame costs hardly less.
_LEAST_CARRIERS, _MOST_SHORT_CARRIERS = 324, 8192 * 324
_SELF = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


def is_short(links: Collection[Any], frames: int) -> bool:
    """Whether a plain graph is through so many frames of each link before XLA would be."""
    sizes = (
        link.grid.num_carriers * math.prod(link.channel_source.antennas.shape) for link in links
    )
    return bool(links) and frames * max(_LEAST_CARRIERS, *sizes) <= _MOST_SHORT_CARRIERS


def check_batch_size(given: int | None) -> int | None:
    return None if given is None else checks.integer("batch_size", given, 1, _LARGEST_ALLOWED)


def default_batch_size(links: Collection[Any], memory: int | None) -> int:
    """One size for all links, and for all machines that can hold it: the draws depend on it."""
    least = min(_largest_within(links, 3 * _DEFAULT_MEMORY), _FEWEST_EFFICIENT)
    usual = max(_largest_within(links, _DEFAULT_MEMORY), least)
    if memory is None or memory <= _TENSORFLOW_MEMORY:  # where no size would help
        return usual
    size = min(usual, _largest_within(links, memory - _TENSORFLOW_MEMORY))
    if size < usual:
        checks.warn(
            f"A process may use only {memory / 2**30:.1f} GiB, so batches have {size} frames and "
            f"not {usual}. The draws depend on that: give batch_size={size} to get the same "
            "counts elsewhere."
        )
    return size


def check_memory(links: Collection[Any], batch_size: int, memory: int | None) -> None:
    frame = max((_bytes_per_frame(link) for link in links if isinstance(link, Link)), default=0)
    if memory is not None and batch_size * frame > memory:
        remedy = f"at most {memory // frame}" if frame < memory else "a smaller grid"
        raise ValueError(
            f"batch_size={batch_size} needs about {batch_size * frame / 2**30:.1f} GiB, and a "
            f"process may use {memory / 2**30:.1f}: give it more memory, or use {remedy}."
        )


def _largest_within(links: Collection[Any], memory: int) -> int:
    sizes = (_size_for(link, memory) for link in links if isinstance(link, Link))
    return min(sizes, default=_LARGEST_DEFAULT)


def _size_for(link: Link, memory: int) -> int:
    """A dataset's own size; else the largest power of two that keeps within the memory."""
    fits = max(memory // _bytes_per_frame(link), 1)
    fixed = link.channel_source.traits.fixed_batch_size
    return fixed or min(2 ** (fits.bit_length() - 1), _LARGEST_DEFAULT)


def _bytes_per_frame(link: Link) -> int:
    """A generous estimate of the memory that a compiled link needs for each frame of a batch."""
    grid, bits = link.grid, link.num_bits_per_symbol
    delay_taps = link.channel.max_delay * grid.bandwidth + 16
    filters = 24 * grid.num_delay_bins + 600 * delay_taps + 60 * grid.num_doppler_bins
    antennas, code = link.channel_source.antennas, 12 * bits * 2**bits + 500 * bits
    pairs, streams = math.prod(antennas.shape), antennas.num_streams
    if isinstance(link, PUSCHLink):  # it has no filters, but paths on the waveform and their modes
        paths, streams = len(link.channel_source.profile.delays), antennas.num_tx
        filters = 160 * oversampling_of(link.oversampling) * paths
        code += 100 * min(paths, delay_taps) * (2 * link.max_doppler * grid.duration + 4)
    if isinstance(link, FrameLink) and link.asks_for_waveform:
        config = link.frame_config
        filters += 500 * oversampling_of(config.oversampling) * (3 if config.preamble else 1)
    return int(grid.num_carriers * (pairs * filters + streams * code))


def process_limit() -> int | None:
    """In bytes, and in a container less than the machine's; ``None`` on Windows."""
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
