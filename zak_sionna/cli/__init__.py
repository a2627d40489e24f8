"""The ``zak-sionna`` command: arguments in, tables out. Importing it does not load TensorFlow."""

import typer

from zak_sionna.cli import commands, compare, recordings, simulate
from zak_sionna.cli.console import spell_what_cannot_be_shown
from zak_sionna.cli.options import with_help

app = typer.Typer(
    callback=with_help,
    context_settings={"help_option_names": []},
    epilog="For the options of a command, run: zak-sionna COMMAND --help",
    rich_markup_mode="markdown",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
_STUDIES = commands.reproduce, simulate.simulate, compare.compare, commands.plot
for command in (*_STUDIES, recordings.transmit, recordings.receive):
    app.command()(command)


def main() -> None:
    spell_what_cannot_be_shown()
    app(prog_name="zak-sionna")
