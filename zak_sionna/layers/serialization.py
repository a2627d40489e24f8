"""The stored form of a constructor's arguments."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from zak_sionna.dd.value import from_plain, to_plain

FORMAT_VERSION = 1
serializable = keras.saving.register_keras_serializable(package="zak_sionna")


def encode(value: Any) -> Any:
    """An argument of a constructor, in the types of JSON."""
    if isinstance(value, keras.layers.Layer):
        return {"layer": keras.saving.serialize_keras_object(value)}
    if isinstance(value, Constellation):
        points = value().numpy()
        return {"constellation": [points.real.tolist(), points.imag.tolist()]}
    if isinstance(value, np.ndarray | np.generic) or tf.is_tensor(value):
        value = np.asarray(value).tolist()
    return to_plain(value)


def decode(plain: Any) -> Any:
    """The inverse of :func:`encode`."""
    if isinstance(plain, dict) and "layer" in plain:
        return keras.saving.deserialize_keras_object(plain["layer"])
    if isinstance(plain, dict) and "constellation" in plain:
        real, imag = np.array(plain["constellation"])
        num_bits = len(real).bit_length() - 1
        return Constellation("custom", num_bits, points=real + 1j * imag, precision="double")
    return from_plain(plain)
