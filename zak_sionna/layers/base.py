"""What all layers and links share: precision, fixed settings, Sionna-style calls, and saving."""

import inspect
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import config

from zak_sionna.arguments.antennas import Antennas
from zak_sionna.arguments.casting import complex_dtype, resolve_precision, without_autograph
from zak_sionna.channel.paths import DDPaths
from zak_sionna.layers.serialization import FORMAT_VERSION, decode, encode
from zak_sionna.migrations.models import added_arguments

_KERAS_KEYWORDS = ("name", "trainable")


class Configured:
    """Mixed into a ``keras.Layer`` or ``keras.Model``; its constructor's arguments are its config.

    A compiled graph has those arguments baked in, so the attributes that hold them cannot be
    assigned again. The global dtype policy has no effect: ``precision`` alone sets the types.
    """

    _DERIVED: tuple[str, ...] = ()
    """Attributes that follow from the arguments, and so are as fixed. A subclass adds its own."""

    _arguments: inspect.BoundArguments
    name: str
    trainable: bool

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        instance = super().__new__(cls)
        arguments = inspect.signature(instance.__init__).bind_partial(*args, **kwargs)  # type: ignore[misc]
        arguments.apply_defaults()
        object.__setattr__(instance, "_arguments", arguments)
        return instance

    def __init__(self, precision: str | None = None, **kwargs: Any) -> None:
        for keyword in kwargs.keys() - _KERAS_KEYWORDS:
            parameters = self._arguments.signature.parameters.values()
            known = [p.name for p in parameters if p.kind != p.VAR_KEYWORD]
            raise TypeError(
                f"{type(self).__name__} has no argument {keyword}={kwargs[keyword]!r}. It takes "
                f"{', '.join([*known, *self._other_keywords()])}."
            )
        precision = resolve_precision(precision)
        dtype = complex_dtype(precision).real_dtype.name
        super().__init__(dtype=dtype, autocast=False, **kwargs)  # type: ignore[call-arg]
        self.precision = precision
        self._allow_non_tensor_positional_args = True  # Sionna users write layer(x, 0.1)
        with tf.init_scope():
            _ = config.tf_rng  # Sionna makes its generator on first use, which XLA cannot do.

    def _other_keywords(self) -> tuple[str, ...]:
        return _KERAS_KEYWORDS

    @property
    def cdtype(self) -> tf.DType:
        """The complex type of ``precision``."""
        return complex_dtype(self.precision)

    @property
    def rdtype(self) -> tf.DType:
        """The real type of ``precision``."""
        return self.cdtype.real_dtype

    def __setattr__(self, name: str, value: Any) -> None:
        changed = "_arguments" in vars(self) and vars(self).get(name, value) is not value
        if changed and name in self._settings() - set(_KERAS_KEYWORDS):
            raise AttributeError(
                f"{name} cannot be set to {value!r}: a compiled graph would keep the old value. "
                f"Make a new {type(self).__name__}."
            )
        super().__setattr__(name, value)

    def _pin(self, *names: str) -> None:
        """Store these arguments as they were resolved, so that loading never derives them anew."""
        arguments = self._arguments.arguments
        arguments.update({name: getattr(self, name) for name in names if name in arguments})

    def _settings(self) -> set[str]:
        derived = (name for base in type(self).__mro__ for name in vars(base).get("_DERIVED", ()))
        return {"precision", *self._arguments.signature.parameters, *derived}

    @without_autograph
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        kwargs = {name: _lists_to_arrays(value) for name, value in kwargs.items()}
        return super().__call__(*map(_lists_to_arrays, args), **kwargs)  # type: ignore[misc]

    def _add_weight_at(self, name: str, start: Any) -> keras.Variable:
        """A real weight that starts at ``start``."""
        return self.add_weight(  # type: ignore[attr-defined]
            name=name,
            shape=np.shape(start),
            initializer=lambda shape, dtype: tf.constant(start, dtype),
        )

    def get_config(self) -> dict[str, Any]:
        settings: dict[str, Any] = {}
        for name, value in self._arguments.arguments.items():
            parameter = self._arguments.signature.parameters[name]
            if parameter.kind == parameter.VAR_KEYWORD:
                settings |= value
            elif name not in added_arguments(type(self)) or value != parameter.default:
                settings[name] = value
        return self._stored(settings)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**cls._restored(config))

    def _stored(self, settings: dict[str, Any]) -> dict[str, Any]:
        parameters = self._arguments.signature.parameters.values()
        takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters)
        for name in ("precision", *_KERAS_KEYWORDS):
            if takes_any or name in settings:
                settings[name] = getattr(self, name)
        return {"format_version": FORMAT_VERSION} | {k: encode(v) for k, v in settings.items()}

    @classmethod
    def _restored(cls, config: dict[str, Any]) -> dict[str, Any]:
        settings = dict(config)
        version = settings.pop("format_version", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {cls.__name__} was stored in format {version}, and this release reads up "
                f"to {FORMAT_VERSION}: upgrade zak_sionna."
            )
        return {name: decode(value, settings.get("precision")) for name, value in settings.items()}


class Layer(Configured, keras.layers.Layer):
    """Base of the layers of zak_sionna."""

    _antennas = Antennas()

    def _set_antennas(self, num_rx_ant: int | None, num_tx_ant: int | None) -> None:
        self._antennas = Antennas(num_rx_ant, num_tx_ant)
        self.num_rx_ant, self.num_tx_ant = num_rx_ant, num_tx_ant


def antennas_of(layer: Layer) -> Antennas:
    return layer._antennas  # noqa: SLF001


def _lists_to_arrays(value: Any) -> Any:
    """Keras would take a list of numbers for a structure of inputs."""
    if isinstance(value, DDPaths):
        return DDPaths(*(_lists_to_arrays([part] if np.isscalar(part) else part) for part in value))
    if isinstance(value, list | tuple) and all(map(np.isscalar, tf.nest.flatten(value))):
        return np.asarray(value)
    return value
