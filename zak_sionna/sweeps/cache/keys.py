"""Naming a program alike in every process, and apart from all that would be compiled otherwise.

TensorFlow numbers functions, gradients and captured tensors from one counter of the process, and
finds a program again only under the same names. Nodes keep theirs, by which XLA orders them.
"""

import hashlib
import os
import platform
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import tensorflow as tf

from zak_sionna._cache_switch import users_flags

_CPU_INFO = Path("/proc/cpuinfo")
_X86_FIELDS = ("vendor_id", "cpu family", "model", "model name", "flags")
_ARM_FIELDS = ("CPU implementer", "CPU architecture", "CPU variant", "CPU part", "Features")
_SETTINGS = ("TF_ENABLE_ONEDNN_OPTS", "TF_NUM_INTRAOP_THREADS", "TF_DETERMINISTIC_OPS", "NPROC")


def key_of(graph: Any, config: Any) -> str:
    """A digest of a ``GraphDef``, its session's ``ConfigProto``, the compiler and the processor."""
    messages = [message.SerializeToString(deterministic=True) for message in (graph, config)]
    return hashlib.sha256(repr(_compiler()).encode() + b"".join(messages)).hexdigest()


def _compiler() -> list[Any]:
    build = [tf.__version__, tf.version.GIT_VERSION, sorted(tf.sysconfig.get_build_info().items())]
    flags = [users_flags("TF_XLA_FLAGS"), users_flags("XLA_FLAGS"), *map(os.getenv, _SETTINGS)]
    # XLA splits its loops by the number of threads.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return [build, flags, cores, platform.system(), platform.machine(), _processor()]


def _processor() -> list[str]:
    """Its model and instruction sets or, where the system does not list those, this very host."""
    lines = _CPU_INFO.read_text("latin-1").splitlines() if os.access(_CPU_INFO, os.R_OK) else []
    fields = {line for line in lines if line.split(":")[0].strip() in _X86_FIELDS + _ARM_FIELDS}
    if any(line.startswith(("flags", "Features")) for line in fields):
        return sorted(fields)
    return [platform.node(), platform.processor()]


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
