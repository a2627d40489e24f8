"""What the options of ``simulate`` ask for, alone and together. Needs no TensorFlow."""

from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.cli.options import ANTENNA_FLAGS
from zak_sionna.cli.quantities import (
    DECIBELS,
    HERTZ,
    PLAIN,
    SECONDS,
    SHARE,
    SPEED,
    Units,
    bits_per_symbol,
    code_rate,
    pair,
    quantities,
    quantity,
)
from zak_sionna.studies.catalog import LINKS
from zak_sionna.sweeps.limits import check_mcs

Settings = dict[str, Any]

_SPEED_OF_LIGHT = 299_792_458.0
_AS_TYPED = (
    "guard_width",
    "doppler_taps",
    "pilot_boost_db",
    "pulse_span",
    "stopband_attenuation_db",
    "low_papr",
    "interleave",
)


def link_names(items: list[str] | None) -> list[str]:
    names = [name.strip().lower() for item in items or ["precoded"] for name in item.split(",")]
    return [checks.choice("--link", name, LINKS) for name in dict.fromkeys(names)]


def carrier(frequency: str | None, speed: str | None, phase_noise: bool) -> float | None:
    if frequency is None:
        if speed is not None or phase_noise:
            user = "--phase-noise" if speed is None else f"--speed {speed}"
            raise ValueError(f"{user} needs --carrier-frequency: give both or neither.")
        return None
    if speed is None and not phase_noise:
        raise ValueError(
            f"--carrier-frequency {frequency} has no effect without --speed or --phase-noise: give "
            "both or neither."
        )
    hertz = quantity("--carrier-frequency", frequency, HERTZ)
    return checks.number("--carrier-frequency", hertz, 1e6, unit="hertz or with a unit: 3.5GHz")


def doppler_shifts(
    max_doppler: str | None, speed: str | None, carrier: float | None
) -> list[float]:
    """The Doppler shifts asked for. With none, the channel decides."""
    not_both("--max-doppler", max_doppler, "--speed", speed)
    shifts = _list("--max-doppler", max_doppler, HERTZ) or []
    if speed is not None and carrier is not None:
        shifts = [v * carrier / _SPEED_OF_LIGHT for v in quantities("--speed", speed, SPEED)]
    return [checks.number("--max-doppler", shift, 0, unit="hertz") for shift in shifts]


def snr_and_pdr(
    total_snr_db: str | None, ebno_db: str | None, pdr_db: str | None, is_searched: bool
) -> Settings:
    """As arguments of ``sweep``."""
    not_both("--total-snr-db", total_snr_db, "--ebno-db", ebno_db)
    snr = checks.given(
        total_snr_db=_list("--total-snr-db", total_snr_db, DECIBELS),
        ebno_db=_list("--ebno-db", ebno_db, DECIBELS),
    )
    return (snr if snr or is_searched else {"total_snr_db": 15.4}) | {
        "pdr_db": _list("--pdr-db", pdr_db, DECIBELS)
    }


def mcs_axis(
    mcs: str | None, table: int | None, modulation: str | None, coderate: str | None, uncoded: bool
) -> Settings:
    for name, value in ("--modulation", modulation), ("--coderate", coderate):
        not_both("--mcs", mcs, name, value)
    not_both("--mcs", mcs, "--uncoded", uncoded or None)
    if mcs is None:
        if table is not None:
            raise ValueError(f"--mcs-table {table} has no effect without --mcs: give that too.")
        return {}
    table = 1 if table is None else table
    return {"mcs": check_mcs(quantities("--mcs", mcs, PLAIN), table), "mcs_table": table}


def coding(modulation: str | None, coderate: str | None, uncoded: bool) -> Settings:
    not_both("--coderate", coderate, "--uncoded", uncoded or None)
    rate = None if uncoded else code_rate("1/2" if coderate is None else coderate)
    return {
        "num_bits_per_symbol": bits_per_symbol("qpsk" if modulation is None else modulation),
        "coderate": rate,
    }


def csit_options(
    csit: str, frames: int | None, energy_db: float | None, lead_time: str | None
) -> Settings:
    lead = None if lead_time is None else quantity("--lead-time", lead_time, SECONDS)
    uplink, csit = (
        checks.given(num_frames=frames, energy_db=energy_db, lead_time=lead),
        csit.lower(),
    )
    if csit == "perfect" and uplink:
        raise ValueError(f"There is no uplink pilot for {uplink}: give --csit stale or predicted.")
    if csit == "stale" and frames is not None:
        checks.warn(
            f"--uplink-frames {frames} has no effect: --csit stale uses the last frame alone."
        )
    return {} if csit == "perfect" else {"csit": csit, "uplink": uplink}


def iterative(pilots: str | None, iterations: int | None) -> Settings:
    layout: Any = pilots and pilots.strip().lower()
    if layout not in (None, "spread"):
        layout = pair("--pilots", layout, "3x5, or the word spread")
    count = None if iterations is None else checks.integer("--iterations", iterations, 1)
    return {"pilots": layout, "iterations": count}


def ofdm(spacing: str | None, pilots: str | None, interpolation: str | None) -> Settings:
    return {
        "subcarrier_spacing": spacing and quantity("--subcarrier-spacing", spacing, HERTZ),
        "pilot_spacing": pilots and pair("--pilot-spacing", pilots, "2x6"),
        "interpolation": interpolation and interpolation.lower(),
    }


def durations(**texts: str | None) -> Settings:
    return {
        name: quantity(f"--{name.replace('_', '-')}", text, SECONDS)
        for name, text in checks.given(**texts).items()
    }


def links_asked_for(typed: Settings, antennas: Antennas) -> dict[str, Settings]:
    """By name, each link's own settings among the options of ``simulate``."""

    def of(*names: str) -> list[Any]:
        return [typed[name] for name in names]

    guard = typed["guard_band"]
    return for_each_link(
        link_names(typed["link"]),
        antennas,
        **csit_options(
            typed["csit"] or "perfect", *of("uplink_frames", "uplink_energy_db", "lead_time")
        ),
        **{name: typed[name] for name in _AS_TYPED},
        guard_band=guard and quantity("--guard-band", guard, SHARE),
        **iterative(*of("pilots", "iterations")),
        **ofdm(*of("subcarrier_spacing", "pilot_spacing", "interpolation")),
        **durations(cyclic_prefix=typed["cyclic_prefix"], window_length=typed["window_length"]),
    )


def for_each_link(names: list[str], antennas: Antennas, **options: Any) -> dict[str, Settings]:
    """Each link's own settings: those given that its entry in the catalogue names."""
    able = [name for name, entry in LINKS.items() if entry.serves(antennas)]
    for name in set(names) - set(able):
        flags = " ".join(
            f"{ANTENNA_FLAGS[key]} {count}" for key, count in antennas.arguments.items()
        )
        raise ValueError(f"--link {name} does not support {flags}: choose {' or '.join(able)}.")
    stated = checks.given(**options)
    taken = {
        name: entry.options + (entry.in_downlink if antennas.is_downlink else ())
        for name, entry in LINKS.items()
    }
    for key, value in stated.items():
        takers = [name for name in LINKS if key in taken[name]]
        if not set(takers) & set(names):
            takers += [
                f"{name} with --tx-antennas"
                for name, entry in LINKS.items()
                if key in entry.in_downlink and name not in takers
            ]
            raise ValueError(
                f"--{key.replace('_', '-')} {value} applies only to --link {' or '.join(takers)}: "
                "add such a link, or leave it out."
            )
    return {name: {k: v for k, v in stated.items() if k in taken[name]} for name in names}


def _list(name: str, text: str | None, units: Units) -> list[float] | None:
    return None if text is None else quantities(name, text, units)


def not_both(first: str, first_value: Any, second: str, second_value: Any) -> None:
    if first_value is not None and second_value is not None:
        raise ValueError(f"{first} {first_value} and {second} contradict each other: give one.")
