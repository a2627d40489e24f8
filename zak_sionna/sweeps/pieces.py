"""Running one seeded piece of a sweep."""

import math
import threading
import warnings
import weakref
from collections.abc import Callable
from typing import Any, cast

import keras
import numpy as np
import sionna
import tensorflow as tf
from sionna.phy import config

import zak_sionna
from zak_sionna.channel.deep_fades import draw_deep_fades
from zak_sionna.channel.paths import DDPaths, as_paths
from zak_sionna.links.base import Link, Transmission
from zak_sionna.links.modes import call_scope
from zak_sionna.links.parts import parts_of
from zak_sionna.links.trial import warn_about_points
from zak_sionna.links.zak import ZakLink
from zak_sionna.numerics.randomness import reseed
from zak_sionna.sweeps.cache.session import check_cache_is_blameless
from zak_sionna.sweeps.compiled import Releasable
from zak_sionna.sweeps.tally import HEAVIEST_FRAME, Piece, Point

# Sionna has one random generator a process, so one piece runs at a time.
ONE_AT_A_TIME = threading.Lock()
_counters: weakref.WeakKeyDictionary[Link, Any] = weakref.WeakKeyDictionary()


def library_versions() -> dict[str, str]:
    """Those on which the counts depend."""
    ours = {"zak-sionna": zak_sionna.__version__, "sionna": sionna.__version__}
    return ours | {"tensorflow": tf.__version__, "keras": keras.__version__}


def piece_seed(seed: int, index: int) -> int:
    """The same for every link and point, so that curves differ by their settings, not by luck."""
    return int(
        np.random.SeedSequence([seed, index]).generate_state(1, np.uint64)[0] >> np.uint64(1)
    )


def error_counter(link: Link) -> Callable[..., tuple[tf.Tensor, ...]]:
    """The errors of a batch, on any paths given. It is compiled once while the link lives."""
    if link not in _counters:
        reference = weakref.ref(link)

        def count(batch_size: int, ebno_db: tf.Tensor, *paths: tf.Tensor) -> tuple[tf.Tensor, ...]:
            link = cast(Link, reference())
            given = DDPaths(*paths) if paths else None
            with call_scope(link, training=False), parts_of(link).channel.fixed_to(given):
                sent = link.send(batch_size, link.ebno_db_to_no(ebno_db))
                bits_hat = link.decode(sent.llr)
            link._clear_losses()  # they would keep the graph alive
            bit_errors = tf.math.count_nonzero(tf.not_equal(sent.bits, bits_hat), -1)
            broken = tf.reduce_any(tf.math.is_nan(bits_hat))
            soft = tf.reduce_any(tf.not_equal(bits_hat, 0) & tf.not_equal(bits_hat, 1))
            return bit_errors, link.symbol_errors(sent), _missing_information(sent), broken, soft

        ways: dict[str, Callable[..., Any]]
        ways = {"in a plain graph": Releasable(count), "eagerly": count}
        if parts_of(link).channel.source.compiles_under_xla:
            ways = {"under XLA": Releasable(count, jit_compile=True), **ways}
        _counters[link] = _fastest_that_runs(ways, link.name)
    return _counters[link]


def _missing_information(sent: Transmission) -> tf.Tensor:
    """Each frame's coded bits less their mutual information with the LLRs, in whole bits."""
    llr = tf.cast(sent.llr, tf.float32)
    missing = tf.math.softplus(tf.where(sent.coded_bits > 0, -llr, llr)) / math.log(2)
    return tf.round(tf.minimum(tf.reduce_sum(missing, -1), llr.shape[-1]))


def forget_stale_counter(link: Any) -> None:
    """A graph holds a Sionna model's settings and drops as they were, and they may have changed."""
    if isinstance(link, Link) and parts_of(link).channel.source.is_mutable:
        _counters.pop(link, None)


def _fastest_that_runs(ways: dict[str, Callable[..., Any]], name: str) -> Callable[..., Any]:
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
            warnings.warn(
                f"The link {name} does not run {remaining[0]}, so it runs {way}, which is slower. "
                f"{failures[0]}",
                stacklevel=2,
            )
            del remaining[: len(failures)]
        return result

    return run


def run_piece(link: Any, batch_size: int, point: Point, seed: int) -> Piece:
    with ONE_AT_A_TIME:
        if isinstance(link, Link) and parts_of(link).stages.given & {"mapper", "constellation"}:
            warn_about_points(parts_of(link).mapping.points())  # training may have moved them
        reseed(seed)
        if not isinstance(link, Link):
            return _run_function(link, batch_size, point)
        apply_settings(link, point.max_doppler, point.pdr_db)
        ebno_db = tf.constant(point.ebno_db, link.rdtype)
        paths, weights = _deep_fades(link, batch_size, ebno_db) if point.weighted else ((), None)
        bits, symbols, missing, broken, soft = error_counter(link)(batch_size, ebno_db, *paths)
    if broken:
        raise FloatingPointError(
            f"{point.link!r} gave NaN LLRs at {_describe(point)}. XLA cannot say why: call the "
            "link at these settings without compiling it."
        )
    if soft:
        raise _not_decisions(point)
    size = link.num_data_symbols
    if point.measures_information:
        symbols, size = tf.cast(missing, tf.int32), size * link.num_bits_per_symbol
    return Piece(bits.numpy(), link.num_information_bits, symbols.numpy(), size, weights)


def _deep_fades(link: Link, batch_size: int, ebno_db: tf.Tensor) -> tuple[DDPaths, np.ndarray]:
    """Around the energy at which the capacity of a flat channel would just carry the bits."""
    least_snr = 2 ** (link.num_information_bits / link.num_data_symbols) - 1
    energy = least_snr * float(link.ebno_db_to_no(ebno_db))
    source = parts_of(link).channel.source
    paths, weights = draw_deep_fades(source, batch_size, link.max_doppler, energy, HEAVIEST_FRAME)
    return as_paths(paths, link.cdtype), weights


def _run_function(function: Callable[..., Any], batch_size: int, point: Point) -> Piece:
    ebno_db = tf.constant(point.ebno_db, config.tf_rdtype)
    bits, bits_hat = map(np.asarray, function(batch_size=batch_size, ebno_db=ebno_db)[:2])
    if bits.shape != bits_hat.shape or len(bits) != batch_size:
        raise ValueError(
            f"{point.link!r} returned shapes {bits.shape} and {bits_hat.shape}: both must be "
            f"[{batch_size}, ...], the bits sent and the bits decided."
        )
    if np.isnan(bits_hat).any():
        raise FloatingPointError(f"{point.link!r} returned NaN at {_describe(point)}: mend that.")
    if not np.isin(bits_hat, (0, 1)).all():
        raise _not_decisions(point)
    wrong = (bits != bits_hat).reshape(batch_size, -1)
    return Piece(wrong.sum(1), wrong.shape[1], np.zeros(batch_size, int), 0)


def _not_decisions(point: Point) -> ValueError:
    return ValueError(
        f"{point.link!r} returned values other than 0 and 1: return decisions, as a decoder does "
        "with hard_out=True."
    )


def apply_settings(link: Link, max_doppler: float | None, pdr_db: float | None) -> None:
    """Set what differs; a link that cannot change a setting may still be run at its own."""
    real = link.rdtype.as_numpy_dtype
    if max_doppler is not None and real(max_doppler) != real(link.max_doppler):
        link.max_doppler = max_doppler
    if isinstance(link, ZakLink) and pdr_db is not None and real(pdr_db) != real(link.pdr_db):
        link.pdr_db = pdr_db


def _describe(point: Point) -> str:
    names = ("ebno_db", "max_doppler", "pdr_db")
    return ", ".join(f"{n}={getattr(point, n):g}" for n in names if getattr(point, n) is not None)
