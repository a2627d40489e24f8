"""The parts of a link that spreads its symbols, put together."""

from typing import Any

from zak_sionna.links.parts import parts_of
from zak_sionna.links.spread.estimation import SpreadEstimator
from zak_sionna.links.spread.frame import SpreadTransmitter
from zak_sionna.links.spread.receivers import SpreadReceiver
from zak_sionna.links.turbo import TurboLoop, equalizer_steps


def turbo_parts(link: Any, num_iter: int) -> tuple[Any, Any, Any]:
    """The transmitter, the estimator, and a function that makes the receiver."""
    parts, steps = parts_of(link), equalizer_steps(link.coderate)
    estimator = SpreadEstimator(parts.waveform)

    def receiver() -> SpreadReceiver:
        loop = TurboLoop(link, num_iter, [])
        return SpreadReceiver(parts.waveform, parts.mapping, loop, estimator.margin, steps)

    return SpreadTransmitter(parts.waveform), estimator, receiver


def check_doppler(link: Any, max_doppler: float) -> None:
    if max_doppler > link.channel.max_doppler * (1 + 1e-6):
        raise ValueError(
            f"max_doppler={max_doppler:g} Hz is beyond the {link.channel.max_doppler:g} Hz that "
            "this link's pilots and receiver are sized for: build it with the fastest channel, "
            "or let sweep build it for each shift."
        )
