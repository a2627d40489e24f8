"""What a precoding transmitter knows of the channel."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.channel.fading import ChannelSource
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.channel.windows import window_for
from zak_sionna.dd.grid import DDSupport
from zak_sionna.dd.tails import MAX_TAIL
from zak_sionna.layers.csit import NoisyCSIT, UplinkCSIT
from zak_sionna.links.parts import Parts
from zak_sionna.links.stage_checks import check_same_grid
from zak_sionna.numerics.batching import fold, repeat_frames, unfold


def as_csit(csit: Any, source: ChannelSource, **uplink: Any) -> Any:
    """The layer that a link's ``csit`` stands for, or ``None`` for perfect knowledge."""
    if isinstance(csit, keras.layers.Layer):
        if not hasattr(csit, "frame_times"):
            raise TypeError(
                f"csit={csit!r} does not say which frames it sees: give it frame_times, such as "
                "(0.0,) for the frame itself."
            )
        check_same_grid("csit", csit, source.grid)
        if isinstance(csit, NoisyCSIT):
            _check_reach(csit.support, source)
        return csit
    if checks.choice("csit", csit, ("perfect", "stale", "predicted")) == "perfect":
        return None
    support = source.grid.support(source.usual_delay, 0)
    return UplinkCSIT(source.grid, support, predict=csit == "predicted", **uplink)


def _check_reach(support: DDSupport, source: ChannelSource) -> None:
    grid = source.grid
    widest = window_for(grid, max(source.model.max_delay, grid.delay_period), source.doppler_limit)
    if np.any(np.greater(support.half_widths, np.add(widest, MAX_TAIL))):
        raise ValueError(
            f"csit has support={support}, far beyond the ±{widest} bins that a channel on this "
            "grid can fill: narrow it, to DDGrid.support of the channel for example."
        )


def known_filters(
    parts: Parts,
    csit: Any,
    channel: ChannelRealization,
    half_widths: tuple[int, int],
    no: tf.Tensor,
) -> tf.Tensor:
    """The data frame's filters as ``csit`` finds them. It meets each pair of antennas alone."""
    axes = parts.antennas.axes
    seen = fold(channel.filters(half_widths, np.array(csit.frame_times)), len(axes))
    return unfold(parts.stages(csit, seen, repeat_frames(no, axes, seen)), axes)
