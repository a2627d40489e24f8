"""The adapter between a link and its stages, which may be any Keras layers."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import keras
import tensorflow as tf

from zak_sionna.arguments.casting import numbers_as_tensors
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.interfaces import LINK_STATE
from zak_sionna.layers.internals import call_scope


def accepts(stage: Any, keyword: str) -> bool:
    """Whether ``stage`` has a use for this keyword in a call."""
    if isinstance(stage, SionnaLayer) and keyword == "points":
        return hasattr(stage.block, "constellation")
    return keyword in inspect.signature(stage.call).parameters


def _as_arguments(stage: Any, inputs: list[Any]) -> list[Any]:
    """A functional or sequential model would take a second argument for ``training``."""
    if isinstance(stage, keras.Sequential):
        return inputs[:1]
    if isinstance(stage, keras.Function):
        return inputs[:1] if len(stage.inputs) == 1 else [inputs[: len(stage.inputs)]]
    return inputs


class _ReachedError(Exception):
    """Leaves a link at the last stage that is to be recorded."""


class StageRunner:
    """Gives each stage those of the optional inputs of ``layers/interfaces.py`` that it names.

    Attributes:
        given: The names of the stages that the user gave.
        state: For each name of ``LINK_STATE`` that the link has, a function that gives its value.
    """

    def __init__(self, given: Mapping[str, Any], dtype: tf.DType) -> None:
        self.given = frozenset(name for name, stage in given.items() if stage is not None)
        self.state: dict[str, Callable[[], tf.Tensor]] = {}
        self._dtype = dtype
        self._outputs: dict[int, Any] | None = None
        self._last: Any = None

    def __call__(self, stage: Any, *inputs: Any, **optional: Any) -> Any:
        wanted = (name for name in LINK_STATE if name in self.state and accepts(stage, name))
        named = {name: self.state[name]() for name in wanted}
        named |= {name: value for name, value in optional.items() if accepts(stage, name)}
        tensors = numbers_as_tensors(inputs, self._dtype)
        with call_scope(stage):
            output = stage(*_as_arguments(stage, tensors), **named)
        if self._outputs is not None:
            self._outputs.setdefault(id(stage), output)
            if stage is self._last:
                raise _ReachedError
        return output

    @contextlib.contextmanager
    def recording(self, until: Any = None) -> Iterator[dict[int, Any]]:
        """Keep each stage's first output by its ``id``. The block ends after stage ``until``."""
        self._outputs, self._last = {}, until
        try:
            with contextlib.suppress(_ReachedError):
                yield self._outputs
        finally:
            self._outputs = None
