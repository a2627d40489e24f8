"""Sionna's ``PUSCHConfig``, which can be changed and cannot be stored, as plain values."""

import inspect
from collections.abc import Iterator

import numpy as np
from sionna.phy.nr import PUSCHConfig

from zak_sionna.arguments import checks

Settings = tuple[tuple[str, object], ...]
"""Each setting under its path from the ``PUSCHConfig``, such as ``"tb.mcs_index"``."""

_PARTS = ("", "carrier", "dmrs", "tb")
_IGNORED = {"transform_precoding": False, "n_start_bwp": 0, "carrier.n_start_grid": 0}


def settings_of(config: PUSCHConfig) -> Settings:
    """Those of a config that is valid, and that Sionna's transmitter would follow in full."""
    checks.instance("pusch_config", config, PUSCHConfig, "PUSCHConfig(), for one transmitter")
    try:
        config.check_config()
    except AssertionError as error:
        raise ValueError(f"pusch_config is not valid: {error}") from None
    settings = dict(item for part in _PARTS for item in _items(config, part))
    ignored = _IGNORED | ({} if config.precoding == "codebook" else {"tpmi": 0})
    for name in (name for name, usual in ignored.items() if settings[name] != usual):
        raise ValueError(
            f"pusch_config has {name}={settings[name]}, which Sionna's PUSCHTransmitter would "
            f"ignore: set it to {ignored[name]}."
            + " OFDMLink(transform_precoding=True) has DFT-s-OFDM."
            * ("transform" in name)
        )
    checks.integer("pusch_config's n_rnti", config.n_rnti)
    return tuple(settings.items())


def pusch_config_of(settings: Settings) -> PUSCHConfig:
    config = PUSCHConfig()
    for path, value in settings:
        part, _, name = path.rpartition(".")
        owner = getattr(config, part) if part else config
        setattr(owner, name, [*value] if isinstance(value, tuple | list) else value)
    return config


def _items(config: PUSCHConfig, part: str) -> Iterator[tuple[str, object]]:
    owner, prefix = (getattr(config, part), f"{part}.") if part else (config, "")
    for name in (name for name in vars(owner) if not name.startswith("_")):
        raise ValueError(
            f"pusch_config has {prefix}{name}={getattr(owner, name)!r}, which is no setting of "
            f"{type(owner).__name__}, so Sionna would ignore it: check its name and its place."
        )
    for name, member in inspect.getmembers(type(owner)):
        if isinstance(member, property) and member.fset and name not in _PARTS:
            value = np.asarray(getattr(owner, name)).tolist()
            yield prefix + name, tuple(value) if isinstance(value, list) else value
