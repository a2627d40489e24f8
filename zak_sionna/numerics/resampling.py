"""Resampling, filtering and mixing a stream, a block at a time."""

import itertools
import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np
from scipy import signal

# The filter grows with the fraction's terms. The last limit leaves a ratio off by 5 ppm at most.
_LARGEST_TERMS, _CLOSE_ENOUGH = (1_000, 10_000, 100_000), 1e-6
_ZERO_CROSSINGS = 12


def resampled(blocks: Iterable[np.ndarray], ratio: float) -> Iterator[np.ndarray]:
    """SciPy's ``resample_poly`` of all the blocks together, for ``ratio`` outputs to an input."""
    exact = Fraction(min(ratio, 1 / ratio))
    for limit in _LARGEST_TERMS:
        if abs((fraction := exact.limit_denominator(limit)) / exact - 1) < _CLOSE_ENOUGH:
            break
    up, down = (fraction if ratio < 1 else 1 / fraction).as_integer_ratio()
    if up == down:
        yield from blocks
        return
    widest = max(up, down)
    taps = signal.firwin(2 * _ZERO_CROSSINGS * widest + 1, 1 / widest, window=("kaiser", 7.0))
    # A piece must begin on an input sample that is also an output sample.
    margin = down * -(-_ZERO_CROSSINGS * widest // (up * down))

    def piece(x: np.ndarray, size: int) -> np.ndarray:
        whole = signal.resample_poly(x, up, down, window=taps.astype("f"))
        return whole[margin * up // down : math.ceil((margin + size) * up / down)]

    kept = np.zeros(margin, np.complex64)
    for block in blocks:
        kept = np.concatenate([kept, block])
        if (size := (len(kept) - 2 * margin) // down * down) > 0:
            yield piece(kept[: size + 2 * margin], size)
            kept = kept[size:]
    if len(kept) > margin:
        yield piece(kept, len(kept) - margin)


def filtered(blocks: Iterable[np.ndarray], taps: np.ndarray) -> Iterator[np.ndarray]:
    """The convolution of all the blocks together with an odd number of centred taps."""
    kept = silence = np.zeros(len(taps) // 2, np.complex64)
    for block in itertools.chain(blocks, [silence]):
        kept = np.concatenate([kept, block])
        if len(kept) >= len(taps):
            yield signal.oaconvolve(kept, taps.astype("f"), "valid")
            kept = kept[len(kept) - len(taps) + 1 :]


def mixed(blocks: Iterable[np.ndarray], frequency: float) -> Iterator[np.ndarray]:
    """Moved up by ``frequency``, in cycles a sample."""
    tone, turns = np.zeros(0, np.complex64), 0.0
    for block in blocks:
        if len(tone) < len(block):
            tone = np.exp(2j * np.pi * frequency * np.arange(len(block))).astype(np.complex64)
        yield block * tone[: len(block)] * np.complex64(np.exp(2j * np.pi * turns))
        turns = (turns + frequency * len(block)) % 1
