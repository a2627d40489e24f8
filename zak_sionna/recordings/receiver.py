"""From a stream of samples to the bursts in it, and their frames' bits."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from zak_sionna.layers.synchronizer import search_margin
from zak_sionna.numerics.convolution import DELAY_TAIL
from zak_sionna.recordings.bursts import Bursts

_SAMPLES_AT_A_TIME = 2**18


class Found(NamedTuple):
    """``start`` is the preamble's sample in the stream, and ``samples`` begin at ``origin``."""

    start: float
    offset: float
    origin: int
    samples: np.ndarray


class Decoded(NamedTuple):
    """A burst, with ``time`` in seconds, and a row of the arrays for each of its frames."""

    time: float
    offset: float
    snr_db: float
    frames: np.ndarray
    bits: np.ndarray
    packets: np.ndarray
    is_valid: np.ndarray


class BurstReceiver:
    """It keeps its graphs from one stream to the next. XLA pays only for a long stream."""

    def __init__(self, bursts: Bursts, compiles: bool) -> None:
        self.bursts, layer = bursts, bursts.synchronizer

        def graph(function: Callable[..., Any], xla: bool = compiles) -> Callable[..., Any]:
            return tf.function(function, autograph=False, jit_compile=xla)

        self._search, self._decode = graph(layer, False), graph(bursts.decode)
        self._refine = graph(bursts.link.rx.refine)
        self._align = graph(lambda r, start, offset: layer.align(r, start, offset, bursts.span))

    def __call__(self, blocks: Iterable[np.ndarray]) -> Iterator[Decoded]:
        """``blocks`` are at the link's sampling frequency."""
        bursts, found = self.bursts, _find(blocks, self.bursts, self._search)
        group = max(_SAMPLES_AT_A_TIME // bursts.size, 1)
        while some := list(itertools.islice(found, group)):
            # A full group keeps the graphs' shapes.
            start, offset, origin, samples = map(
                np.array, zip(*(some * group)[:group], strict=True)
            )
            at = start - origin
            scale, no = bursts.levels(self._aligned(samples, at, offset))
            samples *= scale[:, None]
            at, offset = map(np.asarray, self._refine(*map(tf.constant, (samples, no, at, offset))))
            frames = bursts.frames_of(self._aligned(samples, at, offset))
            inputs = frames.reshape(-1, frames.shape[-1]), np.repeat(no, bursts.num_frames)
            bits = np.asarray(self._decode(*map(tf.constant, inputs)))
            outputs = bits, *bursts.framing.checked(bits)
            rows = (x.reshape(group, bursts.num_frames, -1) for x in outputs)
            for burst, shift, own_no, own, sent, packets, is_valid in zip(
                some, offset, no, frames, *rows, strict=False
            ):
                time, snr_db = burst.start / bursts.rate, bursts.snr_db(own_no)
                yield Decoded(time, shift, snr_db, own, sent, packets, is_valid[:, 0])

    def _aligned(self, samples: np.ndarray, start: np.ndarray, offset: np.ndarray) -> np.ndarray:
        first = start + self.bursts.first
        return np.asarray(self._align(*map(tf.constant, (samples, first, offset))))


def _find(blocks: Iterable[np.ndarray], bursts: Bursts, search: Any) -> Iterator[Found]:
    """Each window holds one whole preamble at most, and each preamble lies well inside one."""
    preamble, margin = len(bursts.synchronizer.preamble), search_margin(bursts.synchronizer)
    hop = max(bursts.size - 2 * margin - 2 * preamble, preamble // 2)
    window, count = hop + preamble + 2 * margin, max(_SAMPLES_AT_A_TIME // hop, 1)
    before, length = margin - bursts.first + DELAY_TAIL, bursts.span + 2 * DELAY_TAIL + 1
    needed = before + count * hop + window + length
    silence = np.zeros(before + margin, np.complex64)
    kept, origin, last = silence, -len(silence), -np.inf
    for block in itertools.chain(blocks, [np.zeros(needed, np.complex64)]):
        kept = np.concatenate([kept, block])
        while len(kept) >= needed:
            windows = np.lib.stride_tricks.sliding_window_view(kept[before:], window)[::hop][:count]
            for index, (start, offset, is_found) in enumerate(
                zip(*map(np.asarray, search(tf.constant(windows))), strict=True)
            ):
                # Half a preamble at a window's edge can pass, but the next window has all of it.
                is_inside = margin - 1 <= start < margin + hop + 1
                start += before + index * hop
                if is_found and is_inside and origin + start > last + preamble / 2:
                    last, at = origin + start, int(start) + bursts.first - DELAY_TAIL
                    yield Found(last, offset, origin + at, kept[at : at + length].copy())
            kept, origin = kept[count * hop :], origin + count * hop
