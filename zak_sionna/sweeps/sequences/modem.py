"""A link at each MCS, cut into compiled steps: to the receiver's antennas, and on to the LLRs."""

import contextlib
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from zak_sionna.links.base import Link
from zak_sionna.links.choices import choices_of
from zak_sionna.links.parts import PerfectCSI, parts_of
from zak_sionna.links.remaking import remade
from zak_sionna.links.stages import accepts
from zak_sionna.links.storage import apply_settings
from zak_sionna.links.turbo import Beliefs
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.randomness import borrowed_generators
from zak_sionna.sweeps.counter import inference
from zak_sionna.sweeps.mcs import MCS
from zak_sionna.sweeps.sequences.steps import Step
from zak_sionna.sweeps.sequences.transport import TransportCode

_NUMEROLOGY = ("subcarrier_spacing", "pilot_spacing")


def numerology(link: Link) -> list[Any]:
    """The choices that all frames of a sequence share, whatever their MCS."""
    return [choices_of(link).made.get(name) for name in _NUMEROLOGY]


class Channels(NamedTuple):
    """A realization's arrays, each with a row for each sequence, and one without its tensors.

    CSIT that is not perfect also has the interference that its ``error`` is expected to cause.
    """

    arrays: Sequence[np.ndarray]
    form: Any
    error: np.ndarray | None = None

    def at(self, rows: np.ndarray) -> "Channels":
        error = None if self.error is None else self.error[rows]
        return Channels([x[rows] for x in self.arrays], self.form, error)

    def of(self, tensors: Sequence[tf.Tensor]) -> Any:
        return replace(self.form, tensors=tf.nest.pack_sequence_as(self.form.tensors, tensors))


class Modem:
    """Serves each MCS with one modulation and one set of pilots.

    A *receiver* is a user of a downlink, and otherwise a whole frame with all its streams. Symbols
    and LLRs are ``[receivers, streams, n]``.
    """

    def __init__(self, link: Link, width: int, is_short: bool) -> None:
        self.link, self._parts, self._sizes = link, parts_of(link), (width, is_short)
        antennas = self._parts.antennas
        self.num_streams = antennas.at_receiver.num_streams
        self._users = antennas.num_streams // self.num_streams
        self.num_iter = self._parts.loop.num_iter if self._parts.loop else 1
        self._senders: dict[Hashable, Step] = {}
        self.equalize = self.step(self._equalize)
        """From beliefs and what :meth:`send` gave, to ``x_hat``, ``no_eff`` and the LLRs."""

    def step(self, function: Callable[..., Any]) -> Step:
        return Step(function, self.link, *self._sizes)

    def symbols(self, bits: np.ndarray) -> np.ndarray:
        rows = tf.cast(bits.reshape(-1, bits.shape[-1]), self.link.rdtype)
        with inference(self.link), self._parts.mapping.sending(rows) as symbols:
            return np.reshape(symbols, (*bits.shape[:-1], -1))

    def send(
        self, symbols: np.ndarray, snr_db: float, channels: Channels, known: Channels | None = None
    ) -> list[np.ndarray]:
        """For each receiver: the frame, its noise variance, and the true CSI if it is told that."""
        size, given = len(channels.arrays), [*channels.arrays, *(known.arrays if known else ())]
        forms = channels._replace(arrays=()), known and known._replace(arrays=())

        def send(
            symbols: tf.Tensor, snr_db: tf.Tensor, error: tf.Tensor, *tensors: tf.Tensor
        ) -> Any:
            true, believed = forms[0].of(tensors[:size]), forms[1] and forms[1].of(tensors[size:])
            y, no, csi = self.link._frames_received(
                merge_batch(symbols), true, self.link.total_snr_db_to_no(snr_db), believed, error
            )
            told = [csi()] if isinstance(self._parts.estimator, PerfectCSI) else []
            return [split_batch(x, [self._users]) for x in (y, no, *told)]

        if (key := tuple(x.shape[1:] for x in given)) not in self._senders:
            self._senders[key] = self.step(send)
        symbols = symbols.reshape(len(given[0]), -1, symbols.shape[-1])
        snrs = np.full(len(symbols), snr_db, symbols.real.dtype)
        error = (known or channels).error
        received = self._senders[key](symbols, snrs, 0 * snrs if error is None else error, *given)
        return [x.reshape(-1, *x.shape[2:]) for x in received]

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        with inference(self.link):
            return np.asarray(self._parts.mapping.wrapped(tf.constant(x)))

    def squared_errors(self, symbols: np.ndarray, x_hat: np.ndarray) -> np.ndarray:
        with inference(self.link):
            errors = self._parts.mapping.squared_errors(tf.constant(symbols), tf.constant(x_hat))
        return np.asarray(errors) + np.finfo(x_hat.dtype).eps ** 2

    def _equalize(self, *inputs: tf.Tensor) -> Any:
        (x_hat, no_eff, extrinsic), (y, no, *csi) = map(merge_batch, inputs[:3]), inputs[3:]
        parts, loop = self._parts, self._parts.loop
        beliefs = Beliefs(x_hat, no_eff, extrinsic, no_eff[:, 0] < 0)
        with loop.once_from(beliefs) if loop else contextlib.nullcontext():
            equalized = parts.receiver(y, no, parts.estimator.for_batch(lambda: csi[0]))
        x_hat, no_eff = parts.mapping.checked(*equalized)
        llr = tf.cast(self.link.run_stage(self.link.demapper, x_hat, no_eff), no_eff.dtype)
        return [split_batch(x, [self.num_streams]) for x in (x_hat, no_eff, llr)]


class Format(NamedTuple):
    """All that one MCS needs. One ``sender`` serves every modulation, unless it must know it."""

    mcs_index: int
    code: TransportCode
    modem: Modem
    sender: Modem


class Formats:
    """Makes the link anew for an MCS when that is first used."""

    def __init__(self, link: Link, is_incremental: bool, width: int, is_short: bool) -> None:
        self.link, self._options = link, (is_incremental, width, is_short)
        self._made: dict[MCS | None, Format] = {}
        self._modems: dict[Hashable, Modem] = {}
        self._senders: dict[Hashable, Modem] = {}
        self._settings: Iterable[tuple[str, float]] = ()

    def start(self, settings: Iterable[tuple[str, float]]) -> None:
        self._settings = settings
        for modem in self._modems.values():
            apply_settings(modem.link, settings)
        for made in self._made.values():
            made.code.start()

    def __getitem__(self, mcs: MCS | None) -> Format:
        """``None`` stands for the link's own modulation and code rate."""
        if mcs not in self._made:
            # The link as given has had its say, and an MCS that cannot work is not kept for long.
            with borrowed_generators(), warnings.catch_warnings(action="ignore"):
                self._made[mcs] = self._make(mcs)
        return self._made[mcs]

    def _make(self, mcs: MCS | None) -> Format:
        is_incremental, width, is_short = self._options
        link: Any = self.link
        if mcs is not None:
            link = remade(link, mcs.num_bits_per_symbol, mcs.coderate, kept=_NUMEROLOGY)
        apply_settings(link, self._settings)
        pilots = getattr(link, "pilots", None), getattr(link, "interleave", None)
        bits = link.num_bits_per_symbol
        modem = self._modems.setdefault((pilots, bits), Modem(link, width, is_short))
        stages = (getattr(link, name, None) for name in ("grid_mapper", "precoder", "modulator"))
        needs_points = any(accepts(x, "points") for x in stages if x is not None)
        sender = self._senders.setdefault((pilots, bits * needs_points), modem)
        code = TransportCode(link, is_incremental, is_short)
        return Format(-1 if mcs is None else mcs.index, code, modem, sender)
