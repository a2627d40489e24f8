"""The part of a link that calls its stages."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import tensorflow as tf

from zak_sionna.arguments.casting import numbers_as_tensors
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.links.modes import call_scope


def accepts(stage: Any, keyword: str) -> bool:
    """Whether ``stage`` has a use for this keyword in a call."""
    if isinstance(stage, SionnaLayer) and keyword == "points":
        return hasattr(stage.block, "constellation")
    return keyword in inspect.signature(stage.call).parameters


class _ReachedError(Exception):
    """Leaves a link at the last stage that is to be recorded."""


class StageRunner:
    """Gives each stage what its ``call`` asks for by name.

    Attributes:
        given: The names of the stages that the user gave.
        on_offer: For each keyword that a stage may name, a function that gives its value.
    """

    def __init__(self, given: Mapping[str, Any], dtype: tf.DType) -> None:
        self.given = frozenset(name for name, stage in given.items() if stage is not None)
        self.on_offer: dict[str, Callable[[], tf.Tensor]] = {}
        self._dtype = dtype
        self._outputs: dict[int, Any] | None = None
        self._last: Any = None

    def __call__(self, stage: Any, *inputs: Any, **optional: Any) -> Any:
        """``optional`` adds to what is on offer, for this call alone."""
        named = {name: value() for name, value in self.on_offer.items() if accepts(stage, name)}
        named |= {name: value for name, value in optional.items() if accepts(stage, name)}
        with call_scope(stage):
            output = stage(*numbers_as_tensors(inputs, self._dtype), **named)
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
