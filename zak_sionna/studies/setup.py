"""What the links of one study have in common."""

from dataclasses import dataclass, replace
from typing import Any

from zak_sionna.arguments.antennas import SISO, Antennas
from zak_sionna.channel.model import FadingModel
from zak_sionna.channel.source import ChannelSource, source_of
from zak_sionna.dd.grid import DDGrid
from zak_sionna.links.base import Link
from zak_sionna.studies.catalog import LINKS


@dataclass(frozen=True)
class Setup:
    grid: DDGrid
    channel: FadingModel
    antennas: Antennas = SISO

    @property
    def source(self) -> ChannelSource:
        return source_of(self.channel, self.grid, self.antennas.separable())

    def at(self, max_doppler: float) -> "Setup":
        channel: Any = self.channel
        return replace(self, channel=replace(channel, max_doppler=max_doppler))

    def link(self, name: str, **options: Any) -> Link:
        return LINKS[name].build(self.grid, self.channel, **self.antennas.arguments, **options)
