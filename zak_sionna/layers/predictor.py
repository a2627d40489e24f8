"""Channel prediction from uplink pilots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_array, as_variance
from zak_sionna.dd.estimation import read_off
from zak_sionna.dd.filters import centred, delay_rows
from zak_sionna.dd.grid import DDGrid, DDSupport, check_grid, check_support, over_doppler_period
from zak_sionna.dd.pilots import SinglePilot
from zak_sionna.dd.prediction import DopplerFit
from zak_sionna.layers.base import Layer
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.batching import batch_last
from zak_sionna.numerics.tensors import pad_axis

MAX_UPLINK_FRAMES = 32
_MAX_SPAN = 256
_MAX_SHIFTS = 32


@serializable
class ChannelPredictor(Layer):
    """Predict the filter of a later frame from received pilot-only frames. Not in the paper.

    It fits a few Doppler shifts, shared by all delay taps, to the taps read off in each frame,
    and turns their gains on to the time of the frame to be sent.

    Args:
        grid: The delay-Doppler grid, with its pulse.
        support: The channel's support, whose delays are the taps to predict. Shifts are sought over
            a whole period.
        frame_times: The centre of each received frame, in seconds from that of the frame to
            predict: negative and increasing.
        pilot_energy: The energy of the pilot at ``(M // 2, N // 2)`` in each frame. By default
            :math:`MN`, that of a frame of data.
        num_shifts: The most Doppler shifts to fit.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        y: The received frames, complex ``[..., num_frames, M, N]``.
        no: Their noise variance per carrier; a number or one value for each group of frames.

    Outputs:
        h: The predicted filter, complex ``[..., 2K+1, 2L+1]``.

    Example:
        >>> grid, support = zs.DDGrid(18, 18), zs.DDSupport(-2, 4, 2)
        >>> predictor = zs.ChannelPredictor(grid, support, [-2e-3, -1e-3], num_shifts=1)
        >>> y = np.zeros((2, 18, 18))
        >>> y[:, 9, 9] = 0.5 * 18  # the pilot, twice through a gain of 0.5
        >>> round(float(abs(predictor(y, 1e-6)[4, 9])), 2)
        0.5
    """

    def __init__(
        self,
        grid: DDGrid,
        support: DDSupport,
        frame_times: Sequence[float],
        *,
        pilot_energy: float | None = None,
        num_shifts: int = 8,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.grid, self.support = check_grid(grid), check_support(grid, support)
        earliest = -_MAX_SPAN * grid.duration
        times = [checks.number("frame_times", t, earliest, 0, "seconds") for t in frame_times]
        if not 1 <= len(times) <= MAX_UPLINK_FRAMES or np.any(np.diff(times) <= 0):
            raise ValueError(
                f"frame_times={times} is not valid: give 1 to {MAX_UPLINK_FRAMES}, increasing."
            )
        self.frame_times = tuple(times)
        energy = grid.num_carriers if pilot_energy is None else pilot_energy
        self.pilot_energy = checks.number("pilot_energy", energy, 1e-30)
        self.num_shifts = checks.integer("num_shifts", num_shifts, 1, _MAX_SHIFTS)

    def call(self, y: Any, no: Any) -> tf.Tensor:
        grid, n = self.grid, self.grid.num_doppler_bins
        shape = [len(self.frame_times), *grid.shape]
        y = as_array("y", y, shape, "frames by delay by Doppler", self.cdtype)
        window = over_doppler_period(grid, self.support.k_min, self.support.k_max)
        image = read_off(SinglePilot(grid), window, y, tf.constant(self.pilot_energy, self.rdtype))
        no = as_variance("no", no, self.cdtype)
        (taps, no), restore = batch_last(y=(delay_rows(image, window)[..., :n], 3), no=(no, 0))

        fit = DopplerFit(grid, np.array(self.frame_times) / grid.duration, self.num_shifts)
        taps = tf.transpose(taps, [3, 0, 1, 2])
        rows = fit.predict(taps, no / self.pilot_energy, window.delays)
        rows = pad_axis(restore(tf.transpose(rows, [1, 2, 0])), 0, 1 - n % 2, -1)
        return centred(rows, window)
