"""``transmit`` and ``receive``: files to and from a software radio."""

import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import SISO
from zak_sionna.cli import options, settings
from zak_sionna.cli.console import plain_errors, say, simulating
from zak_sionna.cli.options import flag, option, parse_setup
from zak_sionna.cli.quantities import HERTZ, quantity
from zak_sionna.recordings.capture import DATA, META, Capture, metadata_of
from zak_sionna.studies.catalog import LINKS
from zak_sionna.sweeps.files import replacing

_WITHOUT_CSIT = ("iterative", "conventional", "ofdm", "dft-s-ofdm", "zak-ofdm", "mc-otfs", "afdm")
_FRAMES_WORTH_COMPILING = 8192
_MOST_OVERSAMPLED = 1000
Force = Annotated[bool, flag("Files", "--force", "Overwrite the files that exist.")]


def transmit(
    file: Annotated[Path, typer.Argument(help="The file to send.", rich_help_panel="Files")],
    out: Annotated[Path, option("Files", "NAME", f"Write NAME{META} and NAME{DATA}.")],
    force: Force = False,
    link: Annotated[
        str, option("Link", "NAME", f"One of {', '.join(_WITHOUT_CSIT)}.")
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
        if (link := link.lower()) in LINKS.keys() - set(_WITHOUT_CSIT):
            raise ValueError(
                f"--link {link} needs to know the channel, and a recording cannot: choose one of "
                f"{', '.join(_WITHOUT_CSIT)}."
            )
        (own,) = settings.for_each_link(
            [checks.choice("--link", link, _WITHOUT_CSIT)],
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
        stem = out.name.removesuffix(META).removesuffix(DATA)
        meta, data = (_free(out.with_name(stem + suffix), force) for suffix in (META, DATA))
        content = file.read_bytes()
        with simulating() as progress:
            from zak_sionna.recordings import transmitter

            made = setup(shifts).link(link, synchronize=True, **own)
            sizes = transmitter.transmit(content, made, meta, data, progress)
    print(
        f"{meta}: {len(content)} bytes in {sizes['frames']} frames and {sizes['bursts']} bursts, "
        f"{sizes['samples'] / sizes['rate']:.3g} s at {sizes['rate']:.10g} samples a second."
    )


def receive(
    capture: Annotated[
        Path,
        typer.Argument(help="A SigMF recording or archive, or raw I/Q.", rich_help_panel="Files"),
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
            "Files", "FILE", "Draw the first good frame's delay-Doppler channel, as a PNG file."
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
        rate = None if sample_rate is None else quantity("--sample-rate", sample_rate, HERTZ)
        source, fields = Capture.of(capture, rate, datatype), metadata_of(settings_file or capture)
        if plot is not None and plot.suffix.lower() != ".png":
            raise ValueError(f"--plot {str(plot)!r} is no PNG file: end it in .png.")
        partial = out.with_name(out.name + ".partial")
        for path in filter(None, (out, partial, plot)):
            _free(path, force)
        num_samples, results = source.survey(), sys.stdout
        with simulating() as progress:
            delivery = _decode(source, num_samples, fields["global"], plot, progress, results)
        if delivery.content or not delivery.problem:
            with replacing(partial if delivery.problem else out) as scratch:
                scratch.write_bytes(delivery.content)
    if delivery.problem:
        kept = f" The rest is in {partial}, with zeros in the gaps." * bool(delivery.content)
        say(f"Error: {delivery.problem}{kept}")
        raise typer.Exit(1)
    print(f"{out}: all {len(delivery.content)} bytes, and their digest is right.")


def _decode(
    source: Capture,
    num_samples: int,
    fields: dict[str, Any],
    plot: Path | None,
    progress: Callable[[str, int, int], None],
    results: Any,
) -> Any:
    from zak_sionna.numerics.resampling import resampled
    from zak_sionna.recordings import receiver
    from zak_sionna.recordings.bursts import Bursts
    from zak_sionna.recordings.packets import Assembly
    from zak_sionna.recordings.settings import link_in

    bursts = Bursts(link_in(fields))
    low, high = bursts.link.grid.occupied_bandwidth, _MOST_OVERSAMPLED * bursts.rate
    if not low <= source.sample_rate <= high:
        raise ValueError(
            f"The sampling rate of {source.sample_rate:g} Hz is too "
            f"{'low' if source.sample_rate < low else 'high'} for this signal: record at "
            f"{low:g} to {high:g} Hz."
        )

    def blocks() -> Iterator[Any]:
        done = 0
        for block in source.blocks():
            progress("receiving", done, num_samples)
            done += len(block)
            yield block

    ratio, assembly = bursts.rate / source.sample_rate, Assembly(bursts.framing.payload)
    compiles = num_samples * ratio / bursts.size * bursts.num_frames > _FRAMES_WORTH_COMPILING
    print("  time (s)  SNR (dB)  offset (Hz)  CRC passed", file=results)
    for burst in receiver.receive(resampled(blocks(), ratio), bursts, compiles):
        passed = f"{burst.is_valid.sum()} of {len(burst.is_valid)}"
        print(f"{burst.time:10.6f}{burst.snr_db:10.1f}{burst.offset:13.0f}  {passed}", file=results)
        for packet in burst.packets[burst.is_valid]:
            assembly.add(packet)
        if plot is not None and burst.is_valid.any():
            best = burst.is_valid.argmax()
            _draw(bursts.channel_of(burst.frames[best], burst.bits[best]), bursts.link.grid, plot)
            plot = None
    return assembly.delivery()


def _draw(h: Any, grid: Any, path: Path) -> None:
    from zak_sionna.dd.heat_maps import plot_filter
    from zak_sionna.sweeps.plots import new_figure, save_figure

    figure, (axes,) = new_figure()
    plot_filter(h, grid=grid, title="The measured channel", ax=axes)
    save_figure(figure, path)


def _free(path: Path, force: bool) -> Path:
    if path.is_dir() or not path.parent.is_dir():
        raise FileNotFoundError(
            f"{str(path)!r} cannot be written: name a file in a folder that exists."
        )
    if os.path.lexists(path) and not force:
        raise FileExistsError(f"{str(path)!r} exists: choose another name, or give --force.")
    return path
