"""Channel state information at the transmitter (CSIT), for the links that precode."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.channel.source import ChannelSource
from zak_sionna.channel.windows import window_for
from zak_sionna.dd.grid import DDSupport
from zak_sionna.dd.tails import MAX_TAIL
from zak_sionna.layers.csit import NoisyCSIT, UplinkCSIT
from zak_sionna.links.parts import Parts
from zak_sionna.links.stage_checks import check_same_grid
from zak_sionna.links.stages import accepts
from zak_sionna.numerics.batching import merge_batch, repeat_frames, split_batch


def as_csit(csit: Any, source: ChannelSource, **uplink: Any) -> Any:
    """The layer that a link's ``csit`` stands for, or ``None`` for perfect CSIT."""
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


class TransmitterCSI:
    """A link's CSIT. It makes the channel source cover the earlier frames that it needs.

    Attributes:
        layer: The link's ``csit``, or ``None`` for perfect CSIT.
    """

    def __init__(self, csit: Any, parts: Parts, precision: str) -> None:
        self.layer = as_csit(csit, parts.channel, precision=precision)
        self._run, self._source = parts.stages, parts.channel
        if self.layer is not None:
            self._source.earliest = min(self.layer.frame_times)

    def __call__(
        self, channel: ChannelRealization, h: tf.Tensor, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Its estimate of the data frame's filters ``h``, and the noise to precode for."""
        if self.layer is None:
            return h, no
        source, times = self._source, np.array(self.layer.frame_times)
        axes = source.antennas.axes
        seen = merge_batch(channel.filters(source.half_widths, times), len(axes))
        # Paths that share their Doppler shift do not age the estimate.
        spread = source.traits.doppler_spread / 2
        spread = source.current_doppler() if source.traits.adjustable_doppler else spread
        optional = {"return_err_var": True, "max_doppler": spread}
        known = self._run(self.layer, seen, repeat_frames(no, axes, seen), **optional)
        if accepts(self.layer, "return_err_var"):
            known, err_var = known
            no = with_csit_error(no, tf.reshape(err_var, [-1, *source.antennas.shape]))
        return split_batch(known, axes), no


def with_csit_error(no: tf.Tensor, err_var: tf.Tensor) -> tf.Tensor:
    """The noise plus the interference that errors ``[batch, users, antennas]`` bring to a user.

    The antennas share the power of all users, and what they send passes the errors unprecoded.
    """
    return no + tf.reduce_sum(tf.reduce_mean(err_var, 2), 1)
