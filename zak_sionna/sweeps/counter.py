"""A link as a compiled function that counts the errors of a batch."""

import contextlib
import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import tensorflow as tf
from sionna.phy import config

from zak_sionna.arguments import checks
from zak_sionna.channel.paths import DDPaths
from zak_sionna.layers.internals import call_scope, clear_losses
from zak_sionna.links.base import Link, Transmission
from zak_sionna.links.parts import parts_of
from zak_sionna.numerics.tensors import epsilon
from zak_sionna.sweeps.cache.session import check_cache_is_blameless
from zak_sionna.sweeps.compiled import Releasable
from zak_sionna.sweeps.fingerprint import Fingerprint


class Counts(NamedTuple):
    """The errors and the metrics of each frame, and whether any bit is NaN or no decision."""

    bit_errors: tf.Tensor
    symbol_errors: tf.Tensor
    metrics: dict[str, tf.Tensor]
    has_nan: tf.Tensor
    has_soft_bits: tf.Tensor


class ErrorCounter:
    """Maps a batch size, an Eb/N0 and any given paths to :class:`Counts`."""

    def __init__(self, link: Link) -> None:
        reference, self._name = weakref.ref(link), link.name

        def count(batch_size: int, ebno_db: tf.Tensor, *paths: tf.Tensor) -> Counts:
            return _count(cast(Link, reference()), batch_size, ebno_db, paths)

        self._graphs = {"in a plain graph": Releasable(count)}
        if parts_of(link).channel.traits.compiles_under_xla:
            self._graphs = {"under XLA": Releasable(count, jit_compile=True), **self._graphs}
        self._ways: dict[str, Callable[..., Any]] = {**self._graphs, "eagerly": count}
        self._dtype = link.rdtype
        self.refresh()

    def __call__(self, *inputs: Any) -> Counts:
        return self._run(*inputs)

    def refresh(self) -> None:
        """A graph holds attributes and globals as they were, and they may have changed."""
        for graph in self._graphs.values():
            graph.forget_traces()
        self._run = fastest_that_runs(self._ways, self._name)

    def fingerprint(self, batch_size: int) -> Fingerprint:
        with contextlib.suppress(Exception):  # running it will say why it cannot be traced
            fastest = next(iter(self._graphs.values()))
            return fastest.fingerprint(batch_size, tf.zeros([], self._dtype))
        return Fingerprint()


_counters: weakref.WeakKeyDictionary[Link, ErrorCounter] = weakref.WeakKeyDictionary()


def error_counter(link: Link) -> ErrorCounter:
    """It is kept, with its compiled program, while the link lives."""
    if link not in _counters:
        _counters[link] = ErrorCounter(link)
    return _counters[link]


def _count(link: Link, batch_size: int, ebno_db: tf.Tensor, paths: tuple[Any, ...]) -> Counts:
    parts = parts_of(link)
    with (
        call_scope(link, training=False),
        parts.channel.fixed_to(DDPaths(*paths) if paths else None),
    ):
        sent = link.send(batch_size, link.ebno_db_to_no(ebno_db))
        bits_hat = link.decode(sent.llr)
    clear_losses(link)  # they would keep the graph alive
    bit_errors = tf.math.count_nonzero(tf.not_equal(sent.bits, bits_hat), -1)
    symbol_errors, metrics = tf.zeros_like(bit_errors), {"information": _information(sent)}
    if sent.x_hat is not None:
        least = epsilon(link.rdtype) ** 2
        errors = parts.mapping.squared_errors(sent.symbols, sent.x_hat) + least
        symbol_errors = link.symbol_errors(sent)
        metrics["sinr_db"] = -10 / math.log(10) * tf.math.log(tf.reduce_mean(errors, -1))
        metrics["mse_over_no_eff"] = (
            tf.reduce_mean(errors / tf.maximum(sent.no_eff, least), -1) + least
        )
    is_soft = tf.not_equal(bits_hat, 0) & tf.not_equal(bits_hat, 1)
    flags = tf.reduce_any(tf.math.is_nan(bits_hat)), tf.reduce_any(is_soft)
    return Counts(bit_errors, symbol_errors, metrics, *flags)


def _information(sent: Transmission) -> tf.Tensor:
    """The mutual information of a coded bit and its LLR, rounded to whole bits per frame."""
    llr = tf.cast(sent.llr, tf.float32)
    missing = tf.math.softplus(tf.where(sent.coded_bits > 0, -llr, llr)) / math.log(2)
    return 1 - tf.round(tf.minimum(tf.reduce_sum(missing, -1), llr.shape[-1])) / llr.shape[-1]


def fastest_that_runs(ways: dict[str, Callable[..., Any]], name: str) -> Callable[..., Any]:
    """Falls back on the next way when one fails. If all fail, the last one's error is raised."""
    remaining = list(ways)

    def run(*inputs: Any) -> Any:
        state, failures = config.tf_rng.state.numpy(), []
        for way in remaining:
            try:
                result = ways[way](*inputs)
                break
            except Exception as error:
                if way == remaining[-1] or isinstance(error, tf.errors.ResourceExhaustedError):
                    raise
                check_cache_is_blameless(error)
                failures.append(f"{type(error).__name__}: {str(error).strip()[:400]}")
                config.tf_rng.reset(state)
        if failures:
            checks.warn(
                f"The link {name} does not run {remaining[0]}, so it runs {way}, which is slower. "
                f"{failures[0]}"
            )
            del remaining[: len(failures)]
        return result

    return run
