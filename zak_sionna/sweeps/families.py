"""Counting the errors of links that differ in their code alone, with one program for the rest.

Without turbo iterations, one run serves every code. It sends random bits, and each code's words
are taken to have been scrambled into just those: the receiver's LLRs are flipped where they differ.
A turbo receiver holds its decoder, so it runs for each code, which an index selects.
"""

import functools
import weakref
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import tensorflow as tf
from sionna.phy.mapping import BinarySource

from zak_sionna.channel.paths import DDPaths
from zak_sionna.frames.base import as_noise
from zak_sionna.frames.codes.frame_code import FrameCode, SwitchedCode, information_bits
from zak_sionna.links.base import Link, send_coded
from zak_sionna.links.transmission import Transmission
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
        codes = [link.coded_modulation.code for link in links.values()]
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


def _sent(
    link: Link, size: int, snr_db: tf.Tensor, paths: Sequence[tf.Tensor], code: SwitchedCode | None
) -> Transmission:
    """As many random bits as a frame has coded ones, through ``code`` or as they are."""
    source = link.channel_source
    channel = source.admit(DDPaths(*paths), size) if paths else link.draw_channel(size)
    shape = [size * source.antennas.num_streams, link.coded_modulation.code.size]
    bits, no = BinarySource(link.precision)(shape), link.total_snr_db_to_no(snr_db)
    coded_bits = bits if code is None else code.encode(bits)
    return send_coded(link, bits, coded_bits, channel, as_noise(no, size, link.cdtype), code)


def _send(link: Link, batch_size: int, snr_db: tf.Tensor, *paths: tf.Tensor) -> tuple[Any, ...]:
    """Random bits and their LLRs, the symbol errors and the metrics."""
    with inference(link):
        sent = _sent(link, batch_size, snr_db, paths, None)
        return sent.bits, sent.llr, *measured(link, sent)


def _decode(link: Link, _: int, bits: tf.Tensor, llr: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """Any bits serve as a code's information bits, so it takes the first that were sent."""
    own, streams = bits[..., : link.num_information_bits], link.channel_source.antennas.stream_axis
    with inference(link):
        coded = split_batch(
            link.coded_modulation.code.encode(merge_batch(own, len(streams))), streams
        )
        return bit_errors(own, link.decode(tf.where(tf.equal(coded, bits), llr, -llr)))


def _send_coded(
    codes: Sequence[FrameCode],
    link: Link,
    batch_size: int,
    place: tf.Tensor,
    snr_db: tf.Tensor,
    *paths: tf.Tensor,
) -> Counts:
    code, streams = SwitchedCode(codes, place), link.channel_source.antennas.stream_axis
    with inference(link):
        sent = _sent(link, batch_size, snr_db, paths, code)
        count = tf.gather([own.num_information_bits for own in codes], place)
        bits = sent.bits * tf.cast(tf.range(codes[0].size) < count, sent.bits.dtype)
        bits_hat = split_batch(information_bits(code, merge_batch(sent.llr, len(streams))), streams)
        return Counts(*measured(link, sent), *bit_errors(bits, bits_hat))
