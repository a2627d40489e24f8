import re

import pytest
import typer
from typer.testing import CliRunner

from zak_sionna.cli import app

COMMANDS = typer.main.get_command(app).commands


def help_of(*command):
    result = CliRunner().invoke(app, [*command, "--help"], env={"COLUMNS": "80"})
    assert result.exit_code == 0
    return result.output


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_fits_and_shows_nothing_of_python(command):
    page = help_of(*command.split())
    assert max(map(len, page.splitlines())) <= 80
    assert re.findall(r"<\w+>|\[default|`|None|False|\w\.\.\.|…", page) == []


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_is_listed_under_its_topic_with_its_whole_text(command):
    panels = re.findall(r"╭─ (.*?) ─+╮(.*?)╰", help_of(command), re.DOTALL)
    topics = {title: "".join(text.replace("│", "").split()) for title, text in panels}
    for option in (x for x in COMMANDS[command].params if x.param_type_name == "option"):
        assert re.fullmatch(r"[A-Z].*\.", option.help)
        entry = "".join(
            [*option.opts, *option.secondary_opts, option.metavar, *option.help.split()]
        )
        assert entry in topics["Options" if option.name == "help" else option.rich_help_panel]


def test_defaults_are_shown_once_as_they_would_be_typed():
    page = " ".join(help_of("simulate").replace("│", "").split())
    for default in "precoded", "18x18", "1/2", "1000, or 64 sequences":
        assert page.count(f"Default: {default}.") == 1
