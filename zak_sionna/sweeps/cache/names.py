"""Taking the serial numbers out of a graph.

TensorFlow numbers functions, gradients and captured tensors from one counter of the process, and
finds a program again only under the same names. Nodes keep theirs, by which XLA orders them.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import tensorflow as tf


def without_serial_numbers(graph: Any) -> Any:
    """A copy of a ``GraphDef`` that does not tell how much its process had traced before."""
    plain = tf.compat.v1.GraphDef(node=graph.node, versions=graph.versions)
    functions = {function.signature.name: function for function in graph.library.function}
    names: dict[str, str] = {}
    serials: dict[str, str] = {}

    def rename_within(nodes: Iterable[Any]) -> None:
        for node in nodes:
            node.attr.pop("_gradient_op_type", None)
            if node.op in functions:
                node.op = renamed(node.op)
            for callee in _callees(node):
                callee.name = renamed(callee.name)

    def renamed(name: str) -> str:
        if name not in names:
            names[name] = f"{name.rstrip('0123456789')}{len(names)}"
            function = plain.library.function.add()
            function.CopyFrom(functions[name])
            function.signature.name = names[name]
            _rename_arguments(function, serials)
            rename_within(function.node_def)
        return names[name]

    rename_within(plain.node)
    return plain


def _callees(node: Any) -> Iterator[Any]:
    for _, attribute in sorted(node.attr.items()):
        yield from (callee for callee in (attribute.func, *attribute.list.func) if callee.name)


def _rename_arguments(function: Any, serials: dict[str, str]) -> None:
    """Number their long numbers anew, with leading zeros so as to meet no other name."""

    def renumbered(name: str) -> str:
        return re.sub(r"\d{3,}", lambda old: serials.setdefault(old[0], f"{len(serials):06}"), name)

    inputs = {arg.name: renumbered(arg.name) for arg in function.signature.input_arg}
    inputs |= {f"^{old}": f"^{new}" for old, new in inputs.items()}
    for argument in (*function.signature.input_arg, *function.signature.output_arg):
        argument.name = renumbered(argument.name)
    for attributes in function.arg_attr.values():
        attributes.attr.pop("_user_specified_name", None)
    for node in function.node_def:
        node.input[:] = [inputs.get(name, name) for name in node.input]
    returned = {renumbered(key): inputs.get(name, name) for key, name in function.ret.items()}
    function.ret.clear()
    function.ret.update(returned)
