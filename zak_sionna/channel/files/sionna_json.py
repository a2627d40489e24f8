"""The JSON files in which Sionna keeps its TDL models."""

import json
import re
from typing import Any

from zak_sionna.channel.files.cells import Cell
from zak_sionna.channel.files.headings import EXAMPLE
from zak_sionna.channel.files.table import Column, Table

_NEEDED = {"delays", "powers", "los", "scale_delays"}
# At the start of the text, or below a comment or a Markdown fence.
_START = re.compile(r'(?:\A\s*+(?=\{|\[\s*[\[{])|^ *+(?=\{\s*"))', re.MULTILINE)


def find_json(text: str) -> int | None:
    """Where it starts. A header of metadata above a table is not the file's JSON."""
    start = _START.search(text)
    return start.end() if start and re.search(r'[\]}]\s*(\Z|```|~~~)|"delays"', text) else None


def json_table(text: str, start: int) -> Table:
    try:
        model, end = json.JSONDecoder(object_pairs_hook=_without_repeats).raw_decode(text, start)
        if _START.search(text[end:]):
            raise ValueError("the file holds several JSON values. Keep one model.")
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}: not valid JSON. {error.msg}.") from None
    except RecursionError:
        model = None
    keys = set(model) if isinstance(model, dict) else set()
    if {"delays", "aoa"} <= keys:
        raise ValueError(
            "a CDL model, whose angles decide its Doppler spectrum, is no power-delay profile. Use "
            'TR38901Channel("cdl-a", delay_spread, max_doppler) or --channel cdl-a to cdl-e.'
        )
    if keys - {"num_clusters"} != _NEEDED:
        raise ValueError(
            "JSON is read only in the form of Sionna's TDL-*.json, with the keys delays, powers, "
            f"los and scale_delays. Give a table headed {EXAMPLE!r}; for UMi, UMa or RMa, give "
            "Sionna's model to the link."
        )
    for key in "los", "scale_delays":
        if model[key] not in (False, True):
            raise ValueError(f"{key} is {model[key]!r}. Give true or false.")
    delays, powers = model["delays"], model["powers"]
    if not (isinstance(delays, list) and isinstance(powers, list) and len(delays) == len(powers)):
        raise ValueError("delays and powers are not lists of one length. Give both for each path.")
    # The line of sight comes first, and shares a cluster with the next entry.
    if not delays or model.get("num_clusters") not in (None, len(delays) - model["los"]):
        raise ValueError(
            f"{len(delays)} delays do not fit num_clusters={model.get('num_clusters')!r}. List one "
            "for each cluster, and one more for a line of sight."
        )
    columns = {
        "normalized delay" if model["scale_delays"] else "delay (ns)": delays,
        "power (db)": powers,
        "los": [int(model["los"])] + [0] * (len(delays) - 1),
    }
    return Table("delays", [Column(name, _cells(values)) for name, values in columns.items()])


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(unique := dict(pairs)) < len(pairs):
        raise ValueError("a key of the JSON occurs twice. Keep one.")
    return unique


def _cells(values: list[Any]) -> list[Cell]:
    return [Cell(f"entry {index}", str(value)) for index, value in enumerate(values, 1)]
