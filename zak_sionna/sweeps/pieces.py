"""Running one seeded piece of a sweep."""

import threading
from collections.abc import Callable
from typing import Any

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
from zak_sionna.links.zak import ZakLink
from zak_sionna.numerics.randomness import reseed
from zak_sionna.sweeps.counter import Counts, error_counter
from zak_sionna.sweeps.tally import HEAVIEST_FRAME, Piece, Point

# Sionna has one random generator a process, so one piece runs at a time.
ONE_AT_A_TIME = threading.Lock()
_HUGE = float(np.finfo(np.float32).max)


def library_versions() -> dict[str, str]:
    """Those on which the counts depend."""
    ours = {"zak-sionna": zak_sionna.__version__, "sionna": sionna.__version__}
    return ours | {"tensorflow": tf.__version__, "keras": keras.__version__}


def piece_seed(seed: int, index: int) -> int:
    """The same for every link and point, so that curves differ by their settings, not by luck."""
    return int(
        np.random.SeedSequence([seed, index]).generate_state(1, np.uint64)[0] >> np.uint64(1)
    )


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
        counts = Counts(*map(np.asarray, error_counter(link)(batch_size, ebno_db, *paths)))
    if counts.has_nan:
        raise FloatingPointError(
            f"{point.link!r} gave NaN LLRs at {point.where}. XLA cannot say why: call the "
            "link at these settings without compiling it."
        )
    if counts.has_soft_bits:
        raise _not_decisions(point)
    symbols, size = counts.symbol_errors, link.num_data_symbols
    if point.measures_information:
        symbols, size = counts.missing_information, size * link.num_bits_per_symbol
    # A demapper of the user's may make good LLRs of symbols that are not finite.
    errors = (
        np.nan_to_num(x.astype(np.float32), nan=_HUGE) for x in (counts.mse, counts.mse_over_no_eff)
    )
    return Piece(counts.bit_errors, link.num_information_bits, symbols, size, weights, *errors)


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
        raise FloatingPointError(f"{point.link!r} returned NaN at {point.where}: mend that.")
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
