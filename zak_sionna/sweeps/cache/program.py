"""What is stored of a compiled function."""

import hashlib
import io
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf


class Program(NamedTuple):
    """Its code, and a run that it must repeat to the bit before it is trusted again."""

    name: bytes  # under which TensorFlow looks for the code
    code: bytes
    graph: bytes  # as TensorFlow's optimiser leaves it, which takes a second to redo
    results: bytes  # their digest
    inputs: list[np.ndarray]

    def pack(self) -> bytes:
        file = io.BytesIO()
        np.savez(file, *(np.frombuffer(part, np.uint8) for part in self[:4]), *self.inputs)
        return file.getvalue()

    @classmethod
    def unpack(cls, content: bytes) -> "Program":
        arrays = list(np.load(io.BytesIO(content)).values())
        name, code, graph, results = (array.tobytes() for array in arrays[:4])
        return cls(name, code, graph, results, arrays[4:])


def digest(results: Any) -> bytes:
    return hashlib.sha256(b"".join(x.tobytes() for x in tf.nest.flatten(results))).digest()
