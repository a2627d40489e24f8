"""How a link was made: its constructor's call, and the settings that it chose for itself.

A stored link keeps its choices, whatever the defaults of a later release. A link that is made again
for another MCS or Doppler shift chooses anew.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from sionna.phy.nr import PUSCHConfig

from zak_sionna.migrations.models import defaults_before_0_7

T = TypeVar("T")
_ATTRIBUTE = "_origin"


@dataclass
class Origin:
    """A constructor may ask for it before Keras has set the link up.

    Attributes:
        kept: The choices that it must take.
        is_older: Whether it is of a file from before version 0.7, which lists no choices.
        is_stored: Whether it is being opened from a file.
        choices: All that it has taken.
        attributes: As the constructor left them. What differs later was set by the user.
        settings: Likewise for ``live_settings``.
    """

    kept: Mapping[str, Any] = field(default_factory=dict)
    is_older: bool = False
    is_stored: bool = False
    choices: dict[str, Any] = field(default_factory=dict)
    args: Sequence[Any] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    attributes: Mapping[str, Any] = field(default_factory=dict)
    settings: Mapping[str, float] = field(default_factory=dict)

    def choose(self, name: str, given: T | None, default: Callable[[], T], **frame: Any) -> T:
        """``frame`` holds what an older default depends on."""
        if given is None and name in self.kept:
            self.choices[name] = self.kept[name]
        elif given is None:
            older = self.presumed(name, None, **frame)
            self.choices[name] = default() if older is None else older
        return self.choices[name] if given is None else given

    def presumed(self, name: str, value: Any, **frame: Any) -> Any:
        """``value``, or what an older file presumes in its place."""
        return defaults_before_0_7(**frame).get(name, value) if self.is_older else value

    def note(self, link: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        self.args, self.kwargs = [*map(_frozen, args)], {k: _frozen(x) for k, x in kwargs.items()}
        self.attributes, self.settings = public_attributes(link), current_settings(link)

    @property
    def key(self) -> Hashable:
        return tuple(self.choices.items())


def _frozen(argument: T) -> T:
    """Sionna's users change one config, and make a link of each state."""
    return argument.clone() if isinstance(argument, PUSCHConfig) else argument


def origin_of(link: object) -> Origin:
    return vars(link).setdefault(_ATTRIBUTE, Origin())


def built_from(origin: Origin, kind: type[T], args: Sequence[Any], kwargs: Mapping[str, Any]) -> T:
    """The one way to copy a link. ``origin`` reaches our constructor through any subclass's."""
    link = kind.__new__(kind, *args, **kwargs)
    vars(link)[_ATTRIBUTE] = origin
    kind.__init__(link, *args, **kwargs)
    return link


def public_attributes(link: object) -> dict[str, Any]:
    return {name: value for name, value in vars(link).items() if not name.startswith("_")}


def current_settings(link: Any) -> dict[str, float]:
    """The values of ``live_settings``: what can be assigned and swept without compiling again."""
    return {name: float(variable.numpy()) for name, variable in link.live_settings.items()}
