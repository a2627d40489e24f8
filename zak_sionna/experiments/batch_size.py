"""How many frames a sweep simulates at a time."""

import os
from collections.abc import Iterable
from typing import Any

from zak_sionna import checks
from zak_sionna.links.base import Link

_LARGEST_ALLOWED = 65_536
_LARGEST_DEFAULT = 256
_DEFAULT_MEMORY = 2**30


def choose_batch_size(links: Iterable[Any], given: int | None = None) -> int:
    """One size for all links, since the draws of a piece depend on it."""
    own = [link for link in links if isinstance(link, Link)]
    if given is None:
        given = min(map(_default_for, own), default=_LARGEST_DEFAULT)
    size = checks.integer("batch_size", given, 1, _LARGEST_ALLOWED)
    for link in own:
        _check_memory(size, _bytes_per_frame(link))
    return size


def _default_for(link: Link) -> int:
    """A dataset's own size; else the largest power of two that keeps within the memory."""
    fits = max(_DEFAULT_MEMORY // _bytes_per_frame(link), 1)
    return link.channel._dataset_batch_size or min(2 ** (fits.bit_length() - 1), _LARGEST_DEFAULT)


def _bytes_per_frame(link: Link) -> int:
    """A generous estimate of the memory that a compiled link needs for each frame of a batch."""
    grid, bits = link.grid, link.num_bits_per_symbol
    delay_taps = link.channel.max_delay * grid.bandwidth + 16
    filters = 24 * grid.num_delay_bins + 600 * delay_taps + 60 * grid.num_doppler_bins
    return int(grid.num_carriers * (filters + 12 * bits * 2**bits + 500 * bits))


def _check_memory(batch_size: int, bytes_per_frame: int) -> None:
    if not hasattr(os, "sysconf"):
        return
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if batch_size * bytes_per_frame > memory:
        remedy = (
            f"at most {memory // bytes_per_frame}" if bytes_per_frame < memory else "a smaller grid"
        )
        raise ValueError(
            f"batch_size={batch_size} needs about {batch_size * bytes_per_frame / 2**30:.0f} GiB, "
            f"and this machine has {memory / 2**30:.0f}: use {remedy}."
        )
