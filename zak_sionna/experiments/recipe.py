"""A link as plain data."""

import hashlib
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
from keras.src.saving.serialization_lib import ObjectSharingScope

from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.base import layers_within
from zak_sionna.layers.serialization import DETAILS
from zak_sionna.links.base import Link


@dataclass(frozen=True)
class Recipe:
    """A link in a form that can be sent to a worker, and compared with a stored one."""

    link_type: type[Link]
    config: dict[str, Any]
    weights: list[np.ndarray]
    settings: dict[str, float]
    digest: str
    layer_types: dict[str, type]

    @classmethod
    def of(cls, link: Link) -> "Recipe":
        layers = layers_within(link)
        types = {keras.saving.get_registered_name(type(layer)): type(layer) for layer in layers}
        blocks = [type(layer.block) for layer in layers if isinstance(layer, SionnaLayer)]
        types |= {f"{block.__module__}.{block.__name__}": block for block in blocks}
        with ObjectSharingScope():  # a layer that two stages share stays one
            config = link.get_config()
        digest = hashlib.sha256(b"".join(value.tobytes() for value in link._state())).hexdigest()
        return cls(type(link), config, link.get_weights(), link._current_settings(), digest, types)

    def identity(self) -> dict[str, Any]:
        """What decides the counts, without the names that Keras numbers afresh in each process."""
        return {
            "type": self.link_type.__name__,
            **_without_names(self.config),
            "weights": self.digest,
        }

    def build(self) -> Link:
        with keras.saving.custom_object_scope(self.layer_types), ObjectSharingScope():
            link = self.link_type.from_config(self.config)
        link.set_weights(self.weights)
        link._assign_settings(self.settings)
        return link


def _without_names(value: Any) -> Any:
    if isinstance(value, dict):
        skipped = ("name", "build_config", "shared_object_id", "module", DETAILS)
        return {key: _without_names(item) for key, item in value.items() if key not in skipped}
    return [_without_names(item) for item in value] if isinstance(value, list | tuple) else value
