"""``compare``, and the links that are entered into it as options of ``simulate``."""

import functools
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from zak_sionna.arguments import checks
from zak_sionna.cli import options, sequences, settings
from zak_sionna.cli.console import plain_errors, print_rows, say, simulating
from zak_sionna.cli.hardware import Hardware
from zak_sionna.cli.options import option, parse_setup
from zak_sionna.cli.quantities import DECIBELS, PLAIN, SECONDS, quantities, quantity
from zak_sionna.cli.simulate import simulate

_HIDDEN = ("total_snr_db", "ebno_db", "frames", "ser", "ser_at_stop", "sinr_db")
_OF_A_GRID = ("grid", "doppler_period", "pulse", "rolloff")
_OF_A_CHALLENGER = {
    *(*_OF_A_GRID, "link", "mcs_table", "pdr_db", "backoff_db"),
    *("pilots", "iterations", "guard_width", "doppler_taps", "pulse_span", "low_papr"),
    *("csit", "uplink_frames", "uplink_energy_db", "lead_time", "subcarrier_spacing"),
    *("pilot_spacing", "interpolation", "pilot_boost_db", "cyclic_prefix", "window_length"),
    *("guard_band", "stopband_attenuation_db", "interleave"),
}
_WITH_ADAPTATION, _WITHOUT = {"target_bler"}, {"modulation", "coderate", "mcs"}


def compare(
    link: Annotated[
        list[str] | None,
        option(
            "Systems",
            "NAME",
            "A system to search beside OFDM: a link of simulate, or predicted. Repeat it for more.",
            default="those of Zak-OTFS but precoded-thp",
        ),
    ] = None,
    challenger: Annotated[
        list[str] | None,
        option(
            "Systems",
            "OPTIONS",
            'A link and its options of simulate, as in "ofdm --mcs 14". Repeat it for more.',
        ),
    ] = None,
    terms: Annotated[
        str,
        option(
            "Terms",
            "KIND",
            "One of fixed (one MCS), adaptive (link adaptation, HARQ) and peak (equal peak power).",
        ),
    ] = "fixed",
    aclr_db: Annotated[
        str, option("Terms", "DB", "The ACLR that all must meet: 3GPP asks 30 or 45.")
    ] = "30",
    quick: options.Quick = False,
    out: options.Out = Path("results/compare"),
    total_snr_db: Annotated[
        str,
        option(
            "Terms",
            "DB",
            "The SNR on the grid given. All get that power, with --terms peak at saturation.",
        ),
    ] = "15.4",
    frames: options.Frames = None,
    seed: options.Seed = 1,
    scheduler: options.Scheduler = None,
    no_cache: options.NoCache = False,
    channel: options.ChannelName = None,
    delay_spread: Annotated[
        str | None,
        option(
            "Channel",
            "LIST",
            "The RMS delay spread, as in simulate. Several give a map over delay and Doppler.",
            default="its own; 300ns for TDL and CDL",
        ),
    ] = None,
    profile: options.Profile = None,
    grid: options.Grid = "18x18",
    doppler_period: options.DopplerPeriod = "30kHz",
    pulse: options.PulseName = "rrc",
    rolloff: options.Rolloff = None,
    tx_antennas: options.TxAntennas = None,
    rx_antennas: options.RxAntennas = None,
    users: options.Users = None,
    max_doppler: Annotated[
        str | None,
        option(
            "Channel",
            "LIST",
            "The maximum Doppler shifts at which to compare, such as 0,1kHz,5kHz.",
            default="four, up to a third of the Doppler period",
        ),
    ] = None,
    mcs_trials: Annotated[
        int | None,
        option("Run", "N", "The most steps from one MCS to the next in a row.", default="no limit"),
    ] = None,
    workers: Annotated[
        int | None,
        option("Run", "N", "The processes that search side by side.", default="one for each core"),
    ] = None,
) -> None:
    """Compare Zak-OTFS with OFDM, each at its best settings found."""
    with plain_errors():
        snr = quantity("--total-snr-db", total_snr_db, DECIBELS)
        aclr = quantity("--aclr-db", aclr_db, DECIBELS)
        shifts = settings.doppler_shifts(max_doppler, None, None)
        spreads: list[Any] = [None]
        if delay_spread is not None:
            spreads = sorted(quantities("--delay-spread", delay_spread, SECONDS))
        if mcs_trials is not None:
            checks.integer("--mcs-trials", mcs_trials, 0)
        antennas = options.parse_antennas(tx_antennas, rx_antennas, users)
        own_grid = dict(zip(_OF_A_GRID, (grid, doppler_period, pulse, rolloff), strict=True))
        builders = {
            spread if len(spreads) > 1 else None: parse_setup(
                *(grid, doppler_period, pulse, rolloff, channel),
                *(None if spread is None else repr(spread), profile, antennas),
            )
            for spread in spreads
        }
        adapts = terms.lower() == "adaptive"
        challengers = {
            f"challenger {number}": functools.partial(
                _challenger, _parsed(text, own_grid, adapts), adapts
            )
            for number, text in enumerate(challenger or (), 1)
        }
        names = link and [name.strip().lower() for item in link for name in item.split(",")]
        flags = {"channel": channel, "profile": profile, "delay_spread": spreads[0]}
        flags |= {options.ANTENNA_FLAGS[key][2:]: x for key, x in antennas.arguments.items()}
        with simulating() as progress:
            from zak_sionna.studies.comparison import study
            from zak_sionna.studies.comparison.terms import Plan
            from zak_sionna.sweeps.engine import Run

            setups = {spread: build(shifts) for spread, build in builders.items()}
            plan = Plan(setups, shifts, snr, terms.lower(), aclr, quick, mcs_trials)
            frames = plan.default_frames if frames is None else frames
            run = Run(frames, seed=seed, scheduler=scheduler, progress=progress)
            summary = study.run_plan(plan, out, run, names or None, challengers, workers, flags)
    say(f"The plots and tables are in {out}, as PNG and CSV.")
    for title, rows in summary.against_doppler.items():
        print(title)
        print_rows([checks.given(**row) for row in rows], _HIDDEN)
        print()
    print(summary.words)


def _parsed(text: str, own_grid: dict[str, Any], adapts: bool) -> dict[str, Any]:
    """All options of ``simulate``. Without any for the grid, that is the comparison's."""
    app = typer.Typer(add_completion=False)
    app.command(add_help_option=False)(simulate)
    try:
        words = shlex.split(text if text.startswith("--") else f"--link {text}")
        context = typer.main.get_command(app).make_context("simulate", words)
    except Exception as error:
        raise ValueError(f"--challenger {text!r} is not understood: {error}") from None
    sources: dict[str, Any] = {name: context.get_parameter_source(name) for name in context.params}
    given = {name for name, source in sources.items() if source.name == "COMMANDLINE"}
    if others := sorted(given - _OF_A_CHALLENGER - (_WITH_ADAPTATION if adapts else _WITHOUT)):
        raise ValueError(
            f"--challenger {text!r} has --{others[0].replace('_', '-')}, which the comparison "
            "sets on these terms: leave it out."
        )
    if "link" not in given or len(settings.link_names(context.params["link"])) > 1:
        raise ValueError(f"--challenger {text!r} is not one link: begin with its name.")
    if "backoff_db" in given:
        quantity("--backoff-db", context.params["backoff_db"], DECIBELS)  # one, and no list
    return context.params | ({} if given & set(_OF_A_GRID) else own_grid)


def _challenger(typed: dict[str, Any], adapts: bool, setup: Any) -> Any:
    from zak_sionna.sweeps.mcs import mcs_table

    ((name, own),) = settings.links_asked_for(typed, setup.antennas).items()
    of_grid: Any = {name: typed[name] for name in _OF_A_GRID}
    no_channel = {"channel": None, "delay_spread": None, "profile": None}
    grid = parse_setup(**of_grid | no_channel, antennas=setup.antennas)([]).grid
    rates = typed["modulation"], typed["coderate"], False
    own |= settings.coding(*rates) | Hardware.of(typed["backoff_db"], None, None, None).layers()
    if not adapts and (axis := settings.mcs_axis(typed["mcs"], typed["mcs_table"], *rates)):
        quantity("--mcs", typed["mcs"], PLAIN)  # one, and no list
        mcs = mcs_table(axis["mcs_table"])[axis["mcs"][0]]
        own |= {"num_bits_per_symbol": mcs.num_bits_per_symbol, "coderate": mcs.coderate}
    link = replace(setup, grid=grid).link(name, **own)
    if typed["pdr_db"] is not None:
        if not hasattr(link, "pdr_db"):
            raise ValueError(f"--pdr-db {typed['pdr_db']} has no effect on {name}: leave it out.")
        link.pdr_db = quantity("--pdr-db", typed["pdr_db"], DECIBELS)
    loop = sequences.options_of(True, None, None, None, None, typed["csit"])
    loop |= sequences.outer_loop(typed["target_bler"], typed["mcs_table"])
    return sequences.around({name: link}, loop if adapts else {})[name]
