"""Changing the sampling rate of a stream."""

import itertools
from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np
from scipy import signal

_FINEST = 100_000  # which leaves the ratio off by at most 5 ppm
_ZERO_CROSSINGS = 12


def resampled(blocks: Iterable[np.ndarray], ratio: float) -> Iterator[np.ndarray]:
    """SciPy's ``resample_poly`` of all the blocks together, for ``ratio`` outputs to an input."""
    fraction = Fraction(min(ratio, 1 / ratio)).limit_denominator(_FINEST)
    up, down = (fraction if ratio < 1 else 1 / fraction).as_integer_ratio()
    if up == down:
        yield from blocks
        return
    widest = max(up, down)
    taps = signal.firwin(2 * _ZERO_CROSSINGS * widest + 1, 1 / widest, window=("kaiser", 7.0))
    # A piece must begin on an input sample that is also an output sample.
    margin = down * -(-_ZERO_CROSSINGS * widest // (up * down))
    kept = np.zeros(margin, np.complex64)
    for block in itertools.chain(blocks, [np.zeros(margin + down, np.complex64)]):
        kept = np.concatenate([kept, block])
        if (size := (len(kept) - 2 * margin) // down * down) > 0:
            whole = signal.resample_poly(
                kept[: size + 2 * margin], up, down, window=taps.astype("f")
            )
            yield whole[margin * up // down : (margin + size) * up // down]
            kept = kept[size:]
