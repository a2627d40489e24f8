"""Training and inference mode, which Keras hands from layer to layer in its call context."""

import contextlib
import copy
from collections.abc import Iterator

import keras
from keras.src.backend.common import global_state
from keras.src.layers.layer import CallContext

_CONTEXT = "current_call_ctx"


@contextlib.contextmanager
def call_scope(layer: keras.layers.Layer | None, training: bool | None = None) -> Iterator[None]:
    """As inside a call of ``layer``, in this mode or else the caller's.

    Keras keeps the last mode that any layer was given, so one ``training=False`` inside a stage
    would hold for all later stages. Here it ends with the scope.
    """
    outer = global_state.get_global_attribute(_CONTEXT)
    if outer is None and layer is not None:
        layer._clear_losses()
    inner = CallContext(entry_layer=None) if outer is None else copy.copy(outer)
    if training is not None:
        inner.training = training
    global_state.set_global_attribute(_CONTEXT, inner)
    try:
        yield
    finally:
        global_state.set_global_attribute(_CONTEXT, outer)


@contextlib.contextmanager
def probing() -> Iterator[None]:
    """For a link's extra calls of a stage: they infer, change no weight and add no loss."""
    with call_scope(None, training=False), keras.StatelessScope():
        yield


def is_training() -> bool:
    return bool(getattr(global_state.get_global_attribute(_CONTEXT), "training", False))
