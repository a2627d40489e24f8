"""``simulate``: any links at any points."""

import json
from pathlib import Path
from typing import Annotated, Any

from zak_sionna import checks
from zak_sionna.cli import options
from zak_sionna.cli.console import plain_errors, print_rows, simulating
from zak_sionna.cli.options import option, parse_setup
from zak_sionna.cli.quantities import (
    DECIBELS,
    HERTZ,
    SECONDS,
    SPEED,
    Units,
    bits_per_symbol,
    code_rate,
    pair,
    quantities,
    quantity,
)
from zak_sionna.experiments.limits import check_budget

LINKS = ("precoded", "precoded-rzf", "conventional", "ofdm")
_SPEED_OF_LIGHT = 299_792_458.0


def _values(panel: str, text: str, default: str | bool = False) -> Any:
    return option(panel, text, metavar="LIST", show_default=default)


def simulate(
    link: Annotated[
        list[str] | None,
        option(
            "Link", f"{', '.join(LINKS)}; repeat for more.", metavar="NAME", show_default="precoded"
        ),
    ] = None,
    modulation: Annotated[str, option("Link", "4qam, 16qam, 64qam or 256qam.")] = "4qam",
    coderate: Annotated[
        str | None, option("Link", "Of the 5G LDPC code, from 1/5 to 0.95.", show_default="1/2")
    ] = None,
    uncoded: Annotated[bool, option("Link", "Leave the code out.", "--uncoded")] = False,
    perfect_csi: Annotated[
        bool, option("Link", "The receiver knows the channel.", "--perfect-csi")
    ] = False,
    guard_width: Annotated[int | None, option("Link", "Of the conventional link's strip.")] = None,
    total_snr_db: Annotated[
        str | None, _values("Points", "Energy of a frame, pilot and data, over MN·N0.", "15.4")
    ] = None,
    ebno_db: Annotated[str | None, _values("Points", "Eb/N0 instead; it charges pilots.")] = None,
    max_doppler: Annotated[
        str | None, _values("Points", "The largest Doppler shift.", "1kHz")
    ] = None,
    speed: Annotated[str | None, _values("Points", "In m/s or km/h, instead of a shift.")] = None,
    carrier_frequency: Annotated[
        str | None, option("Points", "Goes with --speed.", metavar="HZ")
    ] = None,
    pdr_db: Annotated[
        str | None, _values("Points", "Pilot-to-data ratio.", "-10 precoded, 0 conventional")
    ] = None,
    channel: options.ChannelName = None,
    delay_spread: options.DelaySpread = None,
    profile: options.Profile = None,
    grid: options.Grid = "18x18",
    doppler_period: options.DopplerPeriod = "30kHz",
    pulse: options.PulseName = "rrc",
    rolloff: options.Rolloff = None,
    csit: Annotated[
        str, option("Transmitter's knowledge", "perfect, stale or predicted.")
    ] = "perfect",
    uplink_frames: Annotated[
        int | None, option("Transmitter's knowledge", "Pilot frames received.", show_default="4")
    ] = None,
    uplink_energy_db: Annotated[
        float | None,
        option("Transmitter's knowledge", "Of each, over MN data symbols.", show_default="0"),
    ] = None,
    lead_time: Annotated[
        str | None,
        option(
            "Transmitter's knowledge",
            "From the last one to the downlink frame.",
            show_default="a frame",
        ),
    ] = None,
    subcarrier_spacing: Annotated[
        str | None, option("OFDM", "In hertz.", show_default="the Doppler period")
    ] = None,
    pilot_spacing: Annotated[
        str | None, option("OFDM", "Symbols by subcarriers.", show_default="2x6")
    ] = None,
    interpolation: Annotated[
        str | None, option("OFDM", "linear or lmmse.", show_default="lmmse")
    ] = None,
    frames: Annotated[
        int, option("Run", "The most frames a point; more extends a stored run.")
    ] = 1000,
    target_errors: Annotated[
        int | None, option("Run", "Stop a point at this many block errors.")
    ] = None,
    seed: options.Seed = 1,
    batch_size: Annotated[
        int | None, option("Run", "Frames at a time.", show_default="what fits")
    ] = None,
    out: Annotated[
        Path | None, option("Run", "Store, resume and plot here.", metavar="DIR")
    ] = None,
    scheduler: options.Scheduler = None,
    as_json: Annotated[
        bool, option("Run", "Print one JSON list, a row a point.", "--json")
    ] = False,
) -> None:
    """Simulate links at every combination of the points given.

    A LIST is like -5,0,5 or 0,500,1kHz, and may hold ranges start:stop:step.
    """
    with plain_errors():
        names = _link_names(link)
        check_budget(frames, target_errors)
        setup = parse_setup(grid, doppler_period, pulse, rolloff, channel, delay_spread, profile)
        shifts = _doppler_shifts(max_doppler, speed, carrier_frequency)
        _not_both("--total-snr-db", total_snr_db, "--ebno-db", ebno_db)
        _not_both("--coderate", coderate, "--uncoded", uncoded or None)
        axes = _given(
            total_snr_db=_list("--total-snr-db", total_snr_db, DECIBELS),
            ebno_db=_list("--ebno-db", ebno_db, DECIBELS),
        ) or {"total_snr_db": 15.4}
        axes["pdr_db"] = _list("--pdr-db", pdr_db, DECIBELS)
        common: dict[str, Any] = {
            "num_bits_per_symbol": bits_per_symbol(modulation),
            "coderate": None if uncoded else code_rate(coderate or "1/2"),
            "perfect_csi": perfect_csi,
        }
        uplink = _given(
            num_frames=uplink_frames,
            energy_db=uplink_energy_db,
            lead_time=lead_time and quantity("--lead-time", lead_time, SECONDS),
        )
        own = {
            "precoded": _transmitter_knowledge(csit.lower(), uplink),
            "conventional": _given(guard_width=guard_width),
            "ofdm": _given(
                subcarrier_spacing=subcarrier_spacing
                and quantity("--subcarrier-spacing", subcarrier_spacing, HERTZ),
                pilot_spacing=pilot_spacing and pair("--pilot-spacing", pilot_spacing, "2x6"),
                interpolation=interpolation and interpolation.lower(),
            ),
        }
        families = {name: name.split("-")[0] for name in names}
        for family, settings in own.items():
            if settings and family not in families.values():
                raise ValueError(f"{settings} applies to --link {family} alone: add that link.")

        with simulating() as progress:
            from zak_sionna.experiments.sweep import sweep

            shared = setup(max(shifts))
            results = sweep(
                {name: shared.link(name, **common, **own[families[name]]) for name in names},
                **axes,
                max_doppler=shifts,
                frames=frames,
                target_errors=target_errors,
                seed=seed,
                batch_size=batch_size,
                out=out,
                scheduler=scheduler,
                progress=progress,
            )
    if as_json:
        print(json.dumps(results.rows, indent=1))
    else:
        print_rows(results.rows)


def _link_names(given: list[str] | None) -> list[str]:
    names = [name.strip().lower() for item in given or ["precoded"] for name in item.split(",")]
    return [checks.choice("--link", name, LINKS) for name in dict.fromkeys(names)]


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _list(name: str, text: str | None, units: Units) -> list[float] | None:
    return None if text is None else quantities(name, text, units)


def _not_both(first: str, first_value: Any, second: str, second_value: Any) -> None:
    if first_value is not None and second_value is not None:
        raise ValueError(f"{first} {first_value} and {second} contradict each other: give one.")


def _doppler_shifts(max_doppler: str | None, speed: str | None, carrier: str | None) -> list[float]:
    _not_both("--max-doppler", max_doppler, "--speed", speed)
    if speed is not None and carrier is not None:
        frequency = quantity("--carrier-frequency", carrier, HERTZ)
        checks.number("--carrier-frequency", frequency, 1e6, unit="hertz or with a unit: 3.5GHz")
        shifts = [v * frequency / _SPEED_OF_LIGHT for v in quantities("--speed", speed, SPEED)]
    elif speed is None and carrier is None:
        shifts = quantities("--max-doppler", "1kHz" if max_doppler is None else max_doppler, HERTZ)
    else:
        raise ValueError(
            f"--speed {speed} and --carrier-frequency {carrier}: give both or neither."
        )
    return [checks.number("--max-doppler", shift, 0, unit="hertz") for shift in shifts]


def _transmitter_knowledge(csit: str, uplink: dict[str, Any]) -> dict[str, Any]:
    if checks.choice("--csit", csit, ("perfect", "stale", "predicted")) != "perfect":
        return {"csit": csit, "uplink": uplink}
    if uplink:
        raise ValueError(f"--csit perfect has no uplink for {uplink}: choose stale or predicted.")
    return {}
