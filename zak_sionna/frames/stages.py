"""The adapter between a pipeline and its stages, which may be any Keras layers."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import keras
import tensorflow as tf
from sionna.phy import Block
from sionna.phy.mapping import Constellation

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import numbers_as_tensors
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.internals import call_scope, layers_within

T = TypeVar("T")
Stages = dict[str, keras.Layer]
Defaults = Mapping[str, Callable[[], keras.Layer]]
"""For each stage's name, a function that makes the stage if none was given."""
Settings = Mapping[str, tf.Tensor]
"""The current values of the settings that ``layers/interfaces.py`` lists, by name."""


class StageError(ValueError):
    """A stage does not fit its frame. A link's trial batch reports it."""


def check_layer(name: str, stage: object) -> keras.Layer:
    if isinstance(stage, keras.Layer):
        return stage
    remedy = "give a keras.layers.Layer"
    if isinstance(stage, Constellation):
        remedy = "give mapper=SionnaLayer(Mapper, constellation=...) in its place"
    elif isinstance(stage, Block):
        remedy = f"give SionnaLayer({type(stage).__name__}, ...) with the block's arguments"
    raise TypeError(f"{name}={stage!r} is not a Keras layer: {remedy}.")


def given_stages(keywords: Mapping[str, object], names: Iterable[str]) -> Stages:
    found = checks.given(**{name: keywords.get(name) for name in names})
    return {name: check_layer(name, stage) for name, stage in found.items()}


def with_defaults(keywords: Mapping[str, object], defaults: Defaults) -> Stages:
    given = given_stages(keywords, defaults)
    return {name: given[name] if name in given else make() for name, make in defaults.items()}


def within(kind: type[T], *stages: keras.Layer | None) -> list[T]:
    """The layers of this kind among the stages, also inside a user's own layer."""
    layers = (x for stage in stages if stage is not None for x in layers_within(stage))
    return [*{id(x): x for x in layers if isinstance(x, kind)}.values()]


def accepts(stage: keras.Layer, keyword: str) -> bool:
    """Whether ``stage`` has a use for this keyword in a call."""
    if isinstance(stage, SionnaLayer) and keyword == "points":
        return hasattr(stage.block, "constellation")
    return keyword in inspect.signature(stage.call).parameters


@dataclass(frozen=True)
class StageRunner:
    """Calls a stage with those settings and optional inputs that its ``call`` names."""

    stages: Stages
    dtype: tf.DType
    settings: Settings = field(default_factory=dict)

    def at(self, settings: Settings) -> Self:
        return replace(self, settings=settings)

    def __call__(self, stage: str | keras.Layer, *inputs: object, **optional: object) -> Any:
        layer = self.stages[stage] if isinstance(stage, str) else stage
        named = {k: v for k, v in {**self.settings, **optional}.items() if accepts(layer, k)}
        arguments = numbers_as_tensors(inputs, self.dtype.real_dtype)
        # A functional or sequential model would take a second argument for ``training``.
        if isinstance(layer, keras.Sequential | keras.Function):
            count = 1 if isinstance(layer, keras.Sequential) else len(layer.inputs)
            arguments = [arguments[0] if count == 1 else arguments[:count]]
        with call_scope(layer):
            return layer(*arguments, **named)
