"""Finding a frame in time and frequency."""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_tensor, without_autograph
from zak_sionna.channel.model import DelayProfile
from zak_sionna.channel.source import source_of
from zak_sionna.dd.grid import DDGrid, check_grid
from zak_sionna.dd.pulse_shaping import MAX_OVERSAMPLING
from zak_sionna.layers.base import Layer
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.chirps import ChirpSearch, shifted
from zak_sionna.numerics.tensors import power

_SHORTEST_CHIRP = 48
_PERIODS_SEARCHED, _WIDEST_SEARCH = 2.5, 0.4


class Synchronization(NamedTuple):
    start: tf.Tensor
    offset: tf.Tensor
    found: tf.Tensor


@serializable
class Synchronizer(Layer):
    """Frame synchronizer: it finds a preamble, its time and its carrier frequency offset.

    The :attr:`preamble` is an up and a down chirp over the grid's bandwidth, which tell delay from
    Doppler where one chirp or a pulsone would not. It serves any waveform. It is long enough to
    give the offset to a tenth of a Doppler bin at an SNR of 0 dB, and is found down to −5 dB.

    Args:
        grid: The grid whose bandwidth and duration the frames have.
        sampling_frequency: In hertz, at least 1.5 times the bandwidth.
        channel: Optional. Any channel that a link takes. With its power-delay profile, the start is
            that of the first path, and without it that of the strongest.
        max_offset: The largest frequency offset in hertz. By default 2.5 Doppler periods, and at
            most 0.4 of the bandwidth.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Attributes:
        preamble: The samples to send, a complex NumPy vector of unit mean power.

    Inputs:
        r: The samples at any gain, complex ``[batch, num_samples]``, or with the receive antennas
            between the two. Of several preambles in a row, the clearest is found.

    Outputs:
        start: The preamble's first sample, with its fraction, as float64 ``[batch]``.
        offset: The frequency offset in hertz, shaped alike. It includes the mean Doppler shift.
        found: Whether there is a preamble. If not, the other two mean nothing.

    Example:
        >>> layer = zs.Synchronizer(zs.DDGrid(18, 18), 2.16e6)
        >>> r = zs.FrequencyOffset(48e3)(np.pad(layer.preamble, (700, 300))[None], 2.16e6)
        >>> start, offset, found = layer(r)
        >>> round(float(start[0])), round(float(offset[0]), -2), bool(found[0])
        (700, 48000.0, True)
    """

    _DERIVED = ("preamble",)

    def __init__(
        self,
        grid: DDGrid,
        sampling_frequency: float,
        channel: Any = None,
        *,
        max_offset: float | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.grid, band = check_grid(grid), grid.bandwidth
        self.sampling_frequency = rate = checks.number(
            "sampling_frequency",
            sampling_frequency,
            1.5 * band,
            2 * MAX_OVERSAMPLING * band,
            "hertz",
        )
        if max_offset is None:
            max_offset = usual_max_offset(grid)
        self.max_offset = checks.number("max_offset", max_offset, 0, widest_offset(grid), "hertz")
        source = None if channel is None else source_of(channel, grid, antennas=None)
        self.channel = source and source.model
        profile = source.profile if source else DelayProfile(np.ones(1), np.zeros(1))
        self._pin("channel")
        length, most = chirp_length(grid, rate, profile.significant_delay), self.max_offset / rate
        self._search = ChirpSearch(length, band / rate, most, arrivals(profile, rate))
        self.preamble = self._search.preamble

    def call(self, r: Any) -> Synchronization:
        r = self._rows(r)
        r = r if r.shape.rank == 3 else r[:, None]
        start, offset, found = self._search(r)
        # A NaN must reach the bits, and not pass for a missed frame.
        broken = tf.math.is_nan(tf.reduce_sum(power(r), [1, 2]))
        offset = tf.where(broken, tf.constant(np.nan, tf.float64), offset)
        return Synchronization(start, offset * self.sampling_frequency, found)

    @without_autograph
    def align(self, r: Any, start: Any, offset: Any, num_samples: int) -> tf.Tensor:
        """Cut ``num_samples`` out of each row of ``r`` from ``start`` on, and remove ``offset``."""
        r, size = self._rows(r), checks.integer("num_samples", num_samples, 1)
        start, offset = (
            tf.broadcast_to(as_tensor(name, value, tf.float64), tf.shape(r)[:1])
            for name, value in (("start", start), ("offset", offset))
        )
        return shifted(r, -start, -offset / self.sampling_frequency, size)

    def _rows(self, r: Any) -> tf.Tensor:
        r = as_tensor("r", r, self.cdtype)
        if r.shape.rank not in (2, 3) or (r.shape[-1] or 0) < len(self.preamble):
            raise ValueError(
                f"r has shape {r.shape}: give [batch, num_samples] or [batch, antennas, "
                f"num_samples], with at least the preamble's {len(self.preamble)} samples."
            )
        return r


def chirp_length(grid: DDGrid, rate: float, max_delay: float) -> int:
    """In samples. The error of the frequency offset falls as its power of 1.5."""
    bins = max((1.5 * grid.num_carriers) ** (2 / 3), 4 * max_delay * grid.bandwidth)
    return round(max(bins, _SHORTEST_CHIRP) * rate / grid.bandwidth)


def usual_max_offset(grid: DDGrid) -> float:
    return min(_PERIODS_SEARCHED * grid.doppler_period, widest_offset(grid))


def widest_offset(grid: DDGrid) -> float:
    return _WIDEST_SEARCH * grid.bandwidth


def search_margin(layer: Synchronizer) -> int:
    return layer._search.margin  # noqa: SLF001


def arrivals(profile: DelayProfile, rate: float) -> np.ndarray:
    """The profile on the samples, each path shared between its two neighbours."""
    lags = np.clip(profile.delays, 0, profile.significant_delay) * rate
    distances = np.abs(np.arange(math.ceil(lags.max()) + 1)[:, None] - lags)
    return np.maximum(1 - distances, 0) @ profile.powers / (profile.mean_gain or 1)
