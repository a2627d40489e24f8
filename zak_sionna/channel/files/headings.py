"""What the heading of a column says: its quantity and its unit."""

import re
from collections.abc import Mapping
from typing import TypeVar

T = TypeVar("T")

EXAMPLE = "delay (us), power (dB)"
DELAY = {"delay", "delays", "tau", "τ"}
POWER = {"power", "powers", "gain", "gains", "pdp"}
DOPPLER = {"doppler", "nu", "ν"}
SPREAD = {"spread", "rms", "max", "maximum", "bandwidth"}
NORMALISED = {"normalized", "normalised", "norm"}

SECONDS = {
    prefix + unit: scale
    for prefixes, scale in (
        (("",), 1.0),
        (("m", "milli"), 1e-3),
        (("u", "μ", "micro"), 1e-6),
        (("n", "nano"), 1e-9),
    )
    for prefix in prefixes
    for unit in ("s", "sec", "secs", "second", "seconds")
}
HERTZ = {"hz": 1.0, "hertz": 1.0, "khz": 1e3, "kilohertz": 1e3}
IN_DECIBELS = dict.fromkeys(("db", "dbm", "dbw", "dbr", "decibel", "decibels"), True)
IN_DECIBELS |= dict.fromkeys(("linear", "lin", "w", "mw"), False)


def words(text: str) -> set[str]:
    text = re.sub(r"non?[- _]?(los|line[- _]of[- _]sight)", "nlos", text)
    text = re.sub(r"line[- _]of[- _]sight", "los", text)
    text = re.sub(r"dopplers?|(?<![a-z])f_?d(?![a-z])", " doppler ", text)
    return set(re.findall(r"[^\s\d_()\[\]{}/\\,.:;#?\"'*`$=-]+", text))


def unit_of(heading: str, units: Mapping[str, T]) -> T | None:
    """The meaning of the one unit that ``heading`` names, if it does."""
    meanings = {units[word] for word in words(heading) if word in units}
    return meanings.pop() if len(meanings) == 1 else None


def is_delay(heading: str) -> bool:
    return bool(words(heading) & DELAY) and not words(heading) & {"spread", "rms"}


def is_power(heading: str) -> bool:
    return bool(words(heading) & POWER)


def is_doppler(heading: str) -> bool:
    named = words(heading)
    return bool(named & DOPPLER or (named & {"shift", "offset"} and named & HERTZ.keys()))


def is_k_factor(heading: str) -> bool:
    """A bare ``k`` may be an index."""
    named = words(heading)
    clues = named & {"k", "factor", "rice", "rician", "ricean", "db", "linear"}
    return "kfactor" in named or (len(clues) > 1 and bool(clues - {"factor", "db", "linear"}))


def measures(heading: str) -> list[bool]:
    """Which of the quantities that are numbers it names."""
    return [test(heading) for test in (is_delay, is_power, is_doppler, is_k_factor)]


def is_normalised(heading: str) -> bool:
    """Whether a delay is in units of the delay spread."""
    other_units = {*SECONDS, "sample", "samples", "bin", "bins", "chip", "chips", "ts"}
    return bool(words(heading) & NORMALISED) and not words(heading) & other_units


def no_unit(place: str, heading: str, choices: str) -> ValueError:
    return ValueError(
        f"{place}: the unit of {heading[:40]!r} is missing or unclear. Name one of {choices}, as "
        f"in {EXAMPLE!r}."
    )
