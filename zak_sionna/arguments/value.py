"""Immutable settings (grids, pulses, pilots, channel models) and their form as plain data."""

import dataclasses
import sys
from typing import Any

import numpy as np

from zak_sionna.migrations.models import added_arguments, value_names

_CUSTOM = "custom>"
_types: dict[str, type] = {}


class Value:
    """Base of the frozen dataclasses that layers store in their configuration."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _types[_stored_name(cls)] = cls

    def _store(self, **fields: Any) -> None:
        """Keep checked fields; only ``__post_init__`` may call this."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)


def _stored_name(kind: type) -> str:
    """A user's class has a prefix, so that it never stands in for one of ours of the same name."""
    is_ours = kind.__module__.startswith("zak_sionna.")
    return kind.__name__ if is_ours else _CUSTOM + kind.__name__


def _is_stored(value: Value, field: dataclasses.Field) -> bool:
    is_added = field.name in added_arguments(type(value))
    return field.init and not (is_added and getattr(value, field.name) == field.default)


def to_plain(value: Any) -> Any:
    """``value`` in the types of JSON."""
    if isinstance(value, Value) and dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if _is_stored(value, field)]
        fields = {name: to_plain(getattr(value, name)) for name in names}
        return {"value_type": _stored_name(type(value)), **fields}
    if isinstance(value, np.ndarray):
        parts = (value.real, value.imag) if np.iscomplexobj(value) else (value,)
        return {"array_parts": [part.tolist() for part in parts]}
    if isinstance(value, tuple | list):
        return [to_plain(item) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(
        f"{value!r} cannot be stored. Use one of zak_sionna's own settings in its place (for "
        "Sionna's TDL and CDL, TR38901Channel), or store the weights alone with save_weights."
    )


def from_plain(plain: Any) -> Any:
    """The inverse of :func:`to_plain`."""
    if isinstance(plain, list | tuple):
        return tuple(from_plain(item) for item in plain)
    if isinstance(plain, dict) and "array_parts" in plain:
        real, *imag = map(np.array, plain["array_parts"])
        return real + 1j * imag[0] if imag else real
    if not (isinstance(plain, dict) and "value_type" in plain):
        return plain
    fields = {name: from_plain(item) for name, item in plain.items()}
    name = fields.pop("value_type")
    # A public class is imported on first use, and only that makes it known here.
    getattr(sys.modules["zak_sionna"], name, None)
    kind = next(filter(None, map(_types.get, value_names(name, _CUSTOM))), None)
    if kind is None:
        raise ValueError(f"The stored setting {name!r} is unknown: import its class first.")
    return kind(**fields)
