"""Options that several commands share, their page in ``--help``, and their way to a set-up."""

import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.cli.quantities import HERTZ, PLAIN, SECONDS, pair, quantities, quantity

if TYPE_CHECKING:
    from zak_sionna.studies.setup import Setup

ANTENNA_FLAGS = {
    "num_tx_ant": "--tx-antennas",
    "num_rx_ant": "--rx-antennas",
    "num_users": "--users",
}
_INDENT, _GAP = 2, 2
_WIDEST_NAME = 24


def option(section: str, value: str, text: str, *names: str, default: str | None = None) -> Any:
    """``value`` stands for what is typed, and ``default`` says in words what ``None`` means."""
    return typer.Option(
        *names, help=text, metavar=value, rich_help_panel=section, show_default=default or True
    )


def flag(section: str, name: str, text: str, default: str | None = None) -> Any:
    return typer.Option(name, help=text, rich_help_panel=section, show_default=default or True)


Grid = Annotated[str, option("Grid", "MxN", "The number of delay bins and of Doppler bins.")]
DopplerPeriod = Annotated[
    str, option("Grid", "HZ", "The Doppler period; M times it is the bandwidth.")
]
PulseName = Annotated[
    str, option("Grid", "NAME", "The pulse shape: rrc, sinc, gaussian or gaussian-sinc.")
]
Rolloff = Annotated[
    str | None,
    option(
        "Grid",
        "X[,Y]",
        "The rrc pulse's roll-off, or that in delay and that in Doppler.",
        default="0.2",
    ),
]
ChannelName = Annotated[
    str | None,
    option(
        "Channel",
        "NAME",
        "The channel model: veh-a, epa, eva, etu, tdl-a to tdl-e, cdl-a to cdl-e, or "
        "ntn-tdl-a to ntn-tdl-d.",
        default="veh-a",
    ),
]
DelaySpread = Annotated[
    str | None,
    option(
        "Channel",
        "TIME",
        "The RMS delay spread of a named channel, or of a profile with normalised delays.",
        default="its own; 300ns for TDL and CDL",
    ),
]
Profile = Annotated[
    Path | None,
    option(
        "Channel",
        "FILE",
        'A table of your own paths, with a header such as "delay (us), power (dB)".',
    ),
]
TxAntennas = Annotated[
    int | None,
    option(
        "Antennas",
        "N",
        "The transmit antennas. They precode, or with --rx-antennas send a MIMO stream each.",
        default="1",
    ),
]
RxAntennas = Annotated[
    int | None, option("Antennas", "N", "The antennas of one MIMO receiver.", default="1")
]
Users = Annotated[
    int | None,
    option("Antennas", "N", "The single-antenna users of a multi-user MIMO downlink.", default="1"),
]
Modulation = Annotated[
    str | None,
    option("Link", "NAME", "One of bpsk, qpsk (or 4qam), 16qam, 64qam and 256qam.", default="qpsk"),
]
Coderate = Annotated[
    str | None,
    option("Link", "RATE", "The rate of the 5G LDPC code, from 0.02 to 0.95.", default="1/2"),
]
Pilots = Annotated[
    str | None,
    option(
        "Link",
        "KxL|spread",
        "The iterative link's guard in delay by Doppler bins, or a spread pilot.",
        default="what suits the channel",
    ),
]
SubcarrierSpacing = Annotated[
    str | None,
    option("OFDM", "HZ", "The subcarrier spacing.", default="the Doppler period or more"),
]
PilotSpacing = Annotated[
    str | None,
    option("OFDM", "TxF", "A pilot every T symbols and F subcarriers.", default="2x6 or denser"),
]
CyclicPrefix = Annotated[
    str | None, option("OFDM", "TIME", "The cyclic prefix.", default="what the channel needs")
]
WindowLength = Annotated[
    str | None,
    option("OFDM", "TIME", "The time in which one symbol fades into the next.", default="0"),
]
LowPAPR = Annotated[
    bool | None,
    flag(
        "Hardware",
        "--low-papr/--no-low-papr",
        "Spread or weaken a pilot that would set the peak power.",
        "with an amplifier",
    ),
]
Quick = Annotated[bool, flag("Run", "--quick", "Do a shorter run, for a first look.")]
Frames = Annotated[
    int | None,
    option(
        "Run", "N", "The frames to simulate at each point. A higher number extends a stored run."
    ),
]
Seed = Annotated[int, option("Run", "N", "The random seed. The same seed gives the same counts.")]
Out = Annotated[Path, option("Run", "FOLDER", "Store the results here, and resume from them.")]
Scheduler = Annotated[
    str | None, option("Run", "ADDRESS", "Run on the workers of this Dask scheduler.")
]
NoCache = Annotated[
    bool, flag("Run", "--no-cache", "It has no effect: compiled links are not kept on disk.")
]


def parse_antennas(tx: int | None, rx: int | None, users: int | None) -> Antennas:
    """One antenna at each end is no array, whether stated or not."""
    if rx is not None and users is not None:
        raise ValueError(
            f"--users {users} with --rx-antennas {rx} is not supported, since a user has one "
            "antenna: give --users for a downlink, or --rx-antennas for an uplink."
        )
    given = {"num_tx_ant": tx, "num_rx_ant": rx, "num_users": users}
    counts = {
        key: checks.integer(ANTENNA_FLAGS[key], count, 1)
        for key, count in given.items()
        if count is not None
    }
    # A single receiving antenna that is stated still makes it an uplink.
    is_uplink = rx is not None and (tx or 1) > 1
    return Antennas(**{key: count for key, count in counts.items() if is_uplink or count > 1})


def parse_setup(
    grid: str,
    doppler_period: str,
    pulse: str,
    rolloff: str | None,
    channel: str | None,
    delay_spread: str | None,
    profile: Path | None,
    antennas: Antennas,
) -> Callable[[Sequence[float]], "Setup"]:
    """Parse the options. The function returned needs TensorFlow, and takes the Doppler shifts."""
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
        from zak_sionna.studies.setup import Setup, named_channel, named_pulse

        shaping = named_pulse(pulse.lower(), (rolloffs[0], rolloffs[-1]) if rolloffs else None)
        fading = named_channel(channel and channel.lower(), spread, profile, shifts)
        return Setup(DDGrid(*shape, period, shaping), fading, antennas)

    return build


class Command(TyperCommand):
    """Lists the options under the titles that they give, with one column for all the texts.

    Typer's own page would name Python's types, and bracket twice.
    """

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(_name(p) for p in self.params if p.param_type_name == "argument")]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[Any]] = {}
        for parameter in self.params:
            sections.setdefault(vars(parameter)["rich_help_panel"], []).append(parameter)
        column = _INDENT + min(max(len(_name(p)) for p in self.params), _WIDEST_NAME) + _GAP
        for title, parameters in sections.items():
            lines = [line for p in parameters for line in _entry(p, column, formatter.width)]
            formatter.write("\n".join(["", f"{title}:", *lines, ""]))


def _name(parameter: Any) -> str:
    placeholder = parameter.metavar or parameter.name.upper()
    if parameter.param_type_name == "argument":
        return placeholder
    return parameter.opts[0] if parameter.is_flag else f"{parameter.opts[0]} {placeholder}"


def _entry(parameter: Any, column: int, width: int) -> list[str]:
    """The name, and beside it the text; a name that is too long gets a line of its own."""
    default = parameter.default
    if isinstance(parameter.show_default, str):
        default = parameter.show_default
    room = width - column
    text = textwrap.wrap(parameter.help, room, break_on_hyphens=False)
    if default is not None and default is not False:
        note = f"[default: {'; off by '.join([str(default), *parameter.secondary_opts])}]"
        fits = len(text[-1]) + 1 + len(note) <= room
        text[-1:] = [f"{text[-1]} {note}"] if fits else [text[-1], *textwrap.wrap(note, room)]
    name, lines = " " * _INDENT + _name(parameter), [" " * column + line for line in text]
    if len(name) + _GAP > column:
        return [name, *lines]
    return [name + lines[0][len(name) :], *lines[1:]]
