"""Naming a program alike in every process, and apart from all that would be compiled otherwise."""

import hashlib
import os
import platform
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
