"""A link as a compiled function that counts the errors of a batch."""

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import tensorflow as tf
from sionna.phy import config

from zak_sionna.arguments import checks
from zak_sionna.channel.paths import DDPaths
from zak_sionna.layers.internals import call_scope, clear_losses
from zak_sionna.links.base import Link
from zak_sionna.links.transmission import Transmission
from zak_sionna.numerics.batching import align_leading
from zak_sionna.numerics.tensors import epsilon, power
from zak_sionna.sweeps.compiled import Releasable
from zak_sionna.sweeps.fingerprint import Fingerprint

_PLAIN = "in a plain graph"


class Counts(NamedTuple):
    """The errors and the metrics of each frame, and whether any bit is NaN or no decision."""

    symbol_errors: tf.Tensor
    metrics: dict[str, tf.Tensor]
    bit_errors: tf.Tensor
    has_nan: tf.Tensor
    has_soft_bits: tf.Tensor


class Program:
    """A function of a batch size and tensors, run in the fastest way that works."""

    def __init__(self, function: Callable[..., Any], link: Link) -> None:
        self._name, self._function = link.name, function
        self._graphs = {_PLAIN: Releasable(function)}
        if link.channel_source.traits.compiles_under_xla:
            self._graphs = {"under XLA": Releasable(function, jit_compile=True), **self._graphs}
        self.refresh()

    def __call__(self, *inputs: Any, is_short: bool = False) -> Any:
        return self._runs[is_short](*inputs)

    def refresh(self) -> None:
        """A graph holds attributes and globals as they were, and they may have changed."""
        for graph in self._graphs.values():
            graph.forget_traces()
        self._runs = [
            fastest_that_runs({**self._for(is_short), "eagerly": self._function}, self._name)
            for is_short in (False, True)
        ]

    def fingerprint(self, *inputs: Any, is_short: bool) -> Fingerprint:
        with contextlib.suppress(Exception):  # running it will say why it cannot be traced
            return next(iter(self._for(is_short).values())).fingerprint(*inputs)
        return Fingerprint()

    def _for(self, is_short: bool) -> dict[str, Releasable]:
        return {_PLAIN: self._graphs[_PLAIN]} if is_short else self._graphs


_counters: weakref.WeakKeyDictionary[Link, Program] = weakref.WeakKeyDictionary()


def error_counter(link: Link) -> Program:
    """From a batch size, an Eb/N0 and any given paths to :class:`Counts`.

    It is kept, with its compiled program, while the link lives.
    """
    if link not in _counters:
        reference = weakref.ref(link)

        def count(batch_size: int, ebno_db: tf.Tensor, *paths: tf.Tensor) -> Counts:
            own = cast(Link, reference())
            given: dict[str, Any] = {"channel": DDPaths(*paths)} if paths else {}
            with inference(own):
                sent = own.send(batch_size, own.ebno_db_to_no(ebno_db), **given)
                return Counts(*measured(own, sent), *bit_errors(sent.bits, own.decode(sent.llr)))

        _counters[link] = Program(count, link)
    return _counters[link]


@contextlib.contextmanager
def inference(link: Link) -> Iterator[None]:
    with call_scope(link, training=False):
        yield
    clear_losses(link)  # they would keep the graph alive


def bit_errors(bits: tf.Tensor, bits_hat: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    is_soft = tf.not_equal(bits_hat, 0) & tf.not_equal(bits_hat, 1)
    flags = tf.reduce_any(tf.math.is_nan(bits_hat)), tf.reduce_any(is_soft)
    return tf.math.count_nonzero(tf.not_equal(bits, bits_hat), -1), *flags


def measured(link: Link, sent: Transmission) -> tuple[tf.Tensor, dict[str, tf.Tensor]]:
    """The symbol errors and the metrics."""
    metrics = {"information": _information(sent)}
    if sent.x_hat is None:
        return tf.zeros_like(metrics["information"], tf.int64), metrics
    least = epsilon(link.rdtype) ** 2
    errors = link.coded_modulation.squared_errors(sent.symbols, sent.x_hat) + least
    metrics["sinr_db"] = -10 / math.log(10) * tf.math.log(tf.reduce_mean(errors, -1))
    metrics["mse_over_no_eff"] = tf.reduce_mean(errors / tf.maximum(sent.no_eff, least), -1) + least
    if sent.h is not None:  # the users and streams of a frame are averaged anyway
        axes, ones = list(range(1, sent.h.shape.rank)), tf.ones_like(metrics["sinr_db"])
        energy, error = (tf.reduce_sum(power(x), axes) for x in (sent.h, sent.h_hat - sent.h))
        for name, values in ("h_energy", energy), ("h_error", error + least * energy):
            metrics[name] = ones * align_leading(name, values, ones.shape.rank)
    return link.symbol_errors(sent), metrics


def _information(sent: Transmission) -> tf.Tensor:
    """The mutual information of a coded bit and its LLR, rounded to whole bits per frame."""
    llr = tf.cast(sent.llr, tf.float32)
    missing = tf.math.softplus(tf.where(sent.coded_bits > 0, -llr, llr)) / math.log(2)
    lost = tf.round(tf.minimum(tf.reduce_sum(missing, -1), llr.shape[-1]))
    return 1 - tf.cast(lost, tf.float64) / llr.shape[-1]  # single would show how a graph divides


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
