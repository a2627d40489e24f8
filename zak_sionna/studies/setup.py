"""What the links of one study have in common."""

from dataclasses import dataclass, field, replace
from typing import Any

from zak_sionna.channel.admission import source_of
from zak_sionna.channel.fading import Fading
from zak_sionna.dd.grid import DDGrid
from zak_sionna.links.base import Link
from zak_sionna.studies.catalog import LINKS


@dataclass(frozen=True)
class Setup:
    grid: DDGrid
    channel: Fading
    antennas: dict[str, int] = field(default_factory=dict)

    @property
    def adjustable_doppler(self) -> bool:
        return source_of(self.channel, self.grid).adjustable_doppler

    def at_rest(self) -> "Setup":
        """With a ``max_doppler`` of 0 for a sweep to raise, unless the channel states shifts."""
        channel: Any = self.channel
        if not self.adjustable_doppler:
            return self
        return replace(self, channel=replace(channel, max_doppler=0.0))

    def link(self, name: str, **options: Any) -> Link:
        return LINKS[name].build(self.grid, self.channel, **self.antennas, **options)
