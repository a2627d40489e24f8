import re

import pytest
import typer
from typer.testing import CliRunner

from zak_sionna.cli import app

COMMANDS = typer.main.get_command(app).commands


def help_of(*command, columns=80):
    result = CliRunner().invoke(app, [*command, "--help"], terminal_width=columns - 2)
    assert result.exit_code == 0
    return result.output


@pytest.mark.parametrize("columns", [80, 120])
@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_fits_and_shows_nothing_of_python(command, columns):
    page = help_of(*command.split(), columns=columns)
    assert max(map(len, page.splitlines())) <= columns
    assert re.findall(r"<\w+>|\[default: \(|[{}`]|None|False|\w\.\.\.", page) == []


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_is_listed_under_a_title_with_its_whole_text(command):
    page = " ".join(help_of(command).split())
    for parameter in COMMANDS[command].params:
        assert parameter.rich_help_panel
        assert re.fullmatch(r"[A-Z].*\.", parameter.help)
        if parameter.param_type_name == "option":
            value = [] if parameter.is_flag else [parameter.metavar]
            assert " ".join([parameter.opts[0], *value, parameter.help]) in page


def test_defaults_are_shown_once_as_they_would_be_typed():
    page = help_of("simulate")
    for default in "precoded", "18x18", "1/2", "1000, or 64 sequences":
        assert page.count(f"[default: {default}]") == 1
    assert help_of("plot").startswith("Usage: root plot [OPTIONS] FOLDER\n")
