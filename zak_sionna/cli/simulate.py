"""``simulate``: any links at any points."""

import json
from pathlib import Path
from typing import Annotated, Any

from zak_sionna.cli import options, settings
from zak_sionna.cli.console import plain_errors, print_rows, simulating
from zak_sionna.cli.options import option, parse_setup
from zak_sionna.studies.catalog import LINKS
from zak_sionna.sweeps.limits import check_budget


def _values(panel: str, text: str, default: str | bool = False) -> Any:
    return option(panel, text, metavar="LIST", show_default=default)


def simulate(
    link: Annotated[
        list[str] | None,
        option(
            "Link", f"{', '.join(LINKS)}; repeat for more.", metavar="NAME", show_default="precoded"
        ),
    ] = None,
    modulation: Annotated[str, option("Link", "bpsk, 4qam, 16qam, 64qam or 256qam.")] = "4qam",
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
        str | None,
        _values("Points", "The largest Doppler shift.", "1kHz, or what a profile states"),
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
        check_budget(frames, target_errors)
        setup = parse_setup(grid, doppler_period, pulse, rolloff, channel, delay_spread, profile)
        shifts = settings.doppler_shifts(max_doppler, speed, carrier_frequency)
        axes = settings.snr_and_pdr(total_snr_db, ebno_db, pdr_db)
        common = settings.coding(modulation, coderate, uncoded)
        common["perfect_csi"] = perfect_csi
        requested = settings.for_each_link(
            settings.link_names(link),
            **settings.transmitter_knowledge(csit, uplink_frames, uplink_energy_db, lead_time),
            guard_width=guard_width,
            **settings.ofdm(subcarrier_spacing, pilot_spacing, interpolation),
        )
        with simulating() as progress:
            from zak_sionna.sweeps.sweep import sweep

            shared = setup(shifts)
            results = sweep(
                {name: shared.link(name, **common, **own) for name, own in requested.items()},
                **axes,
                max_doppler=shifts or shared.channel.max_doppler,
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
