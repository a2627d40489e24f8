"""Checks of plain Python arguments. Each error names the argument, its value and the remedy."""

import inspect
import math
import numbers
import warnings
from collections.abc import Collection
from typing import Any, TypeVar

T = TypeVar("T")

_LIBRARIES = "zak_sionna.", "keras.", "tensorflow.", "sionna."


class ErrorFloorWarning(UserWarning):
    """A link's settings do not suit its channel. A search that measures them may ignore this."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code, however deep below it the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def given(**values: Any) -> dict[str, Any]:
    """Those that are not ``None``."""
    return {name: value for name, value in values.items() if value is not None}


def _plain(value: Any) -> Any:
    """The Python number inside a NumPy or eager TensorFlow scalar."""
    if getattr(value, "shape", None) == () and hasattr(value, "__array__"):
        return value.__array__().item()
    return value


def _range(low: float, high: float) -> str:
    if high == math.inf:
        return "" if low == -math.inf else f" of at least {low:g}"
    return f" of at most {high:g}" if low == -math.inf else f" from {low:g} to {high:g}"


def integer(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> int:
    """``value`` as an ``int`` within ``[low, high]``."""
    value = _plain(value)
    message = f"{name}={value!r} is not valid: give an integer{_range(low, high)}."
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(message)
    if not low <= int(value) <= high:
        raise ValueError(message)
    return int(value)


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, unit: str = ""
) -> float:
    """``value`` as a finite ``float`` within ``[low, high]``."""
    value = _plain(value)
    in_unit = f", in {unit}" if unit else ""
    message = f"{name}={value!r} is not valid: give a finite number{_range(low, high)}{in_unit}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    if not (math.isfinite(value) and low <= float(value) <= high):
        raise ValueError(message)
    return float(value)


def flag(name: str, value: Any) -> bool:
    """``value`` as a ``bool``; a string such as ``"false"`` would otherwise count as true."""
    value = _plain(value)
    if not isinstance(value, bool):
        raise TypeError(f"{name}={value!r} is not valid: give True or False.")
    return value


def choice(name: str, value: T, options: Collection[T]) -> T:
    """``value`` if it is one of ``options``."""
    if value not in list(options):
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name}={value!r} is not valid: choose one of {listed}.")
    return value


def instance(name: str, value: Any, kind: type, example: str) -> Any:
    """``value`` if it is a ``kind``."""
    if not isinstance(value, kind):
        raise TypeError(f"{name}={value!r} is not a {kind.__name__}: give one such as {example}.")
    return value
