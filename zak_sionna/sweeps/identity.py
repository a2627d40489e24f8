"""What a stored sweep records of a link, to know it again."""

import hashlib
from typing import Any

from zak_sionna.layers.internals import shared_config
from zak_sionna.layers.serialization import DETAILS
from zak_sionna.links.base import Link
from zak_sionna.links.storage import whole_state


def identity_of(link: Link) -> dict[str, Any]:
    """What decides the counts, without the names that Keras numbers afresh in each process."""
    config = shared_config(link)
    digest = hashlib.sha256(b"".join(value.tobytes() for value in whole_state(link))).hexdigest()
    return {"type": type(link).__name__, **_without_names(config), "weights": digest}


def _without_names(value: Any) -> Any:
    if isinstance(value, dict):
        skipped = ("name", "build_config", "shared_object_id", "module", DETAILS)
        return {key: _without_names(item) for key, item in value.items() if key not in skipped}
    return [_without_names(item) for item in value] if isinstance(value, list | tuple) else value
