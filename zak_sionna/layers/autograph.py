"""AutoGraph for code that is not ours, which may branch or loop on a tensor."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf
from tensorflow.python.autograph.core.ag_ctx import ControlStatusCtx, Status

from zak_sionna.layers.base import layers_within


def with_autograph(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, converted in any graph, even below an entry point that turns AutoGraph off."""

    @functools.wraps(function, updated=())
    def converted(*args: Any, **kwargs: Any) -> Any:
        if tf.executing_eagerly():
            return function(*args, **kwargs)
        enabled = ControlStatusCtx(Status.ENABLED)
        return tf.__internal__.autograph.tf_convert(function, enabled)(*args, **kwargs)

    return tf.autograph.experimental.do_not_convert(converted)


def convert_calls(model: keras.layers.Layer) -> None:
    """Convert the user's layers in ``model`` one by one: AutoGraph stops at Keras's own code."""
    for layer in layers_within(model)[1:]:
        is_users = not type(layer).__module__.startswith(("keras.", "zak_sionna."))
        if is_users and inspect.ismethod(layer.call):
            vars(layer)["call"] = with_autograph(layer.call)
