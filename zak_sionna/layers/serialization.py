"""The stored form of a constructor's arguments."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation
from sionna.phy.nr import PUSCHConfig

from zak_sionna.arguments.pusch import pusch_config_of, settings_of
from zak_sionna.arguments.value import from_plain, to_plain
from zak_sionna.layers.internals import built_layer, serialized_layer
from zak_sionna.migrations.models import constellation_details

FORMAT_VERSION = 1
DETAILS = "stored_details"
"""The key of what restores an argument's type or a link's choices. It is no part of an identity."""
serializable = keras.saving.register_keras_serializable(package="zak_sionna")


def encode(value: Any) -> Any:
    """An argument of a constructor, in the types of JSON."""
    if isinstance(value, keras.layers.Layer):
        return {"layer": serialized_layer(value)}
    if isinstance(value, list | tuple) and any(isinstance(x, keras.layers.Layer) for x in value):
        return {"layers": [encode(layer) for layer in value]}
    if isinstance(value, PUSCHConfig):
        return {"pusch_config": {name: to_plain(x) for name, x in settings_of(value)}}
    if isinstance(value, Constellation):
        details = {
            "constellation_type": value.constellation_type,
            "points": _pairs(value.points) if value.constellation_type == "custom" else None,
            "normalize": value.normalize,
            "center": value.center,
            "precision": value.precision,
        }
        return {"constellation": _pairs(value()), DETAILS: details}
    if isinstance(value, np.ndarray | np.generic) or tf.is_tensor(value):
        value = np.asarray(value)
        value = value if np.iscomplexobj(value) else value.tolist()
    return to_plain(value)


def decode(plain: Any, precision: str | None) -> Any:
    """The inverse of :func:`encode`, for a layer of this precision."""
    if isinstance(plain, dict) and "layer" in plain:
        return built_layer(plain["layer"])
    if isinstance(plain, dict) and "layers" in plain:
        return tuple(decode(layer, precision) for layer in plain["layers"])
    if isinstance(plain, dict) and "pusch_config" in plain:
        return pusch_config_of(tuple(plain["pusch_config"].items()))
    if isinstance(plain, dict) and "constellation" in plain:
        return _constellation(plain["constellation"], precision, plain.get(DETAILS))
    return from_plain(plain)


def _pairs(points: Any) -> list[list[float]]:
    return [np.real(points).tolist(), np.imag(points).tolist()]


def _constellation(sent: Any, precision: str | None, details: Any) -> Constellation:
    options = {"precision": precision, **constellation_details(details, sent)}
    if options["points"] is not None:
        real, imag = np.array(options["points"])
        options["points"] = real + 1j * imag
    return Constellation(num_bits_per_symbol=len(sent[0]).bit_length() - 1, **options)
