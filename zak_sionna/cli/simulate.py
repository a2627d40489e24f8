"""``simulate``: any links at any points."""

import json
from pathlib import Path
from typing import Annotated

from zak_sionna.cli import options, sequences, settings
from zak_sionna.cli.console import plain_errors, print_rows, print_snrs, simulating
from zak_sionna.cli.hardware import Hardware
from zak_sionna.cli.options import flag, option, parse_setup
from zak_sionna.cli.quantities import HERTZ, SHARE, quantity
from zak_sionna.studies.catalog import LINKS
from zak_sionna.sweeps.limits import check_budget, check_target_bler

_CSIT = "Channel state information at the transmitter (CSIT)"
_SEQUENCE = "Frames in sequence"


def simulate(
    link: Annotated[
        list[str] | None,
        option(
            "Link", "NAME", f"One of {', '.join(LINKS)}. Repeat it for more.", default="precoded"
        ),
    ] = None,
    modulation: options.Modulation = None,
    coderate: options.Coderate = None,
    uncoded: Annotated[bool, flag("Link", "--uncoded", "Leave the code out.")] = False,
    perfect_csi: Annotated[
        bool, flag("Link", "--perfect-csi", "Give the receiver perfect CSI.")
    ] = False,
    guard_width: Annotated[
        int | None,
        option(
            "Link",
            "N",
            "The delay rows of the conventional link's guard strip.",
            default="what the channel needs",
        ),
    ] = None,
    doppler_taps: Annotated[
        int | None,
        option(
            "Link",
            "N",
            "The Doppler bins to either side of its pilot that the conventional link reads off.",
            default="all",
        ),
    ] = None,
    pilots: options.Pilots = None,
    iterations: Annotated[
        int | None,
        option("Link", "N", "The maximum number of turbo iterations.", default="4, and 1 for ofdm"),
    ] = None,
    total_snr_db: Annotated[
        str | None,
        option(
            "Points",
            "LIST",
            "The energy of a frame, pilot and data, over that of the noise on its carriers.",
            default="15.4",
        ),
    ] = None,
    ebno_db: Annotated[
        str | None,
        option(
            "Points", "LIST", "Eb/N0 in place of the total SNR. It counts the pilots' energy too."
        ),
    ] = None,
    max_doppler: Annotated[
        str | None,
        option(
            "Points", "LIST", "The maximum Doppler shift.", default="1kHz, or what a profile states"
        ),
    ] = None,
    speed: Annotated[
        str | None, option("Points", "LIST", "The speed in m/s or km/h, in place of --max-doppler.")
    ] = None,
    carrier_frequency: Annotated[
        str | None,
        option("Points", "HZ", "The carrier frequency, for --speed and --phase-noise."),
    ] = None,
    pdr_db: Annotated[
        str | None,
        option(
            "Points",
            "LIST",
            "The pilot-to-data ratio: the pilot's energy over that of all the data.",
            default="-10 precoded, 0 conventional; iterative chooses",
        ),
    ] = None,
    mcs: Annotated[
        str | None,
        option("Points", "LIST", "NR's MCS indices, in place of --modulation and --coderate."),
    ] = None,
    mcs_table: Annotated[
        int | None,
        option("Points", "N", "Their PDSCH table: 1 up to 64-QAM, 2 up to 256-QAM.", default="1"),
    ] = None,
    target_bler: Annotated[
        str | None,
        option(
            "Points",
            "SHARE",
            "Find the SNR at which each curve has this BLER, such as 10%, without a list of SNRs.",
        ),
    ] = None,
    channel: options.ChannelName = None,
    delay_spread: options.DelaySpread = None,
    profile: options.Profile = None,
    delay_offset: Annotated[
        str | None, option("Channel", "TIME", "A delay that all paths share.", default="0")
    ] = None,
    doppler_offset: Annotated[
        str | None, option("Channel", "HZ", "A Doppler shift that all paths share.", default="0")
    ] = None,
    synchronize: Annotated[
        bool,
        flag(
            "Channel",
            "--synchronize",
            "Find each frame and its offsets from a preamble. Otherwise the receiver is told them.",
        ),
    ] = False,
    grid: options.Grid = "18x18",
    doppler_period: options.DopplerPeriod = "30kHz",
    pulse: options.PulseName = "rrc",
    rolloff: options.Rolloff = None,
    tx_antennas: options.TxAntennas = None,
    rx_antennas: options.RxAntennas = None,
    users: options.Users = None,
    csit: Annotated[
        str | None,
        option(
            _CSIT,
            "KIND",
            "One of perfect, stale (from the last uplink pilot), predicted (from several) and tdd "
            "(from the uplink's data frames).",
            default="perfect if the link precodes",
        ),
    ] = None,
    uplink_frames: Annotated[
        int | None, option(_CSIT, "N", "The uplink frames to predict from.", default="4, 8 in tdd")
    ] = None,
    reciprocity_error: Annotated[
        str | None, option(_CSIT, "SHARE", "In tdd, each antenna's RMS gain error.", default="0")
    ] = None,
    uplink_energy_db: Annotated[
        float | None,
        option(_CSIT, "DB", "Each uplink frame's energy over a data frame's.", default="0"),
    ] = None,
    lead_time: Annotated[
        str | None,
        option(
            _CSIT,
            "TIME",
            "The time from the last uplink frame to the downlink frame.",
            default="one frame",
        ),
    ] = None,
    link_adaptation: Annotated[
        bool,
        flag(_SEQUENCE, "--link-adaptation", "Choose each MCS, and hold --target-bler, or 10%."),
    ] = False,
    harq: Annotated[
        int | None, option(_SEQUENCE, "N", "Send a block up to this many times.", default="1")
    ] = None,
    combining: Annotated[
        str | None, option(_SEQUENCE, "KIND", "Either incremental or chase.", default="incremental")
    ] = None,
    feedback_delay: Annotated[
        int | None, option(_SEQUENCE, "N", "The frames that feedback takes.", default="4")
    ] = None,
    sequence_length: Annotated[
        int | None, option(_SEQUENCE, "N", "The frames counted over one channel.", default="100")
    ] = None,
    subcarrier_spacing: options.SubcarrierSpacing = None,
    pilot_spacing: options.PilotSpacing = None,
    interpolation: Annotated[
        str | None,
        option("OFDM", "NAME", "How to estimate between pilots: linear or lmmse.", default="lmmse"),
    ] = None,
    pilot_boost_db: Annotated[
        float | None, option("OFDM", "DB", "A pilot's power over a data symbol's.", default="0")
    ] = None,
    interleave: Annotated[
        bool | None,
        flag(
            "OFDM",
            "--interleave/--no-interleave",
            "Spread each code block over the whole frame.",
            "if there are several",
        ),
    ] = None,
    cyclic_prefix: options.CyclicPrefix = None,
    window_length: options.WindowLength = None,
    guard_band: Annotated[
        str | None,
        option("OFDM", "SHARE", "The guard band's share of the bandwidth.", default="10%"),
    ] = None,
    stopband_attenuation_db: Annotated[
        float | None,
        option("OFDM", "DB", "A transmit filter's attenuation in adjacent channels.", default="0"),
    ] = None,
    oversampling: Annotated[
        int | None,
        option(
            "Hardware",
            "N",
            "Run on the waveform, sampled at N times the bandwidth.",
            default="4 with an impairment",
        ),
    ] = None,
    backoff_db: Annotated[
        str | None, option("Hardware", "LIST", "Add a Rapp amplifier with this input back-off.")
    ] = None,
    frequency_offset: Annotated[
        str | None, option("Hardware", "LIST", "Add a carrier frequency offset at the receiver.")
    ] = None,
    phase_noise: Annotated[
        bool, flag("Hardware", "--phase-noise", "Add the phase noise of TR 38.803 at the receiver.")
    ] = False,
    adc_bits: Annotated[
        int | None, option("Hardware", "N", "Add an ADC with this resolution.")
    ] = None,
    pulse_span: Annotated[
        int | None, option("Hardware", "N", "Cut the pulse of Zak-OTFS to this many delay bins.")
    ] = None,
    low_papr: options.LowPAPR = None,
    frames: Annotated[
        int | None,
        option(
            "Run",
            "N",
            "The maximum number of frames at each point. A higher number extends a stored run.",
            default="1000, or 64 sequences",
        ),
    ] = None,
    target_errors: Annotated[
        int | None, option("Run", "N", "Stop a point at this many block errors.")
    ] = None,
    seed: options.Seed = 1,
    batch_size: Annotated[
        int | None,
        option("Run", "N", "The frames to simulate at a time.", default="what fits in memory"),
    ] = None,
    out: Annotated[
        Path | None,
        option("Run", "FOLDER", "Store and plot the results here, and resume from them."),
    ] = None,
    scheduler: options.Scheduler = None,
    no_cache: options.NoCache = False,
    as_json: Annotated[
        bool,
        flag(
            "Run",
            "--json",
            "Print one JSON list, with a row for each point, or with --target-bler for each curve.",
        ),
    ] = False,
    importance_sampling: Annotated[
        bool,
        flag(
            "Rare errors",
            "--importance-sampling",
            "Draw mostly deep fades, and weigh each frame so that the rates stay unbiased.",
        ),
    ] = False,
    target_precision: Annotated[
        str | None,
        option(
            "Rare errors",
            "SHARE",
            "Stop a point once its error rate is known to within this share, such as 10% or 0.1.",
        ),
    ] = None,
) -> None:
    """Simulate links at every combination of the points given.

    A LIST is like -5,0,5 or 0,500,1kHz, and may hold ranges start:stop:step. HZ and TIME are in
    hertz and seconds, or carry a unit, as in 30kHz and 300ns. For example:

    \b
      zak-sionna simulate --link precoded --link ofdm --total-snr-db 0:18:3
    """
    typed = dict(locals())
    with plain_errors():
        sequence = sequences.options_of(
            link_adaptation, harq, combining, feedback_delay, sequence_length, csit
        )
        if link_adaptation:
            for name, value in ("--modulation", modulation), ("--coderate", coderate):
                settings.not_both(name, value, "--link-adaptation", True)
            sequence |= sequences.outer_loop(target_bler, mcs_table)
            target_bler = mcs_table = None
        sequence |= sequences.tdd(sequence, uplink_frames, reciprocity_error)
        if sequence.get("csit") == "tdd":
            csit = uplink_frames = None
        frames = sequences.default_frames(sequence) if frames is None else frames
        share = None
        if target_precision is not None:
            share = quantity("--target-precision", target_precision, SHARE)
        check_budget(frames, target_errors, share, importance_sampling)
        antennas = options.parse_antennas(tx_antennas, rx_antennas, users)
        setup = parse_setup(
            grid, doppler_period, pulse, rolloff, channel, delay_spread, profile, antennas
        )
        carrier = settings.carrier(carrier_frequency, speed, phase_noise)
        shifts = settings.doppler_shifts(max_doppler, speed, carrier)
        hardware = Hardware.of(backoff_db, frequency_offset, phase_noise and carrier, adc_bits)
        target = None
        if target_bler is not None:
            target = quantity("--target-bler", target_bler, SHARE)
            check_target_bler(target, frames, importance_sampling)
        axes = settings.snr_and_pdr(total_snr_db, ebno_db, pdr_db, is_searched=bool(target))
        axes |= settings.mcs_axis(mcs, mcs_table, modulation, coderate, uncoded)
        common = settings.coding(modulation, coderate, uncoded)
        common |= {"perfect_csi": perfect_csi, "oversampling": oversampling}
        common["synchronize"] = synchronize
        offsets = settings.durations(delay_offset=delay_offset)
        if doppler_offset is not None:
            offsets["doppler_offset"] = quantity("--doppler-offset", doppler_offset, HERTZ)
        settings.not_both("--pdr-db", pdr_db, "--low-papr", low_papr or None)
        typed |= {"csit": csit, "uplink_frames": uplink_frames}
        requested = settings.links_asked_for(typed, antennas)
        with simulating() as progress:
            from zak_sionna.sweeps.sweep import sweep

            shared, common = setup(shifts).offset_by(**offsets), common | hardware.layers()
            links = {name: shared.link(name, **common, **own) for name, own in requested.items()}
            results = sweep(
                sequences.around(links, sequence),
                **axes | hardware.axes(),
                max_doppler=shifts or shared.channel.max_doppler,
                frames=frames,
                target_errors=target_errors,
                seed=seed,
                batch_size=batch_size,
                out=out,
                scheduler=scheduler,
                progress=progress,
                importance_sampling=importance_sampling,
                target_precision=share,
                target_bler=target,
            )
        found = target and results.snr_at(target)
    if as_json:
        print(json.dumps(found or results.rows, indent=1))
        return
    print_rows(results.rows)
    if found:
        print_snrs(found)
