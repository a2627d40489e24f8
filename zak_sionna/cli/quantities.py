"""Numbers as people type them: with units, in lists, and as ranges."""

import math
import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction

from zak_sionna.sweeps.limits import check_num_points

Units = Mapping[str, float]

HERTZ: Units = {"": 1, "hz": 1, "k": 1e3, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
SECONDS: Units = {"": 1, "s": 1, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9}
SPEED: Units = {"": 1, "m/s": 1, "km/h": 1 / 3.6, "kmh": 1 / 3.6}
DECIBELS: Units = {"": 1, "db": 1}
PLAIN: Units = {"": 1}
SHARE: Units = {"": 1, "%": 0.01}

_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?)\s*(\S*)", re.ASCII)


def _exact(option: str, text: str, units: Units) -> tuple[Fraction, str]:
    """The value as a fraction, so that steps of 0.1 add up, and the unit as typed."""
    cleaned = unicodedata.normalize("NFKC", text).casefold().replace("−", "-").strip()
    match = _QUANTITY.fullmatch(cleaned)
    if not match or match[2] not in units:
        known = (
            f", with or without one of {', '.join(filter(None, units))}" if len(units) > 1 else ""
        )
        raise ValueError(f"{option} {text!r} is not understood: give a number{known}.")
    return Fraction(Decimal(match[1])) * Fraction(str(units[match[2]])), match[2]


def quantity(option: str, text: str, units: Units) -> float:
    return float(_exact(option, text, units)[0])


def quantities(option: str, text: str, units: Units) -> list[float]:
    """A list such as ``-5,0,5`` or ``500,1kHz``, whose items may be ranges ``start:stop:step``."""
    items = [[_exact(option, part, units) for part in item.split(":")] for item in text.split(",")]
    typed = [(value, unit) for item in items for value, unit in item if value]
    if {"k", "khz", "km/h", "kmh"} & {unit for _, unit in typed} and any(
        not unit and value < 50 for value, unit in typed
    ):
        raise ValueError(f"{option} {text!r} has a unit on some numbers only: put it on each.")
    if re.search(r"\d,0\d", text):
        raise ValueError(f"{option} {text!r}: commas separate values. Write 1000, not 1,000.")
    values: list[float] = []
    for item in items:
        values += _expand(option, text, [value for value, _ in item])
        check_num_points(len(values))
    return list(dict.fromkeys(values))


def _expand(option: str, text: str, parts: list[Fraction]) -> list[float]:
    if len(parts) == 1:
        return [float(parts[0])]
    steps = (parts[1] - parts[0]) / parts[2] if len(parts) == 3 and parts[2] else None
    if steps is None or steps < 1 or steps.denominator != 1:
        raise ValueError(
            f"{option} {text!r} is not a range: write start:stop:step, with a stop that the steps "
            "reach, such as 0:20:5."
        )
    check_num_points(math.floor(steps) + 1)
    return [float(parts[0] + index * parts[2]) for index in range(int(steps) + 1)]


def code_rate(option: str, text: str) -> float:
    try:
        return float(Fraction(text[:40].replace("e", "?")))
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{option} {text!r} is not a rate: give one such as 0.5 or 3/4.") from None


def pair(option: str, text: str, example: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,9})\s*[x×,]\s*(\d{1,9})\s*", text.casefold())
    if not match:
        raise ValueError(f"{option} {text!r} is not a pair: give two integers, such as {example}.")
    return int(match[1]), int(match[2])


def bits_per_symbol(option: str, text: str) -> int:
    orders = {"bpsk": 1, "qpsk": 2, "4": 2, "16": 4, "64": 6, "256": 8}
    order = re.sub(r"qam|[-_ ]", "", text.casefold())
    if order not in orders:
        raise ValueError(f"{option} {text!r} is unknown: give bpsk, qpsk, 16qam, 64qam or 256qam.")
    return orders[order]
