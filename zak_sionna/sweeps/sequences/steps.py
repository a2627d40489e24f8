"""A compiled function of any number of frames."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.links.base import Link
from zak_sionna.sweeps.counter import Program, inference


class Step:
    """Its inputs and outputs are arrays with a row for each frame.

    Frames are sorted by their MCS, so their number changes from call to call. A program has one
    shape, and so it runs on ``width`` rows at a time.
    """

    def __init__(
        self, function: Callable[..., Any], link: Link, width: int, is_short: bool
    ) -> None:
        def run(_: int, *inputs: tf.Tensor) -> Any:
            with inference(link):
                return function(*inputs)

        self._program, self._width, self._is_short = Program(run, link), width, is_short

    def trace(self, *arrays: np.ndarray) -> None:
        inputs = (tf.zeros([self._width, *x.shape[1:]], x.dtype) for x in arrays)
        self._program.fingerprint(self._width, *inputs, is_short=self._is_short)

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        count, width, outputs = len(arrays[0]), self._width, []
        for first in range(0, count, width):
            rows = np.minimum(np.arange(first, first + width), count - 1)
            inputs = (tf.constant(x[rows]) for x in arrays)
            outputs.append(self._program(width, *inputs, is_short=self._is_short))
        return [np.concatenate(parts)[:count] for parts in zip(*outputs, strict=True)]
