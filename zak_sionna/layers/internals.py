"""All that we take from the private interfaces of Keras and TensorFlow.

They offer none of it in public, which is why ``pyproject.toml`` caps their versions. What only
saves time or memory is imported where it is used, so that a sweep runs without it.
"""

import contextlib
import copy
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import keras
import tensorflow as tf
from keras.src.backend.common import global_state
from keras.src.layers.layer import CallContext
from keras.src.saving.serialization_lib import ObjectSharingScope
from tensorflow.python.autograph.core.ag_ctx import ControlStatusCtx, Status
from tensorflow.python.eager.context import FunctionCallOptions, context

_CONTEXT, _DEFERRED_BUILDS = "current_call_ctx", "serialization_deferred_build_state"


def layers_within(layer: keras.layers.Layer) -> list[keras.layers.Layer]:
    """``layer`` and all that it holds, at any depth."""
    return layer._flatten_layers()


def foreign_layers(layer: keras.layers.Layer) -> list[keras.layers.Layer]:
    """The layers in ``layer``, itself included, whose class is not one of ours."""
    return [x for x in layers_within(layer) if not type(x).__module__.startswith("zak_sionna.")]


def own_weights(layer: keras.layers.Layer) -> tuple[list[Any], list[Any]]:
    """The trainable and the other weights of the layer itself, without those of its sublayers."""
    return layer._trainable_variables, layer._non_trainable_variables


def is_tracked_container(item: Any) -> bool:
    """Whether it is Keras's stand-in for a list, dict or set that was assigned to a layer."""
    is_tracked = type(item).__module__ == "keras.src.utils.tracking"
    return is_tracked and isinstance(item, list | dict | set)


def clear_losses(layer: keras.layers.Layer) -> None:
    layer._clear_losses()


def keras_seed_state() -> list[Any]:
    """The variable that Keras's own random functions draw from, once it exists."""
    generator = global_state.get_global_attribute("global_seed_generator")
    return [] if generator is None else [generator.state]


def shared_config(layer: keras.layers.Layer) -> dict[str, Any]:
    """Its config, in which a layer that two stages share stays one."""
    with ObjectSharingScope():
        return layer.get_config()


def serialized_layer(layer: keras.layers.Layer) -> dict[str, Any]:
    """Keras marks a shared layer only at its second use, when it has copied our first config."""
    config = keras.saving.serialize_keras_object(layer)
    is_saving = global_state.get_global_attribute("shared_objects/id_to_config_map") is not None
    return config | {"shared_object_id": id(layer)} if is_saving else config


def built_layer(config: dict[str, Any]) -> keras.layers.Layer:
    """Newer Keras would build it only after its holder is made, whose constructor may call it."""
    deferred = global_state.get_global_attribute(_DEFERRED_BUILDS)
    global_state.set_global_attribute(_DEFERRED_BUILDS, None)
    try:
        return keras.saving.deserialize_keras_object(config)
    finally:
        global_state.set_global_attribute(_DEFERRED_BUILDS, deferred)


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
    """For a link's extra calls of a stage: inference mode, with no weight update and no loss."""
    with call_scope(None, training=False), keras.StatelessScope():
        yield


def is_training() -> bool:
    return bool(getattr(global_state.get_global_attribute(_CONTEXT), "training", False))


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


def function_options(function: Any) -> dict[str, Any]:
    """The arguments with which a ``tf.function`` was made."""
    names = "autograph", "jit_compile", "reduce_retracing"
    options = {name: getattr(function, f"_{name}") for name in names}
    return options | {"input_signature": function.input_signature}


def call_with_captures(
    traced: Any, inputs: list[tf.Tensor], captures: list[tf.Tensor], settings: Any
) -> Any:
    """Grappler follows the ``ConfigProto`` that a call carries, and not that of its session."""
    kept = context().function_call_options
    context().function_call_options = FunctionCallOptions(kept.executor_type, settings)
    try:
        return traced._call_flat(inputs, captures)
    finally:
        context().function_call_options = kept


def forget_gradients(names: Iterable[str]) -> None:
    """TensorFlow's table of custom gradients would keep their graphs alive."""
    with contextlib.suppress(ImportError, AttributeError):
        from tensorflow.python.framework.ops import _gradient_registry

        for name in names:
            _gradient_registry._registry.pop(name, None)


def session_config() -> Any:
    """A copy of the ``ConfigProto`` that TensorFlow's own functions run with."""
    return copy.deepcopy(context().config)
