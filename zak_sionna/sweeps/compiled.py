"""A compiled function whose memory is released with it.

TensorFlow keeps two things for the life of the process: each XLA program, some 60 MB for a link, in
a cache of the device, and each graph with a custom gradient, in its table of gradients. A session
has devices of its own, and takes their caches with it.
"""

import contextlib
import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.layers.internals import call_with_captures, forget_gradients, session_config
from zak_sionna.numerics.randomness import borrowed_generators
from zak_sionna.sweeps.fingerprint import Fingerprint, is_self_contained

_CALLS = ("PartitionedCall", "StatefulPartitionedCall")
_Key = tuple[int, int]  # the batch size and the number of tensors


class Releasable:
    """A ``tf.function`` of a batch size and tensors, which is never differentiated."""

    def __init__(self, function: Callable[..., Any], jit_compile: bool = False) -> None:
        self._function, self._jit_compile = function, jit_compile
        self._traces: dict[_Key, tuple[Fingerprint, Callable[..., Any]]] = {}
        self._compiled: dict[_Key, tuple[str | None, _InSession]] = {}

    def __call__(self, batch_size: int, *values: tf.Tensor) -> Any:
        if tf.config.functions_run_eagerly():
            return self._function(batch_size, *values)
        return self._trace(batch_size, *values)[1](*values)

    def fingerprint(self, batch_size: int, *values: tf.Tensor) -> Fingerprint:
        return self._trace(batch_size, *values)[0]

    def forget_traces(self) -> None:
        """Read the Python values anew. XLA compiles again only if the graph has changed."""
        self._traces.clear()

    def _trace(self, batch_size: int, *values: tf.Tensor) -> tuple[Fingerprint, Callable[..., Any]]:
        if (key := (batch_size, len(values))) not in self._traces:
            function = partial(self._function, batch_size)
            traceable = tf.function(function, jit_compile=self._jit_compile, autograph=False)
            with borrowed_generators(), _without_garbage_collection():
                traced = traceable.get_concrete_function(*values)
            forget_gradients(_custom_gradients(traced.graph.as_graph_def()))
            fingerprint, program = Fingerprint.of(traced), traced
            # Python code in a plain graph would see the variables, and not the session's copies.
            if is_self_contained(traced) and (self._jit_compile or fingerprint.state):
                if key not in self._compiled or self._compiled[key][0] != fingerprint.graph:
                    session = _InSession(traced, values, self._jit_compile)
                    self._compiled[key] = fingerprint.graph, session
                program = partial(self._compiled[key][1], _variables(traced))
            self._traces[key] = fingerprint, program
        return self._traces[key]


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Tracing makes millions of objects, and each collection would search all of TensorFlow."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class _InSession:
    """A traced function on copies of its variables, which follow the originals both ways."""

    def __init__(self, traced: Any, values: Sequence[tf.Tensor], is_compiled: bool) -> None:
        variables = _variables(traced)
        constants = {id(c): c.numpy() for c in traced.captured_inputs if c.dtype != tf.resource}
        # Grappler would take longer than a short sweep, and does not make a plain graph faster.
        settings = session_config()
        settings.graph_options.rewrite_options.disable_meta_optimizer |= not is_compiled
        with tf.Graph().as_default() as graph:
            given, starts = (
                [tf.compat.v1.placeholder(x.dtype, x.shape) for x in group]
                for group in (values, variables)
            )
            copies = [tf.Variable(start, trainable=False) for start in starts]
            inside = {id(v.handle): c.handle for v, c in zip(variables, copies, strict=True)}
            inside |= {key: tf.constant(array) for key, array in constants.items()}
            captured = [inside[id(outside)] for outside in traced.captured_inputs]
            with tf.control_dependencies([copy.initializer for copy in copies]):
                outputs = call_with_captures(traced, given, captured, settings)
            with tf.control_dependencies(tf.nest.flatten(outputs)):
                ends = [copy.read_value() for copy in copies]
        self._feeds = [*given, *starts]
        self._fetches = outputs, ends
        self._session = tf.compat.v1.Session(graph=graph, config=settings)

    def __call__(self, variables: Sequence[tf.Variable], *values: tf.Tensor) -> Any:
        starts = [variable.numpy() for variable in variables]
        feed = dict(zip(self._feeds, (*map(np.asarray, values), *starts), strict=True))
        outputs, ends = self._session.run(self._fetches, feed)
        for variable, start, end in zip(variables, starts, ends, strict=True):
            if not np.array_equal(start, end):
                variable.assign(end)
        return tf.nest.map_structure(tf.constant, outputs)


def _variables(traced: Any) -> list[tf.Variable]:
    """In the order of its inputs, which ``traced.variables`` does not keep."""
    owners = {id(variable.handle): variable for variable in traced.variables}
    return [owners[id(captured)] for captured in traced.captured_inputs if id(captured) in owners]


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
