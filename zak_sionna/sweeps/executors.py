"""Running one seeded batch of a sweep, and what the engine asks of the place where that is done."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Protocol

import keras
import numpy as np
import sionna
import tensorflow as tf
from sionna.phy import config

import zak_sionna
from zak_sionna.channel.deep_fades import draw_deep_fades
from zak_sionna.channel.paths import DDPaths, as_paths
from zak_sionna.links.base import Link
from zak_sionna.links.parts import parts_of
from zak_sionna.links.trial import warn_about_points
from zak_sionna.numerics.randomness import reseed
from zak_sionna.sweeps.batch_size import process_limit
from zak_sionna.sweeps.counter import error_counter
from zak_sionna.sweeps.tally import HEAVIEST_FRAME, Batch, Point

# Sionna has one random generator a process, so one batch runs at a time.
ONE_AT_A_TIME = threading.Lock()
Ticket = tuple[int, int]
"""The number of a point and the index of one of its batches."""


def library_versions() -> dict[str, str]:
    """Those on which the counts depend."""
    ours = {"zak-sionna": zak_sionna.__version__, "sionna": sionna.__version__}
    return ours | {"tensorflow": tf.__version__, "keras": keras.__version__}


def batch_seed(seed: int, index: int) -> int:
    """The same for every link and point, so that curves differ by their settings, not by luck."""
    return int(
        np.random.SeedSequence([seed, index]).generate_state(1, np.uint64)[0] >> np.uint64(1)
    )


def run_batch(link: Any, batch_size: int, point: Point, seed: int) -> Batch:
    with ONE_AT_A_TIME:
        if isinstance(link, Link) and parts_of(link).stages.given & {"mapper", "constellation"}:
            warn_about_points(parts_of(link).mapping.points())  # training may have moved them
        reseed(seed)
        if not isinstance(link, Link):
            return _run_function(link, batch_size, point)
        apply_settings(link, point.parameters)
        ebno_db = tf.constant(point.ebno_db, link.rdtype)
        paths, weights = _deep_fades(link, batch_size, ebno_db) if point.weighted else ((), None)
        counts = tf.nest.map_structure(np.asarray, error_counter(link)(batch_size, ebno_db, *paths))
    if counts.has_nan:
        raise FloatingPointError(
            f"{point.link!r} gave NaN LLRs at {point.where}. XLA cannot say why: call the "
            "link at these settings without compiling it."
        )
    if counts.has_soft_bits:
        raise _not_decisions(point)
    metrics = {name: x.astype(np.float32) for name, x in counts.metrics.items()}
    if not all(np.isfinite(values).all() for values in metrics.values()):
        raise FloatingPointError(
            f"{point.link!r} gave symbols or variances that are not finite at {point.where}: "
            "call the link at these settings without compiling it."
        )
    size = link.num_data_symbols if "sinr_db" in metrics else 0
    return Batch(
        counts.bit_errors, link.num_information_bits, counts.symbol_errors, size, weights, metrics
    )


def _deep_fades(link: Link, batch_size: int, ebno_db: tf.Tensor) -> tuple[DDPaths, np.ndarray]:
    """Around the energy at which the capacity of a flat channel would just carry the bits."""
    least_snr = 2 ** (link.num_information_bits / link.num_data_symbols) - 1
    energy = least_snr * float(link.ebno_db_to_no(ebno_db))
    source = parts_of(link).channel
    paths, weights = draw_deep_fades(source, batch_size, link.max_doppler, energy, HEAVIEST_FRAME)
    return as_paths(paths, link.cdtype), weights


def _run_function(function: Callable[..., Any], batch_size: int, point: Point) -> Batch:
    ebno_db = tf.constant(point.ebno_db, config.tf_rdtype)
    bits, bits_hat = map(np.asarray, function(batch_size=batch_size, ebno_db=ebno_db)[:2])
    if bits.shape != bits_hat.shape or len(bits) != batch_size:
        raise ValueError(
            f"{point.link!r} returned shapes {bits.shape} and {bits_hat.shape}: both must be "
            f"[{batch_size}, ...], the bits sent and the bits decided."
        )
    if np.isnan(bits_hat).any():
        raise FloatingPointError(f"{point.link!r} returned NaN at {point.where}: mend that.")
    if not np.isin(bits_hat, (0, 1)).all():
        raise _not_decisions(point)
    wrong = (bits != bits_hat).reshape(batch_size, -1)
    return Batch(wrong.sum(1), wrong.shape[1], np.zeros(batch_size, int), 0)


def _not_decisions(point: Point) -> ValueError:
    return ValueError(
        f"{point.link!r} returned values other than 0 and 1: return decisions, as a decoder does "
        "with hard_out=True."
    )


def apply_settings(link: Link, parameters: Iterable[tuple[str, float]]) -> None:
    """Set what differs; a link that cannot change a parameter may still be run at its own."""
    real = link.rdtype.as_numpy_dtype
    for name, value in parameters:
        if real(value) != real(getattr(link, name)):
            setattr(link, name, value)


class Executor(Protocol):
    def memory(self) -> int | None:
        """The bytes that a process which runs batches may use, if that is known."""

    def has_room(self) -> bool:
        """Whether another batch should be submitted now."""

    def submit(self, ticket: Ticket, point: Point, seed: int, batch_size: int) -> None: ...

    def finished(self) -> Iterator[tuple[Ticket, Batch]]:
        """Wait a while for batches, and yield all that are done."""

    def close(self) -> None: ...


class LocalExecutor:
    """One batch at a time; TensorFlow spreads it over the cores."""

    def __init__(self, links: Mapping[str, Any]) -> None:
        self._links = links
        self._next: tuple[Ticket, Point, int, int] | None = None

    def memory(self) -> int | None:
        return process_limit()

    def has_room(self) -> bool:
        return self._next is None

    def submit(self, ticket: Ticket, point: Point, seed: int, batch_size: int) -> None:
        self._next = ticket, point, seed, batch_size

    def finished(self) -> Iterator[tuple[Ticket, Batch]]:
        if self._next is not None:
            (ticket, point, seed, batch_size), self._next = self._next, None
            yield ticket, run_batch(self._links[point.link], batch_size, point, seed)

    def close(self) -> None:
        """There is nothing to release."""
