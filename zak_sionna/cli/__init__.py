"""The ``zak-sionna`` command: arguments in, tables out. Importing it does not load TensorFlow."""

import typer

from zak_sionna.cli import commands, simulate
from zak_sionna.cli.encoding import spell_what_cannot_be_shown

app = typer.Typer(
    help="Zak-OTFS link simulations on NVIDIA Sionna.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (commands.reproduce, simulate.simulate, commands.compare, commands.plot):
    app.command()(command)


def main() -> None:
    spell_what_cannot_be_shown()
    app(prog_name="zak-sionna")
