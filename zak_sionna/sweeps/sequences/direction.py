"""One direction of a link over many sequences side by side: scheduling, HARQ and feedback."""

import collections
import operator
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import config

from zak_sionna.frames.turbo import Beliefs, Equalized, turbo_loop
from zak_sionna.sweeps.mcs import MCS
from zak_sionna.sweeps.sequences.adaptation import Adaptation, report_of
from zak_sionna.sweeps.sequences.modem import Channels, CompiledLink, Format, Formats
from zak_sionna.sweeps.sequences.transport import TransportCode

_REHEARSED_BITS = 4


@dataclass
class Block:
    """A transport block under way, with a row for each stream.

    The transmitter holds ``bits`` and ``words``, and the receiver ``soft``. The rest tells of the
    latest transmission.
    """

    format: Format
    bits: np.ndarray
    words: np.ndarray
    soft: Any
    num_sent: int = 0
    symbols: Any = None
    received: Any = None
    beliefs: Any = None
    llr: Any = None
    combined: Any = None
    ack: bool = False
    wrong_bits: int = 0


class Outcome(NamedTuple):
    """Of one frame, for each receiver. A block is over once it is acknowledged or given up."""

    mcs: np.ndarray
    transmission: np.ndarray
    acknowledged: np.ndarray
    is_over: np.ndarray
    wrong_bits: np.ndarray
    delivered_bits: np.ndarray
    sinr_db: np.ndarray
    mse_over_no_eff: np.ndarray


class Direction:
    """Feedback takes ``delay`` frames, so as many stop-and-wait processes take turns.

    Attributes:
        blocks: Those of the latest frame, one for each receiver.
    """

    def __init__(
        self,
        formats: Formats,
        adaptation: Adaptation | None,
        mcs: MCS | None,
        snr_db: float,
        max_transmissions: int,
        delay: int,
    ) -> None:
        self._formats, self._mcs, self._snr_db = formats, mcs, snr_db
        self._adaptation, self._most, self._delay = adaptation, max_transmissions, delay
        antennas = formats.link.channel_source.antennas
        self._users = antennas.num_streams // antennas.at_receiver.num_streams
        self._under_way: collections.deque[tuple[list[Block], Any]] = collections.deque()
        self.blocks: list[Block] = []

    def __call__(self, channels: Channels, known: Channels | None) -> Outcome:
        """Send a frame. ``known`` is the CSIT, and may be ``channels`` itself."""
        self.blocks = blocks = self._schedule(len(channels.arrays[0]) * self._users, known)
        self._send(blocks, channels, None if known is channels else known)
        for modem, group in grouped(blocks, lambda block: block.format.modem):
            self._receive(modem, group)
        outcome = self._outcome(blocks)
        reports = _reports(blocks) if self._adaptation and known is None else []
        feedback = np.array(reports), outcome.mcs, outcome.transmission == 1, outcome.acknowledged
        self._under_way.append((blocks, feedback))
        return outcome

    def _schedule(self, count: int, known: Channels | None) -> list[Block]:
        waiting: list[Any] = [None] * count
        adaptation, choices = self._adaptation, [self._mcs] * count
        if len(self._under_way) == self._delay:
            earlier, feedback = self._under_way.popleft()
            waiting = [None if self._is_over(block) else block for block in earlier]
            if adaptation is not None:
                adaptation.hear(*feedback)
        if adaptation is not None:
            foreseen = None if known is None else self._rehearse(adaptation.offer, known)
            choices = [*adaptation.select(foreseen)]
        return [old or self._new(self._formats[x]) for old, x in zip(waiting, choices, strict=True)]

    def _new(self, chosen: Format) -> Block:
        bits, words = chosen.code.draw(chosen.modem.num_streams)
        real = chosen.modem.link.rdtype.as_numpy_dtype
        return Block(chosen, bits, words, np.zeros(words.shape, real))

    def _is_over(self, block: Block) -> bool:
        return block.ack or block.num_sent == self._most

    def _rehearse(self, offer: list[MCS], known: Channels) -> np.ndarray:
        """The reports that the transmitter foresees, by simulating a frame on its CSIT."""
        usual = next((x for x in offer if x.num_bits_per_symbol == _REHEARSED_BITS), offer[0])
        _, _, modem, sender = self._formats[usual]
        link, size = modem.link, modem.link.coded_modulation.code.size
        shape = len(known.arrays[0]) * self._users, modem.num_streams, size
        symbols = modem.symbols(config.np_rng.integers(2, size=shape, dtype=bool))
        received = sender.send(symbols, self._snr_db, known)
        prior = tf.zeros([shape[0] * shape[1], size], link.rdtype)
        nothing = Beliefs.before(prior, symbols.shape[2], link.rx.detector.num_atoms)
        x_hat, no_eff, *_ = modem.equalize(*_by_block(nothing[:4], shape[0]), *received)
        if link.rx.receiver is not None:
            return np.array([*map(report_of, no_eff)])
        # The luck of this frame's pilot says nothing of the next one's.
        wrong = modem.wrapped(x_hat - symbols)
        bias = np.mean(wrong * symbols.conj(), -1) / np.mean(np.abs(symbols) ** 2, -1)
        errors = np.abs((symbols + wrong) / (1 + bias[..., None]) - symbols) ** 2
        return np.array([*map(report_of, no_eff * np.mean(errors / no_eff, -1, keepdims=True))])

    def _send(self, blocks: list[Block], channels: Channels, known: Channels | None) -> None:
        for modem, group in grouped(blocks, lambda block: block.format.modem):
            bits = _by_code(group, TransportCode.frames, "words")
            for block, symbols in zip(group, modem.symbols(bits), strict=True):
                block.symbols = symbols
        users = self._users
        if not self._formats.link.tx.precodes:
            known = None
        for sender, rows in grouped(
            range(len(blocks) // users), lambda row: blocks[row * users].format.sender
        ):
            group = [blocks[row * users + user] for row in rows for user in range(users)]
            symbols, own = np.array([block.symbols for block in group]), np.array(rows)
            received = sender.send(symbols, self._snr_db, channels.at(own), known and known.at(own))
            for block, *parts in zip(group, *received, strict=True):
                block.received = parts

    def _receive(self, modem: CompiledLink, blocks: list[Block]) -> None:
        """The turbo iterations start from the soft buffer, and end once the CRC is met."""
        link, count = modem.link, len(blocks)

        def equalize(so_far: Beliefs, _: None) -> Equalized:
            for block, *beliefs in zip(blocks, *_by_block(so_far[:4], count), strict=True):
                block.beliefs = beliefs
            undecided = [block for block in blocks if not block.ack]
            for block, *parts in zip(
                undecided, *modem.equalize(*inputs_of(undecided)), strict=True
            ):
                *block.beliefs[:2], block.beliefs[3], block.llr = parts
            return Equalized(_rows(blocks, 0), _rows(blocks, 1), None, _rows(blocks, 3))

        def feedback(*_: object) -> tuple[tf.Tensor, tf.Tensor]:
            _decode([block for block in blocks if not block.ack])
            return _rows(blocks, 2), tf.repeat([block.ack for block in blocks], modem.num_streams)

        prior = _by_code(blocks, TransportCode.prior, "soft")
        sizes = link.num_data_symbols, link.rx.detector.num_atoms
        start = Beliefs.before(tf.constant(np.concatenate(prior)), *sizes)
        turbo_loop(equalize, feedback, start, link.rx.num_iter, modem.num_streams)
        feedback()
        for block in blocks:
            block.soft, block.num_sent = block.combined, block.num_sent + 1

    def _outcome(self, blocks: list[Block]) -> Outcome:
        quality: dict[int, Any] = {}
        for modem, group in grouped(blocks, lambda block: block.format.modem):
            parts = zip(*((x.symbols, *x.beliefs[:2]) for x in group), strict=True)
            symbols, x_hat, no_eff = map(np.array, parts)
            has_symbols = modem.link.rx.receiver is None
            errors = modem.squared_errors(symbols, x_hat) if has_symbols else no_eff
            means = -10 * np.log10(errors.mean(-1)).mean(-1), np.mean(errors / no_eff, (1, 2))
            quality |= dict(zip(map(id, group), zip(*means, strict=True), strict=True))
        rows = []
        for x in blocks:
            # A CRC may be met by wrong bits. The transmitter goes on, and the block is lost.
            delivered = (x.ack and not x.wrong_bits) * len(x.bits) * x.format.code.num_payload_bits
            state = x.num_sent, x.ack, self._is_over(x), x.wrong_bits, delivered
            rows.append((x.format.mcs_index, *state, *quality[id(x)]))
        return Outcome(*map(np.array, zip(*rows, strict=True)))


def _decode(blocks: list[Block]) -> None:
    """Their beliefs get the decoder's extrinsic LLRs."""
    groups = dict(
        grouped(blocks, lambda x: (x.format.code, x.format.code.needs_whole_buffer(x.num_sent)))
    )
    jobs = [code.decoding(*_joined(x, "llr", "soft")) for (code, _), x in groups.items()]
    with ThreadPoolExecutor() as threads:  # one decoder keeps only one core busy
        results = list(threads.map(operator.call, jobs))
    for group, decoded in zip(groups.values(), results, strict=True):
        for x, bits, ack, *soft in zip(group, *_by_block(decoded, len(group)), strict=True):
            x.beliefs[2], x.combined = soft
            x.ack, x.wrong_bits = bool(ack.all()), int(np.sum(bits != x.bits))


def _joined(blocks: list[Block], *names: str) -> list[np.ndarray]:
    """The rows of these attributes, and for each row the transmissions that it has had."""
    rows = [np.concatenate([getattr(block, name) for block in blocks]) for name in names]
    return [*rows, np.repeat([block.num_sent for block in blocks], len(blocks[0].bits))]


def _by_code(blocks: list[Block], method: Callable[..., np.ndarray], name: str) -> np.ndarray:
    """A method of each block's ``TransportCode``, on its attribute ``name``."""
    found: dict[int, np.ndarray] = {}
    for code, group in grouped(blocks, lambda block: block.format.code):
        (rows,) = _by_block([method(code, *_joined(group, name))], len(group))
        found |= zip(map(id, group), rows, strict=True)
    return np.array([found[id(block)] for block in blocks])


def _by_block(rows: Sequence[Any], count: int) -> list[np.ndarray]:
    return [np.reshape(x, (count, -1, *x.shape[1:])) for x in rows]


def _rows(blocks: list[Block], place: int) -> tf.Tensor:
    return tf.constant(np.concatenate([block.beliefs[place] for block in blocks]))


def _reports(blocks: list[Block]) -> list[np.ndarray]:
    """A turbo receiver equalizes a decoded frame once more.

    Where it has stopped, its SINR is the higher the more iterations the MCS needed, and reporting
    that would raise the MCS further.
    """
    no_eff = {id(x): x.beliefs[1] for x in blocks}
    decoded = [x for x in blocks if x.ack and x.format.modem.link.rx.num_iter > 1]
    for modem, group in grouped(decoded, lambda x: x.format.modem):
        no_eff |= zip(map(id, group), modem.equalize(*inputs_of(group))[1], strict=True)
    return [report_of(no_eff[id(x)]) for x in blocks]


def inputs_of(blocks: list[Block]) -> list[np.ndarray]:
    """Their beliefs, and what was received of them."""
    return [np.array(x) for x in zip(*([*x.beliefs, *x.received] for x in blocks), strict=True)]


def grouped(items: Sequence[Any], key: Callable[[Any], Any]) -> Iterator[tuple[Any, list[Any]]]:
    groups = collections.defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    yield from groups.items()
