"""Limits on a sweep, far above real use, that turn a slip into a quick error."""

import os

from zak_sionna import checks

MAX_POINTS = 10_000
MAX_FRAMES = 10**10
MAX_BATCH_SIZE = 65_536
MAX_SNR_DB = 200.0


def check_num_points(count: int) -> None:
    if count > MAX_POINTS:
        raise ValueError(
            f"The sweep has {count} points: use coarser steps, for {MAX_POINTS} or fewer."
        )


def check_budget(frames: int, target_errors: int | None) -> tuple[int, int | None]:
    if target_errors is not None:
        target_errors = checks.integer("target_errors", target_errors, 1)
    return checks.integer("frames", frames, 1, MAX_FRAMES), target_errors


def check_memory(batch_size: int, bytes_per_frame: int) -> None:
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
