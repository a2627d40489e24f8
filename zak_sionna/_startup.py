"""What ``import zak_sionna`` does before anything heavy is loaded, and loading that."""

import contextlib
import gc
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import sionna
import wrapt


def require_sionna_1() -> None:
    """Refuse Sionna 2, whose blocks would fail later with unrelated messages."""
    if sionna.__version__.split(".")[0] != "1":
        raise ImportError(
            f"zak_sionna needs Sionna 1.x, which runs on TensorFlow, but found Sionna "
            f'{sionna.__version__} (Sionna 2 is PyTorch). Run: pip install "sionna>=1.2.2,<2"'
        )


def require_tensorflow_backend() -> None:
    """On another backend of Keras, our layers would fail later with unrelated messages."""
    if (backend := _keras_backend()) != "tensorflow":
        raise ImportError(
            f"zak_sionna needs Keras's TensorFlow backend, but {backend!r} is selected. Set the "
            "environment variable KERAS_BACKEND=tensorflow before Keras and zak_sionna are "
            'imported, or "backend": "tensorflow" in ~/.keras/keras.json.'
        )


def _keras_backend() -> str:
    """By Keras's own rules, since importing it to ask would load the backend."""
    if hasattr(keras := sys.modules.get("keras"), "backend"):
        return str(keras.backend.backend())  # type: ignore[union-attr]
    stored, folder = "tensorflow", os.environ.get("KERAS_HOME", "~/.keras")
    with contextlib.suppress(OSError, ValueError):
        settings = Path(os.path.expanduser(folder), "keras.json").read_bytes()
        stored = json.loads(settings).get("backend", stored)
    return os.environ.get("KERAS_BACKEND") or stored


def share_the_gpu() -> None:
    """Else the first process to use a GPU takes all its memory, and leaves the workers none."""
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")


@dataclass
class _DeferredClass:
    """Stands in Keras's registry for a class until its module is imported."""

    name: str
    resolve: Callable[[str], Any]

    def from_config(self, config: dict[str, Any]) -> Any:
        return self.resolve(self.name).from_config(config)


def register_with_keras(names: Iterable[str], resolve: Callable[[str], Any]) -> None:
    """Let ``keras.saving.load_model`` find our classes, whenever Keras is imported.

    The classes cannot be imported from the hook: it may run in the middle of importing Sionna.
    """

    def register(keras: Any) -> None:
        registry = keras.saving.get_custom_objects()
        for name in names:
            registry.setdefault(f"zak_sionna>{name}", _DeferredClass(name, resolve))

    wrapt.register_post_import_hook(register, "keras")


def load_tensorflow(is_quiet: bool = False) -> None:
    """Import it out of the garbage collector's sight, which would search it again and again."""
    if "tensorflow" in sys.modules:
        return
    gc.disable()
    try:
        if is_quiet or "TF_CPP_MIN_LOG_LEVEL" not in os.environ:  # else the user has chosen
            _start_quietly()
        import sionna.phy  # noqa: F401
    finally:
        gc.freeze()
        gc.enable()


def _start_quietly() -> None:
    """Hide TensorFlow's start-up messages, which its C++ core writes past Python."""
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    with tempfile.TemporaryFile() as sink:
        kept = os.dup(2)
        os.dup2(sink.fileno(), 2)
        try:
            import tensorflow as tf

            tf.get_logger().setLevel("ERROR")
            tf.function(lambda x: x + 1, jit_compile=True, autograph=False)(tf.zeros([]))
        finally:
            os.dup2(kept, 2)
            os.close(kept)
