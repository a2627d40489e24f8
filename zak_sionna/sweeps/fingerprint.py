"""Digests of what a traced function computes, whatever its layers and tensors are named."""

import functools
import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import config

_CALLBACKS = ("PyFunc", "PyFuncStateless", "EagerPyFunc")
_SERIAL_NUMBERS = ("token", "shared_name")


class Fingerprint(NamedTuple):
    """Both are ``None`` for a function that cannot be traced.

    Attributes:
        graph: Its operations and constants. These hold every Python value that it has read.
        state: The values of its variables. ``None`` if it runs Python code or reads a dataset, of
            which a graph tells nothing.
    """

    graph: str | None = None
    state: str | None = None

    @classmethod
    def joined(cls, parts: Iterable["Fingerprint"]) -> "Fingerprint":
        return cls(*(None if None in x else _digest(x) for x in zip(*parts, strict=True)))

    @classmethod
    def of(cls, traced: Any) -> "Fingerprint":
        graph = traced.graph.as_graph_def()
        bodies = {function.signature.name: function for function in graph.library.function}

        @functools.cache
        def of_function(name: str) -> str:
            signature, body = bodies[name].signature, bodies[name]
            outputs = [body.ret[output.name] for output in signature.output_arg]
            return of_nodes([x.name for x in signature.input_arg], body.node_def, outputs)

        def of_nodes(inputs: list[str], nodes: Any, outputs: list[str]) -> str:
            place = {name: i for i, name in enumerate([*inputs, *(node.name for node in nodes)])}

            def source(tensor: str) -> tuple[int, str]:
                name, _, port = tensor.partition(":")
                return place[name.lstrip("^")], port

            parts: list[Any] = [*map(source, outputs)]
            for node in nodes:
                if node.op == "Const" and node.attr["dtype"].type == tf.string:  # an error message
                    continue
                parts.append(of_function(node.op) if node.op in bodies else node.op)
                parts.append([source(x) for x in node.input if not x.startswith("^")])
                parts += [(k, of_value(v)) for k, v in sorted(node.attr.items()) if _matters(k)]
            return _digest(parts)

        def of_value(value: Any) -> Any:
            if callees := [f.name for f in (value.func, *value.list.func) if f.name]:
                return [*map(of_function, callees)]
            return hashlib.sha256(value.SerializeToString(deterministic=True)).digest()

        inputs, outputs = ([x.name for x in group] for group in (traced.inputs, traced.outputs))
        constants = [x for x in traced.captured_inputs if x.dtype not in (tf.resource, tf.variant)]
        operations = of_nodes([], graph.node, [*inputs, *outputs])
        nodes = [*graph.node, *(node for body in bodies.values() for node in body.node_def)]
        is_opaque = not is_self_contained(traced) or any(n.op in _CALLBACKS for n in nodes)
        seeded = config.tf_rng.state.handle
        state = sorted(_of_array(v) for v in traced.variables if v.handle is not seeded)
        whole = _digest([operations, *map(_of_array, constants)])
        return cls(whole, None if is_opaque else _digest(state))


def is_self_contained(traced: Any) -> bool:
    """Whether it holds only constants and variables, and no dataset or lookup table."""
    handles = {id(variable.handle) for variable in traced.variables}
    others = [captured for captured in traced.captured_inputs if id(captured) not in handles]
    return all(captured.dtype not in (tf.resource, tf.variant) for captured in others)


def _matters(attribute: str) -> bool:
    return not attribute.startswith("_") and attribute not in _SERIAL_NUMBERS


def _of_array(tensor: Any) -> bytes:
    array = np.asarray(tensor.numpy())
    content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
    return hashlib.sha256(repr((array.dtype, array.shape)).encode() + content).digest()


def _digest(parts: Iterable[Any]) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
