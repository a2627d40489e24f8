"""A command made from a table of flags, and the options that it is called with."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

from zak_sionna.arguments import checks
from zak_sionna.cli.console import plain_errors
from zak_sionna.cli.flags import ON_OR_OFF, SWITCH, Flag

REQUIRED = inspect.Parameter.empty
"""The ``value`` of a flag that must be given."""


def spelled(name: str) -> str:
    return f"--{name.replace('_', '-')}"


class Options:
    """Each flag's value as an attribute. It is ``None`` if not given, or not of this command."""

    def __init__(self, flags: Mapping[str, Flag], typed: Mapping[str, Any]) -> None:
        self._flags = flags
        self._typed = checks.given(**{name: None if x == [] else x for name, x in typed.items()})
        for name, value in self._typed.items():
            setattr(self, name, flags[name].kind.parse(spelled(name), value))

    def __getattr__(self, name: str) -> Any:
        return None

    def given(self, *names: str, **renamed: str) -> dict[str, Any]:
        """Those of these flags that have a value. A keyword is the name to give one under."""
        sources = {name: name for name in names} | renamed
        return checks.given(**{key: getattr(self, name) for key, name in sources.items()})

    def is_default(self, name: str) -> bool:
        return self._typed.get(name) == self._flags[name].value

    def as_typed(self, name: str) -> str:
        value = self._typed[name]
        return spelled(name) if isinstance(value, bool) else f"{spelled(name)} {value}"

    def exclude(self, name: str, *others: str) -> None:
        for other in others:
            if getattr(self, name) not in (None, False) and getattr(self, other) is not None:
                raise ValueError(
                    f"{self.as_typed(name)} and {self.as_typed(other)} contradict each other: give "
                    "one."
                )

    def require(self, name: str, *others: str) -> None:
        if getattr(self, name) is not None and not self.given(*others):
            raise ValueError(
                f"{self.as_typed(name)} has no effect without {' or '.join(map(spelled, others))}: "
                "give both or neither."
            )


def _show_help(context: typer.Context, is_asked: bool) -> None:
    if is_asked:
        context.get_help()  # Rich prints it
        context.exit()


_HELP = typer.Option(
    "--help", help="Show this page.", metavar="", is_eager=True, callback=_show_help
)


def with_help(*, help: Annotated[bool, _HELP] = False) -> None:
    """Zak-OTFS link simulations on NVIDIA Sionna."""  # Typer's own --help names Python's types


def command(
    flags: Mapping[str, Flag], argument: str | None = None
) -> Callable[[Callable[[Options], None]], Callable[..., None]]:
    """A function of :class:`Options` as a command for Typer. One flag may be its ``argument``."""

    def decorate(function: Callable[[Options], None]) -> Callable[..., None]:
        def run(help: bool, **typed: Any) -> None:
            with plain_errors():
                function(Options(flags, typed))

        parameters = [_parameter(name, flag, name == argument) for name, flag in flags.items()]
        parameters += inspect.signature(with_help).parameters.values()
        run.__name__, run.__doc__ = function.__name__, function.__doc__
        run.__annotations__ = {x.name: x.annotation for x in parameters}
        vars(run)["__signature__"] = inspect.Signature(parameters)
        return run

    return decorate


def _parameter(name: str, flag: Flag, is_argument: bool) -> inspect.Parameter:
    kind, text, names = flag.kind, flag.text, spelled(name)
    if kind is ON_OR_OFF:
        names += f"/{spelled('no_' + name)}"
    if flag.default or flag.value not in (None, REQUIRED):
        text += f" Default: {flag.default or flag.value}."
    about: Any = {"help": text, "metavar": kind.metavar, "rich_help_panel": flag.topic}
    info = typer.Argument(**about, hidden=True) if is_argument else typer.Option(names, **about)
    info.show_default = False
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if kind is SWITCH else flag.value,
        annotation=Annotated[kind.type if kind is SWITCH else kind.type | None, info],
    )
