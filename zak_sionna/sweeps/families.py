"""Counting the errors of links that differ in their code alone, with one program for the rest.

Without turbo iterations, one run serves every code. It sends random bits, and each code's words
are taken to have been scrambled into just those: the receiver's LLRs are flipped where they differ.
A turbo receiver holds its decoder, so it runs for each code, which an index selects.
"""

import contextlib
import functools
import weakref
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import tensorflow as tf

from zak_sionna.links.base import Link
from zak_sionna.links.codes.blocks import Segmentation
from zak_sionna.links.codes.frame_code import FrameCode, NoCode, SwitchedCode
from zak_sionna.links.parts import parts_of
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.sweeps.counter import Counts, Program, bit_errors, inference, measured
from zak_sionna.sweeps.mcs import LinkAtEachMCS


class Family:
    """Maps a batch size, a total SNR and any given paths to the :class:`Counts` of some MCSs.

    Attributes:
        link: The one that runs for all, and whose settings count.
    """

    def __init__(self, links: dict[int, Link], shares_runs: bool) -> None:
        self.link, self._indices = next(iter(links.values())), list(links)
        self._decoders = {
            index: Program(functools.partial(_decode, link), link)
            for index, link in links.items()
            if shares_runs
        }
        codes = [parts_of(link).code for link in links.values()]
        run = _send if shares_runs else functools.partial(_send_coded, codes)
        self._program = Program(functools.partial(run, self.link), self.link)

    def __call__(
        self, indices: Sequence[Any], batch_size: int, *inputs: tf.Tensor, is_short: bool
    ) -> list[Counts]:
        if not self._decoders:
            (place,) = (tf.constant(self._indices.index(index)) for index in indices)
            return [self._program(batch_size, place, *inputs, is_short=is_short)]
        bits, llr, *shared = self._program(batch_size, *inputs, is_short=is_short)

        def decode(index: int) -> Counts:
            return Counts(*shared, *self._decoders[index](batch_size, bits, llr, is_short=is_short))

        # One decoder keeps only one core busy. Tracing, on a first call, is not safe in threads.
        for index in indices:
            self._decoders[index].fingerprint(batch_size, bits, llr, is_short=is_short)
        with ThreadPoolExecutor() as threads:
            return list(threads.map(decode, indices))

    def fingerprint(self, batch_size: int, snr_db: tf.Tensor, is_short: bool) -> Any:
        inputs = [snr_db] if self._decoders else [tf.constant(0), snr_db]
        return self._program.fingerprint(batch_size, *inputs, is_short=is_short)


_families: weakref.WeakKeyDictionary[LinkAtEachMCS, dict[Any, Family]] = weakref.WeakKeyDictionary()


def family_of(swept: LinkAtEachMCS, mcs: Any) -> Family:
    known, members = _families.setdefault(swept, {}), swept.families[mcs]
    if members not in known:
        known[members] = Family({i: swept.links[i] for i in members}, swept.shares_runs)
    return known[members]


def _send(link: Link, batch_size: int, snr_db: tf.Tensor, *paths: tf.Tensor) -> tuple[Any, ...]:
    """Random bits and their LLRs, the symbol errors and the metrics."""
    code = NoCode(Segmentation.of(link.num_data_symbols, link.num_bits_per_symbol, None))
    with inference(link, paths), _coded_by(link, code):
        sent = link.send(batch_size, link.total_snr_db_to_no(snr_db))
        return sent.bits, sent.llr, *measured(link, sent)


def _decode(link: Link, _: int, bits: tf.Tensor, llr: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """Any bits serve as a code's information bits, so it takes the first that were sent."""
    parts, streams = parts_of(link), parts_of(link).antennas.stream_axis
    with inference(link):
        code = SwitchedCode([parts.code], bits.shape[-1], 0)
        coded = split_batch(code.encode(merge_batch(bits, len(streams))), streams)
        bits_hat = link.decode(tf.where(tf.equal(coded, bits), llr, -llr))
        return bit_errors(bits[..., : link.num_information_bits], bits_hat)


def _send_coded(
    codes: Sequence[FrameCode],
    link: Link,
    batch_size: int,
    place: tf.Tensor,
    snr_db: tf.Tensor,
    *paths: tf.Tensor,
) -> Counts:
    size = link.num_data_symbols * link.num_bits_per_symbol
    with inference(link, paths), _coded_by(link, SwitchedCode(codes, size, place)):
        sent = link.send(batch_size, link.total_snr_db_to_no(snr_db))
        count = tf.gather([code.num_information_bits for code in codes], place)
        bits = sent.bits * tf.cast(tf.range(size) < count, sent.bits.dtype)
        return Counts(*measured(link, sent), *bit_errors(bits, link.decode(sent.llr)))


@contextlib.contextmanager
def _coded_by(link: Link, code: FrameCode) -> Iterator[None]:
    parts = parts_of(link)
    own, parts.code = parts.code, code
    try:
        yield
    finally:
        parts.code = own
