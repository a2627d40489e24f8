"""The settings that a link chooses for itself where the user gives none.

A stored link keeps them, whatever the defaults of a later release. A link that is made again for
another MCS or Doppler shift chooses them anew.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")
_ATTRIBUTE = "_choices"


@dataclass
class Choices:
    """A constructor may ask for them before Keras has set the link up.

    Attributes:
        kept: Those that it must take.
        is_older: Whether it is of a file from before version 0.7, which lists no choices.
        is_stored: Whether it is being opened from a file.
        made: All that it has taken.
    """

    kept: Mapping[str, Any] = field(default_factory=dict)
    is_older: bool = False
    is_stored: bool = False
    made: dict[str, Any] = field(default_factory=dict)

    def __call__(
        self, name: str, given: T | None, default: Callable[[], T], older: T | None = None
    ) -> T:
        """``older`` was the default before version 0.7, if that was another."""
        if given is not None:
            return given
        if name in self.kept:
            self.made[name] = self.kept[name]
        else:
            self.made[name] = older if self.is_older and older is not None else default()
        return self.made[name]

    @property
    def key(self) -> Hashable:
        return tuple(self.made.items())


def choices_of(link: object) -> Choices:
    return vars(link).setdefault(_ATTRIBUTE, Choices())


def built_with(
    choices: Choices, kind: type[T], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> T:
    """They reach our constructor through that of any subclass."""
    link = kind.__new__(kind, *args, **kwargs)
    vars(link)[_ATTRIBUTE] = choices
    kind.__init__(link, *args, **kwargs)
    return link
