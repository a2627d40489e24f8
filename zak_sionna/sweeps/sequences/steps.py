"""A compiled function of any number of frames."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.links.base import Link
from zak_sionna.sweeps.counter import Program, inference


class Step:
    """Its inputs and outputs are arrays with a row for each frame.

    Frames are sorted by their MCS, so their number changes from call to call. A program has one
    shape, and so it runs on ``width`` rows at a time. Without a width it is a plain graph for any
    number, which must be traced first.
    """

    def __init__(
        self, function: Callable[..., Any], link: Link, width: int | None, is_short: bool
    ) -> None:
        def run(_: int, *inputs: tf.Tensor) -> Any:
            with inference(link):
                return function(*inputs)

        self._run, self._width, self._is_short = run, width, is_short
        self._program = Program(run, link)

    def trace(self, *arrays: np.ndarray) -> None:
        if self._width is None:
            specs = (tf.TensorSpec([None, *x.shape[1:]], x.dtype) for x in arrays)
            graph = tf.function(functools.partial(self._run, 0), autograph=False)
            self._graph = graph.get_concrete_function(*specs)
        else:
            inputs = (tf.zeros([self._width, *x.shape[1:]], x.dtype) for x in arrays)
            self._program.fingerprint(self._width, *inputs, is_short=self._is_short)

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        count, width, outputs = len(arrays[0]), self._width, []
        if width is None:
            return [np.asarray(x) for x in self._graph(*map(tf.constant, arrays))]
        for first in range(0, count, width):
            rows = np.minimum(np.arange(first, first + width), count - 1)
            inputs = (tf.constant(x[rows]) for x in arrays)
            outputs.append(self._program(width, *inputs, is_short=self._is_short))
        return [np.concatenate(parts)[:count] for parts in zip(*outputs, strict=True)]
