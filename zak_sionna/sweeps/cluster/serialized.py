"""A link, or any callable, as bytes from which a worker makes an exact copy.

Classes and functions of ``__main__`` travel by value. Objects travel with their present state and
not as a config, which may leave out an argument or a later change without a word.
"""

import functools
import io
import linecache
import marshal
import pickle
import random
import types
from typing import Any

import cloudpickle
import keras
import numpy as np
import tensorflow as tf
from sionna.phy import config

from zak_sionna.layers.internals import function_options, is_tracked_container

_GENERATORS = (np.random.BitGenerator, np.random.RandomState, random.Random, tf.random.Generator)
_FIT_RECORDS = ("history", "train_function", "test_function", "predict_function")


def serialize(name: str, link: Any) -> bytes:
    """``link`` for :class:`Copy`, or an error if it cannot leave this process."""
    file = io.BytesIO()
    packer = _Packer(file)
    try:
        packer.dump(link)
        packer.dump((list(packer.generators), dict(packer.sources)))
    except Exception as error:
        raise TypeError(
            f"links[{name!r}] cannot be sent to the workers ({_first_line(error)}). It holds "
            "something that lives in this process alone, such as a CIRDataset, an open file or a "
            "traced graph: leave that out, or sweep without scheduler."
        ) from error
    return file.getvalue()


class Copy:
    """A link on a worker. It draws from the worker's own ``config``."""

    def __init__(self, name: str, serialized: bytes) -> None:
        self._name = name
        unpacker = _Unpacker(io.BytesIO(serialized))
        try:
            self.link = unpacker.load()
        except (ImportError, AttributeError) as error:
            raise ImportError(
                f"A worker cannot load links[{name!r}] ({error}): install that module on every "
                "worker, or define what the link needs in the script that sweeps."
            ) from error
        self._generators, sources = unpacker.load()
        self._states = list(map(_state, self._generators))
        for file, lines in sources.items():  # AutoGraph reads them, and the disk may be another
            linecache.cache[file] = (sum(map(len, lines)), None, lines, file)

    def check_draws(self) -> None:
        """Each worker has the same copy of a private generator, and would count the same frames."""
        for generator, state in zip(self._generators, self._states, strict=True):
            if _state(generator) != state:
                raise ValueError(
                    f"links[{self._name!r}] draws from a generator of its own "
                    f"({type(generator).__name__}), so every worker would repeat the same draws: "
                    "use tf_rng, np_rng or py_rng of sionna.phy.config."
                )


def _shared() -> list[Any]:
    """What each process has for itself. A copy of ``config`` would overwrite the worker's."""
    tensorflow, numpy = config.tf_rng, config.np_rng
    generators = [tensorflow, tensorflow.state, numpy, numpy.bit_generator, config.py_rng]
    return [config, *generators, tf.distribute.get_strategy()]


class _Packer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._shared = {id(item): place for place, item in enumerate(_shared())}
        self.generators: list[Any] = []
        self.sources: dict[str, list[str]] = {}

    def persistent_id(self, item: Any) -> int | None:
        return self._shared.get(id(item))

    def reducer_override(self, item: Any) -> Any:
        kind = type(item)
        if isinstance(item, _GENERATORS):
            self.generators.append(item)
        elif kind is types.FunctionType and item.__module__ == "__main__":
            file = item.__code__.co_filename
            self.sources[file] = linecache.getlines(file)
        elif kind is types.CodeType:  # cloudpickle would leave out the name of its file
            return marshal.loads, (marshal.dumps(item),)
        elif isinstance(item, tf.types.experimental.PolymorphicFunction):
            # Its traces belong to this process.
            return functools.partial(tf.function, **function_options(item)), (item.python_function,)
        elif kind.__reduce__ is keras.Layer.__reduce__:  # which would go through the config
            return _blank, (kind,), _without_past(item), None, None, _fill
        elif is_tracked_container(item):
            plain = next(base for base in kind.__mro__ if base.__module__ != kind.__module__)
            return _as_plain(plain, item)
        return super().reducer_override(item)


class _Unpacker(pickle.Unpickler):
    def persistent_load(self, place: int) -> Any:
        return _shared()[place]


def _without_past(item: Any) -> dict[str, Any]:
    """The state of a Keras object, less the graphs that it has been part of."""
    state = dict(vars(item))
    if isinstance(item, keras.Operation):
        state |= {"_inbound_nodes": [], "_outbound_nodes": []}
    if isinstance(item, keras.Model):
        state |= dict.fromkeys(_FIT_RECORDS)
    return state


def _as_plain(plain: Any, items: Any) -> tuple[Any, ...]:
    """Keras's containers cannot be filled before their owner is whole."""
    if isinstance(items, set):
        return plain, (list(items),)
    if isinstance(items, list):
        return plain, (), None, iter(items)
    return plain, (), None, None, iter(items.items())


def _blank(kind: type) -> Any:
    return object.__new__(kind)


def _fill(item: Any, state: dict[str, Any]) -> None:
    vars(item).update(state)


def _state(generator: Any) -> bytes:
    is_tensorflow = isinstance(generator, tf.random.Generator)
    return generator.state.numpy().tobytes() if is_tensorflow else pickle.dumps(generator)


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]
