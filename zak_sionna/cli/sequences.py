"""The arguments of ``FrameSequence`` that the options of ``simulate`` ask for."""

from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.cli.quantities import SHARE, quantity
from zak_sionna.cli.settings import Settings

_FRAMES, _SEQUENCES = 1000, 64
_LENGTH = 100  # as in FrameSequence, whose import would load TensorFlow before flags are checked


def options_of(
    adapts: bool,
    harq: int | None,
    combining: str | None,
    delay: int | None,
    length: int | None,
    csit: str | None,
) -> Settings:
    """Empty for lone frames."""
    csit = csit and checks.choice("--csit", csit.lower(), ("perfect", "stale", "predicted", "tdd"))
    return checks.given(
        link_adaptation=adapts or None,
        max_transmissions=None if harq is None else checks.integer("--harq", harq, 1),
        combining=combining and combining.lower(),
        feedback_delay=None if delay is None else checks.integer("--feedback-delay", delay, 1),
        num_frames=None if length is None else checks.integer("--sequence-length", length, 1),
        csit=csit if csit == "tdd" or (csit == "perfect" and adapts) else None,
    )


def outer_loop(target: str | None, table: int | None) -> Settings:
    return checks.given(
        target_bler=target and quantity("--target-bler", target, SHARE), mcs_table=table
    )


def tdd(sequence: Settings, frames: int | None, error: str | None) -> Settings:
    if sequence.get("csit") == "tdd":
        share = error and quantity("--reciprocity-error", error, SHARE)
        return checks.given(num_uplink_frames=frames, reciprocity_error=share)
    if error is not None:
        raise ValueError(
            f"--reciprocity-error {error} has no effect without --csit tdd: give both."
        )
    return {}


def default_frames(sequence: Settings) -> int:
    return int(_SEQUENCES * sequence.get("num_frames", _LENGTH)) if sequence else _FRAMES


def around(links: dict[str, Any], sequence: Settings) -> dict[str, Any]:
    from zak_sionna.sweeps.sequences.sequence import FrameSequence

    return {name: FrameSequence(x, **sequence) if sequence else x for name, x in links.items()}
