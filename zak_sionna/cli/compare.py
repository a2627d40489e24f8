"""``compare``, and the links that are entered into it as options of ``simulate``."""

import functools
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

from zak_sionna.arguments import checks
from zak_sionna.cli import flags, settings
from zak_sionna.cli.console import print_rows, say, simulating
from zak_sionna.cli.flags import FLAGS, OF_A_GRID, Flag, Kind, shared, under
from zak_sionna.cli.options import Options, command, spelled
from zak_sionna.cli.simulate import simulate
from zak_sionna.links.catalog import PUSCH

_HIDDEN = ("total_snr_db", "ebno_db", "frames", "ser", "ser_at_stop", "sinr_db", "nmse_db")
_OF_A_CHALLENGER = {
    *(*OF_A_GRID, *settings.OF_SOME_LINKS, "link", "mcs_table", "pdr_db", "backoff_db"),
    *("uplink_frames", "uplink_energy_db", "lead_time", "prbs", "transport_block"),
}
_WITH_ADAPTATION, _WITHOUT = {"target_bler"}, {"modulation", "coderate", "mcs"}
_FLAGS = {
    **under(
        "Systems",
        link=Flag(
            flags.NAMES,
            "A system to search beside OFDM: a link of simulate, or predicted. Repeat it for more.",
            "those of Zak-OTFS but precoded-thp",
        ),
        challenger=Flag(
            Kind("OPTIONS", list[str]),
            'A link and its options of simulate, as in "ofdm --mcs 14". Repeat it for more.',
        ),
    ),
    **under(
        "Terms",
        terms=Flag(
            flags.NAME,
            "One of fixed (one MCS), adaptive (link adaptation, HARQ) and peak (equal peak power).",
            value="fixed",
        ),
        aclr_db=Flag(flags.DB, "The ACLR that all must meet: 3GPP asks 30 or 45.", value="30"),
        total_snr_db=Flag(
            flags.DB,
            "The SNR on the grid given. All get that power, with --terms peak at saturation.",
            value="15.4",
        ),
    ),
    **shared("channel", "profile", *OF_A_GRID, *settings.ANTENNA_FLAGS.values()),
    **under(
        "Channel",
        delay_spread=FLAGS["delay_spread"]._replace(
            kind=flags.TIMES,
            text="The RMS delay spread, as in simulate. Several give a map over delay and Doppler.",
        ),
        max_doppler=Flag(
            flags.HZS,
            "The maximum Doppler shifts at which to compare, such as 0,1kHz,5kHz.",
            "four, up to a third of the Doppler period",
        ),
    ),
    **flags.QUICK,
    **shared("frames", "seed", "scheduler", out=Path("results/compare")),
    **under(
        "Run",
        mcs_trials=Flag(
            Kind("N", int, functools.partial(checks.integer, low=0)),
            "The most steps from one MCS to the next in a row.",
            "no limit",
        ),
        workers=Flag(flags.N, "The processes that search side by side.", "one for each core"),
    ),
}


@command(_FLAGS)
def compare(options: Options) -> None:
    """Compare Zak-OTFS with OFDM, each at its best settings found."""
    shifts, build = settings.doppler_shifts(options), settings.setup_of(options)
    spreads = sorted(options.delay_spread or [None])
    challengers = {
        f"challenger {number}": functools.partial(_challenger, _parsed(text, options))
        for number, text in enumerate(options.challenger or (), 1)
    }
    typed = {"channel": options.channel, "profile": options.profile, "delay_spread": spreads[0]}
    antennas = settings.antennas_of(options).arguments
    typed |= {settings.ANTENNA_FLAGS[key]: count for key, count in antennas.items()}
    with simulating() as progress:
        from zak_sionna.studies.comparison import study
        from zak_sionna.studies.comparison.terms import Plan
        from zak_sionna.sweeps.engine import Run

        setups = {x if len(spreads) > 1 else None: build(shifts, x) for x in spreads}
        terms = options.total_snr_db, options.terms, options.aclr_db
        plan = Plan(setups, shifts, *terms, bool(options.quick), options.mcs_trials)
        frames = plan.default_frames if options.frames is None else options.frames
        run = Run(frames, seed=options.seed, scheduler=options.scheduler, progress=progress)
        entrants = options.link, challengers
        summary = study.run_plan(plan, options.out, run, *entrants, options.workers, typed)
    say(f"The plots and tables are in {options.out}, as PNG and CSV.")
    for title, rows in summary.against_doppler.items():
        print(title)
        print_rows([checks.given(**row) for row in rows], _HIDDEN)
        print()
    print(summary.words)


def _parsed(text: str, comparison: Options) -> Options:
    """The options of ``simulate``. Without any for the grid, that is the comparison's."""
    app, adapts = typer.Typer(add_completion=False), comparison.terms == "adaptive"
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
            f"--challenger {text!r} has {spelled(others[0])}, which the comparison sets on these "
            "terms: leave it out."
        )
    options = Options(FLAGS, context.params | {"link_adaptation": adapts})
    if "link" not in given or len(options.link) > 1:
        raise ValueError(f"--challenger {text!r} is not one link: begin with its name.")
    for name, values in options.given("backoff_db", "pdr_db", "mcs").items():
        if len(values) > 1:
            raise ValueError(
                f"--challenger {text!r} has a list for {spelled(name)}: give one value."
            )
    if not given & set(OF_A_GRID):
        vars(options).update(comparison.given(*OF_A_GRID))
    return options


def _challenger(options: Options, setup: Any) -> Any:
    from zak_sionna.sweeps.mcs import mcs_table

    ((name, own),) = settings.link_arguments(options, setup.antennas).items()
    if axis := settings.mcs_axis(options):
        mcs = mcs_table(axis["mcs_table"])[axis["mcs"][0]]
        code = {"num_bits_per_symbol": mcs.num_bits_per_symbol, "coderate": mcs.coderate}
        own |= {"mcs": (mcs.table, mcs.index)} if name == PUSCH else code
    grid = settings.setup_of(options)([], None).grid
    link = replace(setup, grid=grid).link(name, **own, **settings.impairments(options))
    if options.pdr_db is not None:
        if not hasattr(link, "pdr_db"):
            raise ValueError(f"{options.as_typed('pdr_db')} has no effect on {name}: leave it out.")
        (link.pdr_db,) = options.pdr_db
    return settings.in_sequence(link, settings.sequence_arguments(options))
