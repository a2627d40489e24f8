"""Options that several commands share, and their way to a grid and a channel."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from zak_sionna.cli.quantities import HERTZ, PLAIN, SECONDS, pair, quantities, quantity

if TYPE_CHECKING:
    from zak_sionna.studies.setup import Setup


def option(panel: str, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **settings)


Grid = Annotated[str, option("Grid", "Delay by Doppler bins.", metavar="MxN")]
DopplerPeriod = Annotated[str, option("Grid", "The Doppler period.", metavar="HZ")]
PulseName = Annotated[str, option("Grid", "rrc, sinc, gaussian or gaussian-sinc.", metavar="NAME")]
Rolloff = Annotated[
    str | None, option("Grid", "Of the rrc pulse: one value, or delay,Doppler.", show_default="0.2")
]
ChannelName = Annotated[
    str | None,
    option(
        "Channel",
        "veh-a, epa, eva, etu, tdl-a to tdl-e, or cdl-a to cdl-e.",
        metavar="NAME",
        show_default="veh-a",
    ),
]
DelaySpread = Annotated[
    str | None,
    option(
        "Channel",
        "The RMS delay spread of TDL, CDL or a profile with normalised delays.",
        metavar="S",
        show_default="300ns for TDL and CDL",
    ),
]
Profile = Annotated[
    Path | None,
    option("Channel", "A table of your own, headed like: delay (us), power (dB).", metavar="FILE"),
]
Quick = Annotated[bool, option("Run", "Fewer frames, for a first look.", "--quick")]
Frames = Annotated[int | None, option("Run", "Frames a point; more extends a stored run.")]
Seed = Annotated[int, option("Run", "The same seed gives the same counts.")]
Out = Annotated[
    Path, option("Run", "The folder for the results; a run resumes from it.", metavar="DIR")
]
Scheduler = Annotated[str | None, option("Run", "Run on this Dask scheduler.", metavar="ADDRESS")]


def parse_setup(
    grid: str,
    doppler_period: str,
    pulse: str,
    rolloff: str | None,
    channel: str | None,
    delay_spread: str | None,
    profile: Path | None,
) -> Callable[[Sequence[float]], "Setup"]:
    """Read the text now; the function returned needs TensorFlow, and takes the shifts asked for."""
    shape = pair("--grid", grid, "18x18")
    period = quantity("--doppler-period", doppler_period, HERTZ)
    spread = None if delay_spread is None else quantity("--delay-spread", delay_spread, SECONDS)
    rolloffs = None if rolloff is None else quantities("--rolloff", rolloff, PLAIN)
    if rolloffs and len(rolloffs) > 2:
        raise ValueError(f"--rolloff {rolloff!r} has too many values: give one or two.")
    if profile is not None and not profile.is_file():
        raise FileNotFoundError(f"--profile {str(profile)!r} is not a file: check the path.")

    def build(shifts: Sequence[float]) -> "Setup":
        from zak_sionna.dd.grid import DDGrid
        from zak_sionna.studies.channels import named_channel, named_pulse
        from zak_sionna.studies.setup import Setup

        shaping = named_pulse(pulse.lower(), (rolloffs[0], rolloffs[-1]) if rolloffs else None)
        fading = named_channel(channel and channel.lower(), spread, profile, shifts)
        return Setup(DDGrid(*shape, period, shaping), fading)

    return build
