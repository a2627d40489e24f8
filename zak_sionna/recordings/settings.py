"""A link as plain values in a recording's metadata. Reading them never runs code.

They are the link's config, in which what it chose by itself is written out. So a later release
builds the same link, whatever its defaults.
"""

import warnings
from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.arguments.value import from_plain
from zak_sionna.layers.serialization import DETAILS
from zak_sionna.links.catalog import LINKS

FORMAT_VERSION = 1
NAMESPACE = "zak_sionna"
_KEY = f"{NAMESPACE}:settings"
# A recording names its link's class, and the config says the rest.
_KINDS = {name: x for name, x in LINKS.items() if not (x.precodes or x.fixed)}
_VALUES = (
    *("DDGrid", "DDSupport", "RRCPulse", "SincPulse", "GaussianPulse", "GaussianSincPulse"),
    *("VehicularA", "EPA", "EVA", "ETU", "PowerDelayProfile", "TR38901Channel", "NTNChannel"),
    *("GuardedPilot", "SpreadPilot", "PilotPattern", "CPFreeOFDM"),
)
_FIXED = {"synchronize": True, "perfect_csi": False, "precision": "single"}
_NOT_FOR_A_RECORDING = ("num_rx_ant", "num_tx_ant", "num_users", "name", "trainable", DETAILS)
_MOST_CARRIERS, _MOST_SAMPLES, _MOST_DELAY_BINS, _DEEPEST = 2**16, 2**18, 256, 5


def fields_for(link: Any) -> dict[str, Any]:
    config = {k: v for k, v in link.get_config().items() if k not in _NOT_FOR_A_RECORDING}
    (name,) = (name for name, entry in _KINDS.items() if type(link) is entry.link_type)
    return {_KEY: {"format_version": FORMAT_VERSION, "link": name, "config": config}}


def link_in(fields: dict[str, Any]) -> Any:
    """From the global object of SigMF metadata."""
    if not isinstance(settings := fields.get(_KEY), dict):
        raise ValueError(
            f"The metadata have no {_KEY}: give --settings the .sigmf-meta that transmit wrote."
        )
    if (version := settings.get("format_version")) != FORMAT_VERSION:
        raise ValueError(
            f"The settings have the format {version!r}, and this release reads {FORMAT_VERSION}: "
            "upgrade zak_sionna."
        )
    name, config = settings.get("link"), settings.get("config")
    try:
        if not (isinstance(name, str) and name in _KINDS and isinstance(config, dict)):
            raise ValueError(f"link={name!r} is not one of {', '.join(_KINDS)} with its config.")
        for key, value in config.items():
            _check_plain(key, value, _DEEPEST)
            if key in _NOT_FOR_A_RECORDING:
                raise ValueError(f"{key}={value!r} has no place in a recording.")
        _check_size(config)
        with warnings.catch_warnings(action="ignore"):  # the transmitter has heard them
            return _KINDS[name].link_type.from_config(config | _FIXED)
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
        raise ValueError(f"The settings in the metadata are not valid: {error}") from None


def _check_plain(key: str, value: Any, depth: int) -> None:
    """Any other object could name a layer, and so a module to import."""
    if not isinstance(value, dict | list):
        return
    is_object = isinstance(value, dict) and value.keys() != {"array_parts"}
    if not depth or (
        isinstance(value, dict) and is_object and value.get("value_type") not in _VALUES
    ):
        raise ValueError(f"{key} holds something other than numbers, a grid, pilots or a channel.")
    for item in value.values() if isinstance(value, dict) else value:
        _check_plain(key, item, depth - 1)


def _check_size(config: dict[str, Any]) -> None:
    """Before anything is built, which could take minutes and gigabytes."""
    grid, channel = (from_plain(config[name]) for name in ("grid", "channel"))
    samples = grid.num_carriers * checks.integer("oversampling", config.get("oversampling") or 4)
    for what, size, most in (
        ("carriers", grid.num_carriers, _MOST_CARRIERS),
        ("samples", samples, _MOST_SAMPLES),
        ("delay bins of channel", channel.max_delay * grid.bandwidth, _MOST_DELAY_BINS),
        ("Doppler bins of channel", channel.max_doppler * grid.duration, _MOST_DELAY_BINS),
    ):
        if size > most:
            raise ValueError(f"A frame has {size:g} {what}, and a recording at most {most}.")
