"""Format 1 of ``.keras`` and weights files, as each release has written it."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

_ANTENNAS = ("num_rx_ant", "num_tx_ant")
_OF_LINKS = ("oversampling", "tx_impairments", "rx_impairments", "synchronize", "transport_block")
_ON_A_PULSE = (*_OF_LINKS, "pulse_span", "low_papr", "waveform")
_ADDED_ARGUMENTS = {
    "Layer": _ANTENNAS,
    "ChannelGenerator": (),
    "SampledLayer": (*_ANTENNAS, "pulse_span"),
    "EPEqualizer": (*_ANTENNAS, "num_guard_carriers"),
    "ConventionalLink": ("guard_start", "num_rx_ant", *_OF_LINKS, "pulse_span"),
    "PrecodedLink": ("num_tx_ant", "num_users", *_ON_A_PULSE, "num_iter"),
    "IterativeLink": (*_ANTENNAS, *_ON_A_PULSE),
    "SpreadLink": (
        *("stopband_attenuation_db", "train_pdr", "csit", *_ANTENNAS, "num_users"),
        "transport_block",
    ),
    "OFDMLink": (
        *(*_ANTENNAS, "num_users", "csit", "num_iter", "pilot_boost_db", *_OF_LINKS),
        *("window_length", "stopband_attenuation_db", "transform_precoding", "interleave"),
    ),
    "FadingModel": ("delay_offset", "doppler_offset"),
    "PowerDelayProfile": ("delay_offset", "doppler_offset", "dopplers", "line_of_sight"),
    "FixedPaths": ("delay_offset", "doppler_offset", "antennas"),
    "FrameConfig": ("transport_block",),
    "EmbeddedPilot": ("guard_start",),
}
_MOST_PDR_DB, _MOST_TRAINED_PDR_DB = 100, 40


def added_arguments(kind: type) -> tuple[str, ...]:
    """At their defaults they are not stored, so that an older sweep still knows its link."""
    ours = (x.__name__ for x in kind.__mro__ if x.__module__.startswith("zak_sionna."))
    return next((_ADDED_ARGUMENTS[name] for name in ours if name in _ADDED_ARGUMENTS), ())


def defaults_before_0_7(grid: Any = None, transform_precoding: bool = False) -> dict[str, Any]:
    """A file from then does not list what its link chose by itself."""
    return {
        "allows_for_amplifier": False,
        "subcarrier_spacing": grid and grid.doppler_period,
        "pilot_spacing": None if transform_precoding else (2, 6),
        "interleave": False,
        "num_iter": 1,
    }


def constellation_details(stored: Mapping[str, Any] | None, points: Any) -> Mapping[str, Any]:
    """The first files have only the points that are sent."""
    return {"constellation_type": "custom", "points": points} if stored is None else stored


def value_names(name: str, prefix: str) -> tuple[str, str]:
    """The first files name a user's class without the ``prefix``."""
    return name, prefix + name


def trained_settings(
    values: Sequence[np.ndarray],
    listed: Callable[[list[str]], Sequence[Any]],
    settings: Mapping[str, Any],
    own: list[str],
) -> list[str]:
    """Which settings were trained, in a file that lists them all among the link's weights.

    Only the order of its ``values`` tells. ``listed`` gives the variables in the order that they
    would have if some were trained, and ``own`` are those that this link trains.
    """
    if "pdr_db" not in settings:
        return own

    def fits(trained: list[str]) -> bool:
        pairs = list(zip(listed(trained), values, strict=True))
        if any(tuple(variable.shape) != value.shape for variable, value in pairs):
            return False
        found = {id(variable): value for variable, value in pairs}
        doppler, pdr = (found[id(settings[name])] for name in ("max_doppler", "pdr_db"))
        return bool(
            doppler >= 0 and abs(pdr) <= (_MOST_TRAINED_PDR_DB if trained else _MOST_PDR_DB)
        )

    other = [] if own else ["pdr_db"]
    if fits(other) and not fits(own):
        return other
    if own and fits(other):
        warnings.warn(
            f"This older file does not say whether its pdr_db was trained. It is read as "
            f"{values[0]:g} dB: if its link had train_pdr=False, set pdr_db anew.",
            stacklevel=2,
        )
    return own


def allow_missing_weights(layer: Any) -> None:
    """A link that such a file has from before its first call had not made its stages' weights."""

    def load_if_stored(store: Any) -> None:
        del vars(layer)["load_own_variables"]
        if len(store.keys()):
            layer.load_own_variables(store)

    vars(layer)["load_own_variables"] = load_if_stored
