"""``transmit`` and ``receive``: files to and from a software radio."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import SISO
from zak_sionna.cli import options, settings
from zak_sionna.cli.console import plain_errors, say, simulating
from zak_sionna.cli.options import flag, option, parse_setup
from zak_sionna.cli.quantities import HERTZ, quantity
from zak_sionna.recordings.containers import DATA, META, metadata_of
from zak_sionna.studies.catalog import LINKS
from zak_sionna.sweeps.files import replacing

WITHOUT_CSIT = ("iterative", "conventional", "ofdm", "dft-s-ofdm", "zak-ofdm", "mc-otfs", "afdm")
Force = Annotated[bool, flag("Files", "--force", "Overwrite the files that exist.")]


def transmit(
    file: Annotated[Path, typer.Argument(help="The file to send.", rich_help_panel="Files")],
    out: Annotated[Path, option("Files", "NAME", f"Write NAME{META} and NAME{DATA}.")],
    force: Force = False,
    sample_rate: Annotated[
        str | None,
        option("Files", "HZ", "A sampling rate that your radio has.", default="the link's own"),
    ] = None,
    link: Annotated[
        str, option("Link", "NAME", f"One of {', '.join(WITHOUT_CSIT)}.")
    ] = "iterative",
    modulation: options.Modulation = None,
    coderate: options.Coderate = None,
    pilots: options.Pilots = None,
    channel: options.ChannelName = None,
    delay_spread: options.DelaySpread = None,
    profile: options.Profile = None,
    max_doppler: Annotated[
        str | None, option("Channel", "HZ", "The maximum Doppler shift to expect.", default="1kHz")
    ] = None,
    grid: options.Grid = "18x18",
    doppler_period: options.DopplerPeriod = "30kHz",
    pulse: options.PulseName = "rrc",
    rolloff: options.Rolloff = None,
    subcarrier_spacing: options.SubcarrierSpacing = None,
    pilot_spacing: options.PilotSpacing = None,
    cyclic_prefix: options.CyclicPrefix = None,
    window_length: options.WindowLength = None,
    low_papr: options.LowPAPR = None,
) -> None:
    """Turn a file into a SigMF recording for a software radio.

    The channel's options say what the link is sized for. No channel is applied.
    """
    with plain_errors():
        if (link := link.lower()) in LINKS.keys() - set(WITHOUT_CSIT):
            raise ValueError(
                f"--link {link} needs to know the channel, and a recording cannot: choose one of "
                f"{', '.join(WITHOUT_CSIT)}."
            )
        (own,) = settings.for_each_link(
            [checks.choice("--link", link, WITHOUT_CSIT)],
            SISO,
            low_papr=low_papr,
            **settings.iterative(pilots, None),
            **settings.ofdm(subcarrier_spacing, pilot_spacing, None),
            **settings.durations(cyclic_prefix=cyclic_prefix, window_length=window_length),
        ).values()
        own |= settings.coding(modulation, coderate, False)
        setup = parse_setup(
            grid, doppler_period, pulse, rolloff, channel, delay_spread, profile, SISO
        )
        shifts = [] if max_doppler is None else [quantity("--max-doppler", max_doppler, HERTZ)]
        rate = _hertz(sample_rate)
        stem = out.name.removesuffix(META).removesuffix(DATA)
        meta, data = (_free(out.with_name(stem + suffix), force) for suffix in (META, DATA))
        content = file.read_bytes()
        with simulating() as progress:
            from zak_sionna.recordings import transmitter

            made = setup(shifts).link(link, synchronize=True, **own)
            sizes = transmitter.transmit(content, made, meta, data, rate, progress)
    print(
        f"{meta}: {len(content)} bytes in {sizes['frames']} frames and {sizes['bursts']} bursts, "
        f"{sizes['samples'] / sizes['rate']:.3g} s at {sizes['rate']:.10g} samples a second."
    )


def receive(
    capture: Annotated[
        Path,
        typer.Argument(help="SigMF or its archive, WAV, or raw I/Q.", rich_help_panel="Files"),
    ],
    out: Annotated[Path, option("Files", "FILE", "Write the file that was sent here.")],
    settings_file: Annotated[
        Path | None,
        option(
            "Files",
            "FILE",
            "The metadata that transmit wrote.",
            "--settings",
            default="the capture's own",
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        option(
            "Files",
            "FILE",
            "Draw the first good frame's delay-Doppler channel as a PNG file, or the capture's "
            "spectrum if no frame is good.",
        ),
    ] = None,
    force: Force = False,
    sample_rate: Annotated[
        str | None, option("Raw I/Q", "HZ", "The sampling rate, if no metadata state it.")
    ] = None,
    datatype: Annotated[
        str | None, option("Raw I/Q", "TYPE", "The samples' type: cf32, ci16, ci8 or cu8.")
    ] = None,
) -> None:
    """Turn a radio's capture of that recording back into the file.

    If frames are missing, it says which, writes the rest to FILE.partial, and exits with 1.
    """
    with plain_errors():
        from zak_sionna.recordings.capture import Capture

        source = Capture(capture, _hertz(sample_rate), datatype)
        fields = metadata_of(settings_file or capture)["global"]
        if plot is not None and plot.suffix.lower() != ".png":
            raise ValueError(f"--plot {str(plot)!r} is no PNG file: end it in .png.")
        partial = out.with_name(out.name + ".partial")
        for path in filter(None, (out, partial, plot)):
            _free(path, force)
        survey, results = source.survey(), sys.stdout
        with simulating() as progress:
            from zak_sionna.cli.reception import decode

            delivery = decode(source, survey, fields, plot, progress, results)
        if delivery.content or not delivery.problem:
            with replacing(partial if delivery.problem else out) as scratch:
                scratch.write_bytes(delivery.content)
    if delivery.problem:
        kept = f" The rest is in {partial}, with zeros in the gaps." * bool(delivery.content)
        say(f"Error: {delivery.problem}{kept}")
        raise typer.Exit(1)
    print(f"{out}: all {len(delivery.content)} bytes, and their digest is right.")


def _hertz(sample_rate: str | None) -> float | None:
    return None if sample_rate is None else quantity("--sample-rate", sample_rate, HERTZ)


def _free(path: Path, force: bool) -> Path:
    if path.is_dir() or not path.parent.is_dir():
        raise FileNotFoundError(
            f"{str(path)!r} cannot be written: name a file in a folder that exists."
        )
    if os.path.lexists(path) and not force:
        raise FileExistsError(f"{str(path)!r} exists: choose another name, or give --force.")
    return path
