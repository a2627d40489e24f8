"""``transmit`` and ``receive``: files to and from a software radio."""

import os
import sys
from pathlib import Path

import typer

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import SISO
from zak_sionna.cli import flags, settings
from zak_sionna.cli.console import say, simulating
from zak_sionna.cli.flags import FILE, HZ, OF_A_GRID, Flag, Kind, shared, under
from zak_sionna.cli.options import REQUIRED, Options, command
from zak_sionna.links.catalog import LINKS
from zak_sionna.recordings.containers import DATA, META, metadata_of
from zak_sionna.sweeps.files import replacing

_WITHOUT_CSIT = ", ".join(name for name, entry in LINKS.items() if not entry.precodes)
_FORCE = Flag(flags.SWITCH, "Overwrite the files that exist.")
_TO_TRANSMIT = {
    **under(
        "Files",
        file=Flag(FILE, "The file to send.", value=REQUIRED),
        out=Flag(Kind("NAME", Path), f"Write NAME{META} and NAME{DATA}.", value=REQUIRED),
        force=_FORCE,
        sample_rate=Flag(HZ, "A sampling rate that your radio has.", "the link's own"),
    ),
    **under("Link", link=Flag(flags.NAME, f"One of {_WITHOUT_CSIT}.", value="iterative")),
    **shared("modulation", "coderate", "pilots", "channel", "delay_spread", "profile"),
    **under("Channel", max_doppler=Flag(HZ, "The maximum Doppler shift to expect.", "1kHz")),
    **shared(*OF_A_GRID, "subcarrier_spacing", "pilot_spacing", "cyclic_prefix", "window_length"),
    **shared("low_papr"),
}
_TO_RECEIVE = {
    **under(
        "Files",
        capture=Flag(
            Kind("CAPTURE", Path), "SigMF or its archive, WAV, or raw I/Q.", value=REQUIRED
        ),
        out=Flag(FILE, "Write the file that was sent here.", value=REQUIRED),
        settings=Flag(FILE, "The metadata that transmit wrote.", "the capture's own"),
        plot=Flag(
            FILE,
            "Draw the first good frame's delay-Doppler channel as a PNG file, or the capture's "
            "spectrum if no frame is good.",
        ),
        force=_FORCE,
    ),
    **under(
        "Raw I/Q",
        sample_rate=Flag(HZ, "The sampling rate, if no metadata state it."),
        datatype=Flag(Kind("TYPE"), "The samples' type: cf32, ci16, ci8 or cu8."),
    ),
}


@command(_TO_TRANSMIT, "file")
def transmit(options: Options) -> None:
    """Turn FILE into a SigMF recording for a software radio.

    The channel's options say what the link is sized for. No channel is applied.
    """
    if LINKS[name := checks.choice("--link", options.link, LINKS)].precodes:
        raise ValueError(
            f"--link {name} needs to know the channel, and a recording cannot: choose one of "
            f"{_WITHOUT_CSIT}."
        )
    vars(options)["link"] = [name]
    own, build = settings.link_arguments(options, SISO)[name], settings.setup_of(options)
    stem = options.out.name.removesuffix(META).removesuffix(DATA)
    meta, data = (_free(options.out.with_name(stem + end), options.force) for end in (META, DATA))
    content = options.file.read_bytes()
    with simulating() as progress:
        from zak_sionna.recordings import transmitter

        setup = build([*options.given("max_doppler").values()], options.delay_spread)
        link = setup.link(name, synchronize=True, **own)
        sizes = transmitter.transmit(content, link, meta, data, options.sample_rate, progress)
    print(
        f"{meta}: {len(content)} bytes in {sizes['frames']} frames and {sizes['bursts']} bursts, "
        f"{sizes['samples'] / sizes['rate']:.3g} s at {sizes['rate']:.10g} samples a second."
    )


@command(_TO_RECEIVE, "capture")
def receive(options: Options) -> None:
    """Turn a radio's CAPTURE of that recording back into the file.

    CAPTURE is SigMF or its archive, WAV, or raw I/Q. If frames are missing, the command says which,
    writes the rest to FILE.partial, and exits with 1.
    """
    from zak_sionna.recordings.capture import Capture

    out, plot = options.out, options.plot
    source = Capture(options.capture, options.sample_rate, options.datatype)
    fields = metadata_of(options.settings or options.capture)["global"]
    if plot is not None and plot.suffix.lower() != ".png":
        raise ValueError(f"--plot {str(plot)!r} is no PNG file: end it in .png.")
    partial = out.with_name(out.name + ".partial")
    for path in filter(None, (out, partial, plot)):
        _free(path, options.force)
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


def _free(path: Path, force: bool) -> Path:
    if path.is_dir() or not path.parent.is_dir():
        raise FileNotFoundError(
            f"{str(path)!r} cannot be written: name a file in a folder that exists."
        )
    if os.path.lexists(path) and not force:
        raise FileExistsError(f"{str(path)!r} exists: choose another name, or give --force.")
    return path
