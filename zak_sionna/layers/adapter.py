"""Sionna's blocks as Keras layers."""

import functools
import importlib
import inspect
from collections.abc import Iterator
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import Block, ofdm
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Constellation, Demapper, Mapper

from zak_sionna.arguments.casting import as_tensor, numbers_as_tensors
from zak_sionna.layers.base import Layer
from zak_sionna.layers.internals import with_autograph
from zak_sionna.layers.serialization import DETAILS, decode, encode, serializable
from zak_sionna.numerics.randomness import borrowed_generators

# The links' own blocks, which trace faster without AutoGraph.
_NEED_NO_AUTOGRAPH = (
    *(Mapper, Demapper, LDPC5GEncoder, LDPC5GDecoder),
    *(ofdm.ResourceGridMapper, ofdm.OFDMModulator, ofdm.OFDMDemodulator),
    *(ofdm.LSChannelEstimator, ofdm.LMMSEEqualizer),
)


@serializable
class SionnaLayer(Layer):
    """Keras adapter for a Sionna block: it takes ``keras.Input``, trains, saves and loads.

    It is given the block's class and arguments rather than a finished block, so that loading
    builds exactly the same one. Where an argument is another block, give its ``SionnaLayer``.

    Args:
        block_type: A block class from ``sionna.phy``, such as ``Mapper``.
        *args: Its arguments.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        name: The layer's name.
        trainable: Whether the block's variables are trained.
        **kwargs: Its keyword arguments.

    Attributes:
        block: The Sionna block.

    Inputs:
        first, second, third, fourth: Those of the block, by position.
        points: Optional, for a block with a constellation: the output of a
            :class:`TrainableConstellation`, which replaces it.

    Example:
        >>> from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
        >>> import keras
        >>> encoder = zs.SionnaLayer(LDPC5GEncoder, 323, 646)
        >>> decoder = zs.SionnaLayer(LDPC5GDecoder, encoder, hard_out=False)
        >>> decoder(encoder(keras.Input((323,)))).shape
        (None, 323)
    """

    _DERIVED = ("block",)
    _is_in_a_config = False
    """If false, the parent layer's constructor rebuilds it, and its arguments are not stored."""

    def __init__(
        self,
        block_type: type,
        /,
        *args: Any,
        precision: str | None = None,
        name: str | None = None,
        trainable: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, name=name, trainable=trainable)
        bound = _bind(_check_block_type(block_type), args, kwargs)
        arguments = {k: v.block if isinstance(v, SionnaLayer) else v for k, v in bound.items()}
        self._make_block = functools.partial(block_type, **arguments, precision=self.precision)
        self.block: Any = self._make_block()
        for owner, attribute, variable in _variables(self.block, set()):
            self._adopt(owner, attribute, variable)
        self.built = True

    def _adopt(self, owner: Any, attribute: str, variable: tf.Variable) -> None:
        if variable.dtype.is_complex:
            raise TypeError(
                f"{type(owner).__name__} holds a complex variable, of which Keras would train only "
                "the real part. For a constellation, use TrainableConstellation and points=."
            )
        weight = self.add_weight(
            shape=variable.shape, initializer="zeros", dtype=variable.dtype.name
        )
        weight.assign(variable)
        setattr(owner, attribute, weight.value)

    def call(
        self,
        first: Any,
        second: Any = None,
        third: Any = None,
        fourth: Any = None,
        points: Any = None,
    ) -> Any:
        # Keras would refuse a Python number beside tensors in one *args.
        inputs = [first, second, third, fourth]
        while inputs[-1] is None:
            inputs.pop()
        block = self.block if points is None else self._block_with(points)
        run = block if type(block) in _NEED_NO_AUTOGRAPH else with_autograph(block.__call__)
        return run(*numbers_as_tensors(inputs, self.rdtype))

    def _block_with(self, points: Any) -> Block:
        if not hasattr(self.block, "constellation"):
            raise TypeError(f"{type(self.block).__name__} has no constellation: leave out points.")
        num_bits = self.block.constellation.num_bits_per_symbol
        points = tf.ensure_shape(as_tensor("points", points, self.cdtype), [2**num_bits])
        custom = Constellation("custom", num_bits, points=points, precision=self.precision)
        return self._make_block(constellation=custom)

    def get_config(self) -> dict[str, Any]:
        given = self._arguments.arguments
        block_type = given["block_type"]
        arguments = _bind(block_type, given["args"], given["kwargs"])
        arrays = {
            name: np.asarray(value).dtype.name
            for name, value in arguments.items()
            if isinstance(value, np.ndarray) or tf.is_tensor(value)
        }
        config = self._stored({}) | {
            "block_type": [block_type.__module__, block_type.__name__],
            "arguments": {
                name: _encoded(block_type, name, value) for name, value in arguments.items()
            },
            **({DETAILS: arrays} if arrays else {}),
        }
        self._is_in_a_config = True
        return config

    def save_assets(self, dir_path: str) -> None:
        """Only ``model.save`` calls this: make sure now, and not on loading, that it will load."""
        if not self._is_in_a_config:
            return
        try:
            with borrowed_generators():
                self.from_config(self.get_config())
        except Exception as error:
            raise TypeError(
                f"SionnaLayer({type(self.block).__name__}, ...) could not be loaded again, so it "
                f"is not saved: store the weights alone with save_weights. {error}"
            ) from error

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        settings = dict(config)
        stored, arrays = settings.pop("arguments"), settings.pop(DETAILS, {})
        settings = cls._restored(settings)
        block_type = _block_type(*settings.pop("block_type"))
        arguments = {key: decode(value, settings["precision"]) for key, value in stored.items()}
        arguments |= {key: np.array(arguments[key], dtype) for key, dtype in arrays.items()}
        return cls(block_type, **arguments, **settings)


def _encoded(block_type: type, name: str, value: Any) -> Any:
    try:
        return encode(value)
    except TypeError:
        kind = type(value).__name__
        remedy = f"give it as SionnaLayer({kind}, ...), or " if isinstance(value, Block) else ""
        raise TypeError(
            f"{block_type.__name__}'s argument {name}, a {kind}, cannot be stored: {remedy}store "
            "the weights alone with save_weights."
        ) from None


def _block_type(module: str, name: str) -> type:
    """A stored model must not be able to import, and so run, a module outside Sionna."""
    if module.startswith("sionna.phy."):
        return getattr(importlib.import_module(module), name)
    if (handed_in := keras.saving.get_registered_object(f"{module}.{name}")) is None:
        raise ValueError(f"block_type={module}.{name} is not in sionna.phy, so it is refused.")
    return handed_in


def block_arguments(layer: SionnaLayer) -> dict[str, Any]:
    """Those that were given for the layer's block, by name."""
    return layer._make_block.keywords  # noqa: SLF001


def new_block(layer: SionnaLayer, **changes: Any) -> Any:
    """Another block like the layer's, with these arguments changed."""
    return layer._make_block(**changes)  # noqa: SLF001


def _check_block_type(block_type: Any) -> type:
    if isinstance(block_type, Block):
        name = type(block_type).__name__
        raise TypeError(
            f"block_type is a finished {name}: give its class and then its arguments, as in "
            f"SionnaLayer({name}, ...)."
        )
    if not (isinstance(block_type, type) and issubclass(block_type, Block)):
        raise TypeError(
            f"block_type={block_type!r} is not a Sionna block: give one such as Mapper."
        )
    return block_type


def _bind(block_type: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """The block's arguments by name. Sionna itself would swallow a misspelt keyword."""
    parameters = inspect.signature(block_type).parameters.values()
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    try:
        return dict(inspect.Signature(named).bind(*args, **kwargs).arguments)
    except TypeError as error:
        known = ", ".join(p.name for p in named)
        raise TypeError(f"{block_type.__name__}: {error}. It takes {known}.") from None


def _variables(owner: Any, seen: set[int]) -> Iterator[tuple[Any, str, tf.Variable]]:
    """The trainable variables of a Sionna object and of those inside it, with their holders."""
    if id(owner) in seen:
        return
    seen.add(id(owner))
    if isinstance(owner, list | tuple):
        for item in owner:
            yield from _variables(item, seen)
    elif isinstance(owner, Block) or type(owner).__module__.startswith("sionna."):
        for attribute, value in list(vars(owner).items()):
            if isinstance(value, tf.Variable) and value.trainable:
                yield owner, attribute, value
            else:
                yield from _variables(value, seen)
