"""What the links of one study have in common."""

from dataclasses import dataclass, field, replace
from typing import Any

from zak_sionna.channel.admission import source_of
from zak_sionna.channel.fading import ChannelSource, Fading
from zak_sionna.channel.terminals import Terminals
from zak_sionna.dd.grid import DDGrid
from zak_sionna.links.base import Link
from zak_sionna.studies.catalog import LINKS


@dataclass(frozen=True)
class Setup:
    grid: DDGrid
    channel: Fading
    antennas: dict[str, int] = field(default_factory=dict)

    @property
    def source(self) -> ChannelSource:
        return source_of(self.channel, self.grid, Terminals(**self.antennas))

    def at(self, max_doppler: float) -> "Setup":
        channel: Any = self.channel
        return replace(self, channel=replace(channel, max_doppler=max_doppler))

    def link(self, name: str, **options: Any) -> Link:
        return LINKS[name].build(self.grid, self.channel, **self.antennas, **options)
