"""Affine frequency-division multiplexing."""

import math
from typing import Any

import numpy as np

from zak_sionna.arguments import checks
from zak_sionna.channel.source import ChannelSource
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pilot_patterns import GuardedPilot, SpreadPilot
from zak_sionna.dd.pilots import Pilots
from zak_sionna.dd.spreading import ChirpSpreading, Spreading
from zak_sionna.layers.serialization import serializable
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID
from zak_sionna.links.choices import choices_of
from zak_sionna.links.default_pilots import guard_for
from zak_sionna.links.radio import Radio
from zak_sionna.links.spread.link import SpreadLink


@serializable
class AFDMLink(SpreadLink):
    """Affine frequency-division multiplexing (AFDM) link, with the receiver of :doc:`/waveforms`.

    It sends what :class:`AFDMModulator` does, with :math:`L = MN` chirps in the grid's bandwidth. A
    :class:`GuardedPilot` stands for an embedded pilot amid as many empty chirps as its guard has
    carriers, and a :class:`SpreadPilot` for a pseudo-random one under the data.

    Args:
        grid: The grid. Its pulse has no effect.
        channel: As for :class:`MCOTFSLink`.
        c1: The chirp rate. By default :math:`2 L c_1` is the guard's number of Doppler bins. It and
            :math:`L^2 c_1` must be whole, so that the prefix is cyclic.
        c2: The rate of the chirp on the symbols.
        **options: The other arguments of :class:`MCOTFSLink`.

    Example:
        >>> link = zs.AFDMLink()
        >>> link.num_data_symbols, round(2 * 324 * link.c1)
        (309, 5)
    """

    def __init__(
        self,
        grid: DDGrid = PAPER_GRID,
        channel: Any = PAPER_CHANNEL,
        *,
        c1: float | None = None,
        c2: float = 0.0,
        **options: Any,
    ) -> None:
        object.__setattr__(self, "_rates", (c1, checks.number("c2", c2)))  # Keras is not set up yet
        super().__init__(grid, channel, **options)
        spreading = self._parts.waveform.frame.spreading
        self.c1, self.c2 = spreading.c1, spreading.c2
        self._pin("c1")

    def _default_pilots(self, source: ChannelSource, bits: float, radio: Radio) -> Pilots:
        """One chirp has a constant envelope, so no amplifier clips it."""
        return super()._default_pilots(source, bits, Radio())

    def _frame_for(
        self, source: ChannelSource, pilots: Pilots
    ) -> tuple[Spreading, np.ndarray, np.ndarray]:
        size, (c1, c2) = pilots.grid.num_carriers, self._rates
        if isinstance(pilots, GuardedPilot):
            guard, distances = pilots.guard, np.arange(size) - size // 2
            pilot, count = 1.0 * (distances == 0), math.prod(guard)
            mask = (distances < -((count - 1) // 2)) | (distances > count // 2)
        elif isinstance(pilots, SpreadPilot):
            guard, mask = guard_for(source, source.model.max_doppler), np.ones(size, bool)
            pilot = 1j ** np.random.RandomState(0).randint(4, size=size) / math.sqrt(size)
        else:
            raise TypeError(f"pilots={pilots} has no AFDM form: give GuardedPilot or SpreadPilot.")
        c1 = choices_of(self)("c1", c1, lambda: _chirp_rate(source, None, guard[1]))
        return ChirpSpreading(size, _chirp_rate(source, c1, guard[1]), c2), pilot + 0j, mask


def _chirp_rate(source: ChannelSource, given: float | None, usual: int) -> float:
    """One bin of delay must move a symbol past all Doppler shifts, and the last not wrap around."""
    grid, size = source.grid, source.grid.num_carriers
    shift, delay = source.model.max_doppler, source.profile.significant_delay
    least = 2 * math.ceil(round(shift * grid.duration, 4)) + 1
    most = size // (math.ceil(round(delay * grid.bandwidth, 4)) + 1)
    steps = [step for step in range(least, most + 1) if step * size % 2 == 0]
    spread = f"delays up to {delay:.3g} s and Doppler shifts up to {shift:.4g} Hz"
    if not steps:
        raise ValueError(f"No c1 separates {spread} on {size} chirps: use a larger grid.")
    if given is None:
        return min(steps, key=lambda step: abs(step - usual - 0.1)) / (2 * size)
    if not np.isclose(2 * size * checks.number("c1", given), steps, 0, 1e-6).any():
        kind = "an even" if size % 2 else "a whole"
        raise ValueError(
            f"c1={given:g} cannot separate {spread} behind a cyclic prefix: give {kind} number "
            f"from {steps[0]} to {steps[-1]}, divided by {2 * size}."
        )
    return given
