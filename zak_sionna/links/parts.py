"""The parts of a link, for its subclasses and for the code that trains, sweeps or stores it."""

from dataclasses import dataclass
from typing import Any

from zak_sionna.channel.terminals import Terminals
from zak_sionna.dd.antennas import Antennas
from zak_sionna.links.channel_draw import ChannelDraw
from zak_sionna.links.codes.frame_code import FrameCode
from zak_sionna.links.mapping import Mapping
from zak_sionna.links.stages import StageRunner


@dataclass(frozen=True)
class Parts:
    """Plain objects, so that Keras finds each stage only under its own name.

    Attributes:
        settings: Those that can be assigned, by name: a ``tf.Variable``, which Keras does not see,
            or a weight if it is trained.
    """

    stages: StageRunner
    code: FrameCode
    mapping: Mapping
    channel: ChannelDraw
    settings: dict[str, Any]

    @property
    def terminals(self) -> Terminals:
        return self.channel.source.terminals

    @property
    def antennas(self) -> Antennas:
        return self.channel.source.antennas


def parts_of(link: Any) -> Parts:
    """They are not an attribute without an underscore, which users would come to rely on."""
    return link._parts  # noqa: SLF001
