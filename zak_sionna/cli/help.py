"""The page that ``--help`` shows. Typer's own would name Python's types, and bracket twice."""

import textwrap
from typing import Any

from typer.core import TyperCommand

_INDENT, _GAP = 2, 2
_WIDEST_NAME = 24


class Command(TyperCommand):
    """Lists the options under the titles that they give, with one column for all the texts."""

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
        note = f"[default: {default}]"
        fits = len(text[-1]) + 1 + len(note) <= room
        text[-1:] = [f"{text[-1]} {note}"] if fits else [text[-1], *textwrap.wrap(note, room)]
    name, lines = " " * _INDENT + _name(parameter), [" " * column + line for line in text]
    if len(name) + _GAP > column:
        return [name, *lines]
    return [name + lines[0][len(name) :], *lines[1:]]
