"""A link at each MCS, cut into compiled steps: to the receiver's antennas, and on to the LLRs."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from zak_sionna.frames.stages import accepts
from zak_sionna.frames.turbo import Beliefs, Equalized
from zak_sionna.links.frame_link import FrameLink, frames_received
from zak_sionna.links.origin import origin_of
from zak_sionna.links.replacing import replaced
from zak_sionna.links.storage import apply_settings
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.randomness import borrowed_generators
from zak_sionna.sweeps.counter import inference
from zak_sionna.sweeps.mcs import MCS
from zak_sionna.sweeps.sequences.adaptation import equivalent_noise
from zak_sionna.sweeps.sequences.steps import Step
from zak_sionna.sweeps.sequences.transport import TransportCode

_NUMEROLOGY = ("subcarrier_spacing", "pilot_spacing")


def numerology(link: FrameLink) -> list[Any]:
    """The choices that all frames of a sequence share, whatever their MCS."""
    return [origin_of(link).choices.get(name) for name in _NUMEROLOGY]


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


class CompiledLink:
    """Serves each MCS with one modulation and one set of pilots.

    A *receiver* is a user of a downlink, and otherwise a whole frame with all its streams. Symbols
    and LLRs are ``[receivers, streams, n]``.
    """

    def __init__(self, link: FrameLink, width: int, is_short: bool) -> None:
        self.link, self._sizes, antennas = link, (width, is_short), link.frame_config.antennas
        self.num_streams = antennas.at_receiver.num_streams
        self._users = antennas.num_streams // self.num_streams
        self._senders: dict[Hashable, Step] = {}
        self._iterate = self.step(self._llrs)

    def step(self, function: Callable[..., Any]) -> Step:
        return Step(function, self.link, *self._sizes)

    def symbols(self, bits: np.ndarray) -> np.ndarray:
        rows = tf.cast(bits.reshape(-1, bits.shape[-1]), self.link.rdtype)
        with inference(self.link):
            return np.reshape(self.link.coded_modulation.map(rows)[0], (*bits.shape[:-1], -1))

    def send(
        self, symbols: np.ndarray, snr_db: float, channels: Channels, known: Channels | None = None
    ) -> list[np.ndarray]:
        """For each receiver: the frame, its noise variance, and the true CSI if it is told that."""
        size, given = len(channels.arrays), [*channels.arrays, *(known.arrays if known else ())]
        forms = channels._replace(arrays=()), known and known._replace(arrays=())

        def send(
            symbols: tf.Tensor, snr_db: tf.Tensor, error: tf.Tensor, *tensors: tf.Tensor
        ) -> Any:
            link, true = self.link, forms[0].of(tensors[:size])
            csit = forms[1] and (forms[1].of(tensors[size:]), error)
            no, settings = link.total_snr_db_to_no(snr_db), link.stage_settings()
            received = frames_received(link, merge_batch(symbols), true, no, settings, csit)
            return [split_batch(x, [self._users]) for x in received[:3] if x is not None]

        if (key := tuple(x.shape[1:] for x in given)) not in self._senders:
            self._senders[key] = self.step(send)
        symbols = symbols.reshape(len(given[0]), -1, symbols.shape[-1])
        snrs = np.full(len(symbols), snr_db, symbols.real.dtype)
        error = (known or channels).error
        received = self._senders[key](symbols, snrs, 0 * snrs if error is None else error, *given)
        return [x.reshape(-1, *x.shape[2:]) for x in received]

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        with inference(self.link):
            return np.asarray(self.link.coded_modulation.wrapped(tf.constant(x)))

    def squared_errors(self, symbols: np.ndarray, x_hat: np.ndarray) -> np.ndarray:
        with inference(self.link):
            errors = self.link.coded_modulation.squared_errors(
                tf.constant(symbols), tf.constant(x_hat)
            )
        return np.asarray(errors) + np.finfo(x_hat.dtype).eps ** 2

    def equalize(self, *arrays: np.ndarray) -> list[np.ndarray]:
        """From beliefs and what :meth:`send` gave, to ``x_hat``, ``no_eff``, ``learned``, LLRs.

        A ``receiver`` stage gives no symbols, and its ``no_eff`` is the noise that suits its LLRs.
        """
        *symbols, llr = self._iterate(*arrays)
        if not all(np.isfinite(x).all() for x in (*symbols, llr)):
            raise FloatingPointError(
                f"The link {self.link.name} gave NaN: call it at these settings without a "
                "sequence, and without compiling it."
            )
        if not symbols:
            noise = equivalent_noise(llr, self.link.num_bits_per_symbol)
            symbols = [0 * arrays[0], 0 * arrays[1] + noise[..., None].astype(llr.dtype), arrays[3]]
        return [*symbols, llr]

    def iteration(self, *inputs: tf.Tensor) -> Equalized:
        beliefs, (y, no, *csi) = [*map(merge_batch, inputs[:4])], inputs[4:]
        equalize = self.link.rx.iteration(
            y, no, csi[0] if csi else None, self.link.stage_settings()
        )
        return equalize(Beliefs._make([*beliefs, beliefs[1][:, 0] < 0]), None)

    def _llrs(self, *inputs: tf.Tensor) -> list[tf.Tensor]:
        rx, settings = self.link.rx, self.link.stage_settings()
        if rx.receiver is not None:
            y, no = inputs[4:]
            return [split_batch(rx.detect(y, no, None, settings).llr, [self.num_streams])]
        found = self.iteration(*inputs)
        learned = merge_batch(inputs[3]) if found.learned is None else found.learned
        llr = tf.cast(rx.demap(found, settings), self.link.rdtype)
        return [split_batch(x, [self.num_streams]) for x in (*found[:2], learned, llr)]


class Format(NamedTuple):
    """All that one MCS needs. One ``sender`` serves every modulation, unless it must know it."""

    mcs_index: int
    code: TransportCode
    modem: CompiledLink
    sender: CompiledLink


class Formats:
    """Makes the link anew for an MCS when that is first used."""

    def __init__(self, link: FrameLink, is_incremental: bool, width: int, is_short: bool) -> None:
        self.link, self._options = link, (is_incremental, width, is_short)
        self._made: dict[MCS | None, Format] = {}
        self._modems: dict[Hashable, CompiledLink] = {}
        self._senders: dict[Hashable, CompiledLink] = {}
        self._settings: Iterable[tuple[str, float]] = ()

    def start(self, settings: Iterable[tuple[str, float]]) -> None:
        self._settings = settings
        for link in self.link, *(modem.link for modem in self._modems.values()):
            apply_settings(link, settings)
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
        link = self.link
        if mcs is not None:
            link = replaced(link, (mcs.num_bits_per_symbol, mcs.coderate), kept=_NUMEROLOGY)
        apply_settings(link, self._settings)
        frame, bits = (
            (link.frame_config.pilots, repr(link.frame_config.waveform)),  # it may hold an array
            link.num_bits_per_symbol,
        )
        modem = self._modems.setdefault((frame, bits), CompiledLink(link, width, is_short))
        stages = link.tx.grid_mapper, link.tx.precoder, link.tx.modulator
        needs_points = any(accepts(x, "points") for x in stages if x is not None)
        sender = self._senders.setdefault((frame, bits * needs_points), modem)
        code = TransportCode(link, is_incremental, is_short)
        return Format(-1 if mcs is None else mcs.index, code, modem, sender)
