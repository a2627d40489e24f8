"""How many frames a sweep simulates at a time."""

import math
import warnings
from collections.abc import Collection
from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.links.base import Link
from zak_sionna.links.parts import parts_of

_LARGEST_ALLOWED = 65_536
_LARGEST_DEFAULT = 256
_DEFAULT_MEMORY = 2**30
_TENSORFLOW_MEMORY = 2**30


def check_batch_size(given: int | None) -> int | None:
    return None if given is None else checks.integer("batch_size", given, 1, _LARGEST_ALLOWED)


def default_batch_size(links: Collection[Any], memory: int | None) -> int:
    """One size for all links, and for all machines that can hold it: the draws depend on it."""
    usual = _largest_within(links, _DEFAULT_MEMORY)
    if memory is None or memory <= _TENSORFLOW_MEMORY:  # where no size would help
        return usual
    size = min(usual, _largest_within(links, memory - _TENSORFLOW_MEMORY))
    if size < usual:
        warnings.warn(
            f"A process may use only {memory / 2**30:.1f} GiB, so batches have {size} frames and "
            f"not {usual}. The draws depend on that: give batch_size={size} to get the same "
            "counts elsewhere.",
            stacklevel=2,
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
    fixed = parts_of(link).channel.traits.fixed_batch_size
    return fixed or min(2 ** (fits.bit_length() - 1), _LARGEST_DEFAULT)


def _bytes_per_frame(link: Link) -> int:
    """A generous estimate of the memory that a compiled link needs for each frame of a batch."""
    grid, bits = link.grid, link.num_bits_per_symbol
    delay_taps = link.channel.max_delay * grid.bandwidth + 16
    filters = 24 * grid.num_delay_bins + 600 * delay_taps + 60 * grid.num_doppler_bins
    parts, code = parts_of(link), 12 * bits * 2**bits + 500 * bits
    pairs, streams = math.prod(parts.antennas.shape), parts.antennas.num_streams
    return int(grid.num_carriers * (pairs * filters + streams * code))
