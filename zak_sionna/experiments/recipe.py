"""A link as plain data."""

import hashlib
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from zak_sionna.layers.base import layers_within
from zak_sionna.links.base import Link


@dataclass(frozen=True)
class Recipe:
    """A link in a form that can be sent to a worker, and compared with a stored one."""

    link_type: type[Link]
    config: dict[str, Any]
    weights: list[np.ndarray]
    layer_types: dict[str, type]

    @classmethod
    def of(cls, link: Link) -> "Recipe":
        layers = layers_within(link)
        types = {keras.saving.get_registered_name(type(layer)): type(layer) for layer in layers}
        return cls(type(link), link.get_config(), link.get_weights(), types)

    def identity(self) -> dict[str, Any]:
        """What decides the counts, without the names that Keras numbers afresh in each process."""
        digest = hashlib.sha256(b"".join(w.tobytes() for w in self.weights)).hexdigest()
        return {"type": self.link_type.__name__, **_without_names(self.config), "weights": digest}

    def build(self) -> Link:
        with keras.saving.custom_object_scope(self.layer_types):
            link = self.link_type.from_config(self.config)
        link.set_weights(self.weights)
        return link


def _without_names(value: Any) -> Any:
    if isinstance(value, dict):
        skipped = ("name", "build_config", "shared_object_id", "module")
        return {key: _without_names(item) for key, item in value.items() if key not in skipped}
    return [_without_names(item) for item in value] if isinstance(value, list | tuple) else value
