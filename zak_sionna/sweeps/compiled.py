"""A compiled function whose memory is released with it.

TensorFlow keeps two things for the life of the process: each XLA program, some 60 MB for a link, in
a cache of the device, and each graph with a custom gradient, in its table of gradients. A session
has devices of its own, and takes their caches with it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow.python.framework.ops import _gradient_registry

from zak_sionna.sweeps.cache.session import Session

_CALLS = ("PartitionedCall", "StatefulPartitionedCall")


class Releasable:
    """A ``tf.function`` of a batch size and tensors, which is never differentiated."""

    def __init__(self, function: Callable[..., Any], jit_compile: bool = False) -> None:
        self._function = tf.function(function, jit_compile=jit_compile, autograph=False)
        self._jit_compile = jit_compile
        self._programs: dict[tuple[int, int], Callable[..., Any]] = {}

    def __call__(self, batch_size: int, *values: tf.Tensor) -> Any:
        if tf.config.functions_run_eagerly():
            return self._function(batch_size, *values)
        if (key := (batch_size, len(values))) not in self._programs:
            traced = self._function.get_concrete_function(batch_size, *values)
            for name in _custom_gradients(traced.graph.as_graph_def()):
                _gradient_registry._registry.pop(name, None)
            is_in_session = self._jit_compile and _is_portable(traced)
            self._programs[key] = (
                _InSession(traced, values) if is_in_session else partial(traced, batch_size)
            )
        return self._programs[key](*values)


class _InSession:
    """A traced function on copies of its variables, which follow the originals both ways."""

    def __init__(self, traced: Any, values: Sequence[tf.Tensor]) -> None:
        owners = {id(variable.handle): variable for variable in traced.variables}  # in any order
        self._variables = [owners[id(c)] for c in traced.captured_inputs if id(c) in owners]
        constants = {id(c): c.numpy() for c in traced.captured_inputs if c.dtype != tf.resource}
        with tf.Graph().as_default() as graph:
            given, starts = (
                [tf.compat.v1.placeholder(x.dtype, x.shape) for x in group]
                for group in (values, self._variables)
            )
            copies = [tf.Variable(start, trainable=False) for start in starts]
            inside = {id(v.handle): c.handle for v, c in zip(self._variables, copies, strict=True)}
            inside |= {key: tf.constant(array) for key, array in constants.items()}
            captured = [inside[id(outside)] for outside in traced.captured_inputs]
            with tf.control_dependencies([copy.initializer for copy in copies]):
                outputs = traced._call_flat(given, captured)
            with tf.control_dependencies(tf.nest.flatten(outputs)):
                ends = [copy.read_value() for copy in copies]
        self._feeds = [tensor.name for tensor in (*given, *starts)]
        self._fetches = tf.nest.map_structure(lambda tensor: tensor.name, (outputs, ends))
        self._session = Session(graph)

    def __call__(self, *values: tf.Tensor) -> Any:
        starts = [variable.numpy() for variable in self._variables]
        feed = dict(zip(self._feeds, (*map(np.asarray, values), *starts), strict=True))
        outputs, ends = self._session.run(self._fetches, feed)
        for variable, start, end in zip(self._variables, starts, ends, strict=True):
            if not np.array_equal(start, end):
                variable.assign(end)
        return tf.nest.map_structure(tf.constant, outputs)


def _is_portable(traced: Any) -> bool:
    """Whether it holds only constants and variables, and no dataset or lookup table."""
    handles = {id(variable.handle) for variable in traced.variables}
    others = [captured for captured in traced.captured_inputs if id(captured) not in handles]
    return all(captured.dtype not in (tf.resource, tf.variant) for captured in others)


def _custom_gradients(graph: Any) -> Iterator[str]:
    """Those of a ``GraphDef`` and its loops, but not of functions that others may call too."""
    bodies = {function.signature.name: function.node_def for function in graph.library.function}

    def within(nodes: Iterable[Any]) -> Iterator[str]:
        for node in nodes:
            for key, attribute in node.attr.items():
                if key == "_gradient_op_type" and attribute.s.startswith(b"CustomGradient"):
                    yield attribute.s.decode()
                elif attribute.func.name and node.op not in _CALLS:
                    yield from within(bodies[attribute.func.name])

    return within(graph.node)
