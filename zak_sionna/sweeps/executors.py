"""Running one seeded batch of a sweep, and what the engine asks of the place where that is done."""

import threading
from collections.abc import Callable, Iterator, Mapping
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
from zak_sionna.links.external import ExternalLink
from zak_sionna.links.storage import apply_settings
from zak_sionna.links.trial import warn_about_points
from zak_sionna.numerics.randomness import reseed
from zak_sionna.sweeps.batch_size import process_limit
from zak_sionna.sweeps.counter import Counts, error_counter
from zak_sionna.sweeps.families import family_of
from zak_sionna.sweeps.fingerprint import Fingerprint
from zak_sionna.sweeps.mcs import (
    LinkAtEachMCS,
    Variants,
    link_at,
    links_in,
    variant_at,
    without_sequence,
)
from zak_sionna.sweeps.sequences.swept import SweptSequence
from zak_sionna.sweeps.tally import HEAVIEST_FRAME, Batch, Job, Point

# Sionna has one random generator a process, so one batch runs at a time.
ONE_AT_A_TIME = threading.Lock()
Ticket = tuple[tuple[int, ...], int]
"""The numbers of a job's points, and the index of its batch."""


def library_versions() -> dict[str, str]:
    """Those on which the counts depend."""
    ours = {"zak-sionna": zak_sionna.__version__, "sionna": sionna.__version__}
    return ours | {"tensorflow": tf.__version__, "keras": keras.__version__}


def batch_seed(seed: int, index: int) -> int:
    """The same for every link and point, so that curves differ by their settings, not by luck."""
    return int(
        np.random.SeedSequence([seed, index]).generate_state(1, np.uint64)[0] >> np.uint64(1)
    )


def run_job(swept: Any, job: Job) -> list[Batch]:
    """A batch for each of its points."""
    first, link = job.points[0], link_at(swept, job.points[0])
    swept = variant_at(swept, first)
    with ONE_AT_A_TIME:
        if isinstance(link, Link) and link.given_stages & {"mapper", "constellation"}:
            warn_about_points(link.coded_modulation.points())  # training may have moved them
        reseed(job.seed)
        if isinstance(swept, SweptSequence):
            return [swept.batch(job)]
        if not isinstance(link, Link):
            return [_run_function(link, job.batch_size, first)]
        apply_settings(link, first.parameters)
        ebno_db, size = tf.constant(first.ebno_db, link.rdtype), job.batch_size
        paths, weights = _deep_fades(link, size, ebno_db) if first.weighted else ((), None)
        if link is not swept and swept.shares_programs:
            family = family_of(swept, first.mcs)
            apply_settings(family.link, first.parameters)
            inputs = size, tf.constant(first.total_snr_db, link.rdtype), *paths
            counts = family([point.mcs for point in job.points], *inputs, is_short=job.is_short)
        else:
            counts = [error_counter(link)(size, ebno_db, *paths, is_short=job.is_short)]
    pairs = zip(job.points, tf.nest.map_structure(np.asarray, counts), strict=True)
    return [_batch(link_at(swept, point), point, own, weights) for point, own in pairs]


def fingerprints(swept: Any, batch_size: int, is_short: bool) -> list[Fingerprint]:
    """Of the programs that run for a link, but for the codes of a family, which are Sionna's."""
    if isinstance(swept, Variants):
        return [x for variant in swept for x in fingerprints(variant, batch_size, is_short)]
    links, swept = links_in(swept), without_sequence(swept)
    snr_db = tf.zeros([], links[0].rdtype)
    if isinstance(swept, LinkAtEachMCS) and swept.shares_programs:
        families = dict.fromkeys(family_of(swept, index) for index in swept.links)
        return [family.fingerprint(batch_size, snr_db, is_short) for family in families]
    return [error_counter(x).fingerprint(batch_size, snr_db, is_short=is_short) for x in links]


def _batch(link: Link, point: Point, counts: Counts, weights: np.ndarray | None) -> Batch:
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
    source = link.channel_source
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
    wrong = (bits != bits_hat).reshape(batch_size, 1, -1)
    if isinstance(function, ExternalLink):
        if wrong.shape[-1] != function.num_information_bits:
            raise ValueError(
                f"{point.link!r} has num_information_bits={function.num_information_bits}, but "
                f"returned {wrong.shape[-1]} bits a frame: give that number."
            )
        wrong = wrong.reshape(batch_size, -1, bits.shape[-1] if bits.ndim > 1 else 1)
    return Batch(wrong.sum(-1), wrong.shape[-1], np.zeros(batch_size, int), 0)


def _not_decisions(point: Point) -> ValueError:
    return ValueError(
        f"{point.link!r} returned values other than 0 and 1: return decisions, as a decoder does "
        "with hard_out=True."
    )


class Executor(Protocol):
    def memory(self) -> int | None:
        """The bytes that a process which runs batches may use, if that is known."""

    def has_room(self) -> bool:
        """Whether another batch should be submitted now."""

    def submit(self, ticket: Ticket, job: Job) -> None: ...

    def finished(self) -> Iterator[tuple[Ticket, list[Batch]]]:
        """Wait a while for batches, and yield all that are done."""

    def close(self) -> None: ...


class LocalExecutor:
    """One batch at a time; TensorFlow spreads it over the cores."""

    def __init__(self, links: Mapping[str, Any]) -> None:
        self._links = links
        self._next: tuple[Ticket, Job] | None = None

    def memory(self) -> int | None:
        return process_limit()

    def has_room(self) -> bool:
        return self._next is None

    def submit(self, ticket: Ticket, job: Job) -> None:
        self._next = ticket, job

    def finished(self) -> Iterator[tuple[Ticket, list[Batch]]]:
        if self._next is not None:
            (ticket, job), self._next = self._next, None
            yield ticket, run_job(self._links[job.points[0].link], job)

    def close(self) -> None:
        """There is nothing to release."""
