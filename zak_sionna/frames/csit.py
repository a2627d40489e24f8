"""Channel state information at the transmitter (CSIT), for the frames that are precoded."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.channel.propagation import Propagation
from zak_sionna.channel.source import ChannelSource
from zak_sionna.channel.windows import window_for
from zak_sionna.dd.grid import DDSupport
from zak_sionna.dd.tails import MAX_TAIL
from zak_sionna.frames.stage_checks import check_same_grid
from zak_sionna.frames.stages import StageRunner, accepts
from zak_sionna.layers.csit import NoisyCSIT, UplinkCSIT
from zak_sionna.numerics.batching import merge_batch, repeat_frames, split_batch


def as_csit(csit: object, source: ChannelSource, **uplink: Any) -> keras.Layer | None:
    """The layer that the argument ``csit`` stands for, or ``None`` for perfect CSIT."""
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
    support = source.grid.support(source.traits.usual_delay, 0)
    return UplinkCSIT(source.grid, support, predict=csit == "predicted", **uplink)


def _check_reach(support: DDSupport, source: ChannelSource) -> None:
    grid = source.grid
    widest = window_for(grid, max(source.model.max_delay, grid.delay_period), source.doppler_limit)
    if np.any(np.greater(support.half_widths, np.add(widest, MAX_TAIL))):
        raise ValueError(
            f"csit has support={support}, far beyond the ±{widest} bins that a channel on this "
            "grid can fill: narrow it, to DDGrid.support of the channel for example."
        )


def estimated(
    run: StageRunner, source: ChannelSource, true: Propagation, no: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The stage ``csit``'s estimate of the data frame's filters, and the noise to precode for."""
    layer, axes, traits = run.stages["csit"], source.antennas.axes, source.traits
    seen = true.drawn.filters(source.half_widths, np.array(layer.frame_times))
    seen = merge_batch(seen, len(axes))
    # Paths that share their Doppler shift do not age the estimate.
    spread = run.settings["max_doppler"] if traits.adjustable_doppler else traits.doppler_spread / 2
    known = run(layer, seen, repeat_frames(no, axes, seen), return_err_var=True, max_doppler=spread)
    if accepts(layer, "return_err_var"):
        known, err_var = known
        no = with_csit_error(no, tf.reshape(err_var, [-1, *source.antennas.shape]))
    return split_batch(known, axes), no


def with_csit_error(no: tf.Tensor, err_var: tf.Tensor) -> tf.Tensor:
    """The noise plus the interference that errors ``[batch, users, antennas]`` bring to a user.

    The antennas share the power of all users, and what they send passes the errors unprecoded.
    """
    return no + tf.reduce_sum(tf.reduce_mean(err_var, 2), 1)
