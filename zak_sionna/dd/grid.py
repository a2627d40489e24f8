"""The delay-Doppler grid and the support of a channel on it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_array
from zak_sionna.arguments.value import Value
from zak_sionna.dd.pulses import Pulse, RRCPulse, check_pulse

MAX_BINS = 4096
MAX_DOPPLER_BINS = 1024
MAX_CARRIERS = 2**18
_MAX_TAPS = 4 * MAX_CARRIERS
_DELAY_MARGIN = 2
_DOPPLER_MARGIN = 1
# A spread this close above a whole number of bins is that number: 5 kHz × 0.6 ms is 3 bins.
_ROUNDING = 1e-4


@dataclass(frozen=True)
class DDSupport(Value):
    r"""Channel support: the rectangle of delay and Doppler bins in which a channel has its taps.

    It is the paper's

    .. math::
        S_h = \{(k, l) : k_\mathrm{min} \le k \le k_\mathrm{max},\ |l| \le l_\mathrm{max}\}.

    :meth:`DDGrid.support` finds it from a channel's maximum delay and Doppler shift.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Section III.

    Args:
        k_min: The first delay bin, at most 0.
        k_max: The last delay bin, at least 0.
        l_max: The largest Doppler bin on either side.

    Example:
        >>> zs.DDSupport(-2, 4, 2).half_widths
        (4, 2)
    """

    k_min: int
    k_max: int
    l_max: int

    def __post_init__(self) -> None:
        self._store(
            k_min=checks.integer("k_min", self.k_min, high=0),
            k_max=checks.integer("k_max", self.k_max, 0),
            l_max=checks.integer("l_max", self.l_max, 0),
        )

    @property
    def delays(self) -> np.ndarray:
        """The delay indices ``k_min … k_max``."""
        return np.arange(self.k_min, self.k_max + 1)

    @property
    def half_widths(self) -> tuple[int, int]:
        """The reach ``(K, L)`` of the smallest centred filter that holds the support."""
        return max(-self.k_min, self.k_max), self.l_max


@dataclass(frozen=True)
class DDGrid(Value):
    r"""Delay-Doppler (DD) grid of a Zak-OTFS frame, with its pulse-shaping filter.

    The :math:`M \times N` carriers divide one delay period :math:`\tau_p` and one Doppler period
    :math:`\nu_p`, which sets the frame's bandwidth and duration:

    .. math::
        \tau_p = 1 / \nu_p, \qquad B = M \nu_p, \qquad T = N \tau_p.

    A delay bin is thus :math:`1/B` wide, and a Doppler bin :math:`1/T`. To choose a grid, see
    :doc:`/primer`.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Section II-A.

    Args:
        num_delay_bins: The number of carriers along delay, :math:`M`.
        num_doppler_bins: The number of carriers along Doppler, :math:`N`.
        doppler_period: The Doppler period :math:`\nu_p` in hertz. It must exceed twice the
            channel's maximum Doppler shift, and its inverse the channel's maximum delay.
        pulse: The transmit pulse. The receiver uses the matched one.

    Example:
        >>> grid = zs.DDGrid(18, 18, doppler_period=30e3, pulse=zs.RRCPulse(0.2, 0.2))
        >>> grid.bandwidth, grid.duration
        (540000.0, 0.0006)
        >>> grid.support(max_delay=2.51e-6, max_doppler=1e3)
        DDSupport(k_min=-2, k_max=4, l_max=2)
    """

    num_delay_bins: int
    num_doppler_bins: int
    doppler_period: float = 30e3
    pulse: Pulse = RRCPulse()  # noqa: RUF009 (pulses are immutable)

    def __post_init__(self) -> None:
        self._store(
            num_delay_bins=checks.integer("num_delay_bins", self.num_delay_bins, 1, MAX_BINS),
            num_doppler_bins=checks.integer(
                "num_doppler_bins", self.num_doppler_bins, 1, MAX_DOPPLER_BINS
            ),
            doppler_period=checks.number("doppler_period", self.doppler_period, 1e-3, unit="hertz"),
        )
        check_pulse(self.pulse)
        if not 2 <= self.num_carriers <= MAX_CARRIERS:
            raise ValueError(
                f"A grid of {self.shape} has {self.num_carriers} carriers: choose num_delay_bins "
                f"and num_doppler_bins for 2 to {MAX_CARRIERS}."
            )

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a frame, ``(M, N)``, in delay bins by Doppler bins."""
        return self.num_delay_bins, self.num_doppler_bins

    @property
    def num_carriers(self) -> int:
        """The number of carriers in a frame, :math:`MN`."""
        return self.num_delay_bins * self.num_doppler_bins

    @property
    def delay_period(self) -> float:
        r"""The delay period :math:`\tau_p = 1 / \nu_p` in seconds."""
        return 1 / self.doppler_period

    @property
    def bandwidth(self) -> float:
        r"""The bandwidth :math:`B = M \nu_p` in hertz, without the pulse's roll-off."""
        return self.num_delay_bins * self.doppler_period

    @property
    def duration(self) -> float:
        r"""The frame's duration :math:`T = N \tau_p` in seconds, without the pulse's roll-off."""
        return self.num_doppler_bins / self.doppler_period

    @property
    def occupied_bandwidth(self) -> float:
        r"""The bandwidth with the pulse's roll-off, :math:`(1 + \beta_\tau) B`, in hertz."""
        return self.bandwidth * (1 + self.pulse.excess("delay"))

    @property
    def occupied_duration(self) -> float:
        r"""The duration with the pulse's roll-off, :math:`(1 + \beta_\nu) T`, in seconds."""
        return self.duration * (1 + self.pulse.excess("doppler"))

    def support(self, max_delay: float, max_doppler: float) -> DDSupport:
        """The support of a channel with this maximum delay and maximum Doppler shift.

        It adds two delay bins and one Doppler bin on each side for the pulse's tails, as long
        as the support stays within half a period. The precoder's own support is what is left of
        the period, and must not become the smaller of the two.

        Args:
            max_delay: The channel's maximum delay in seconds, below the delay period.
            max_doppler: Its maximum Doppler shift in hertz, below half the Doppler period.
        """
        max_delay = checks.number("max_delay", max_delay, 0, unit="seconds")
        max_doppler = checks.number("max_doppler", max_doppler, 0, unit="hertz")
        if max_delay >= self.delay_period:
            raise ValueError(
                f"max_delay={max_delay:g} s reaches the delay period of {self.delay_period:g} s: "
                "give it in seconds, or lower doppler_period."
            )
        if max_doppler >= self.doppler_period / 2:
            raise ValueError(
                f"max_doppler={max_doppler:g} Hz reaches half the Doppler period of "
                f"{self.doppler_period:g} Hz: lower it, or raise doppler_period."
            )
        m = self.num_delay_bins
        spread = min(math.ceil(max_delay * self.bandwidth - _ROUNDING), m - 1)
        margin = min(_DELAY_MARGIN, max((m - 1) // 2 - spread, 0) // 2)
        with tf.init_scope():
            l_max = int(doppler_reach(self, tf.constant(max_doppler, tf.float64)))
        return DDSupport(-margin, spread + margin, l_max)


def doppler_reach(grid: DDGrid, max_doppler: tf.Tensor) -> tf.Tensor:
    """The ``l_max`` of :meth:`DDGrid.support`, for a Doppler shift known only at run time."""
    bins = tf.cast(tf.math.ceil(max_doppler * grid.duration - _ROUNDING), tf.int32)
    # Beyond N/4 the precoder's support would be narrower than the channel's, so no margin there.
    n = grid.num_doppler_bins
    return tf.minimum(tf.maximum(tf.minimum(bins + _DOPPLER_MARGIN, n // 4), bins), (n - 1) // 2)


def over_doppler_period(grid: DDGrid, k_min: int, k_max: int) -> DDSupport:
    """These delays at every Doppler bin: ``l_max = N // 2`` stands for one whole period."""
    return DDSupport(k_min, k_max, grid.num_doppler_bins // 2)


def centred_period(size: int) -> np.ndarray:
    """The indices ``−size/2 … size/2 − 1`` of the paper; symmetric about 0 for an odd size."""
    return np.arange(size) - size // 2


def check_grid(grid: Any) -> DDGrid:
    return checks.instance("grid", grid, DDGrid, "DDGrid(18, 18)")


def as_support(support: Any) -> DDSupport:
    checks.instance("support", support, DDSupport, "DDSupport(-2, 4, 2)")
    if (taps := math.prod(2 * half + 1 for half in support.half_widths)) > _MAX_TAPS:
        raise ValueError(
            f"support={support} spans {taps} taps, more than any grid has: give it in bins, as "
            "DDGrid.support does."
        )
    return support


def check_support(grid: DDGrid, support: Any) -> DDSupport:
    """``support`` if it fits within one period of ``grid``."""
    support = as_support(support)
    m, n = grid.shape
    if len(support.delays) > m or 2 * support.l_max >= n:
        raise ValueError(
            f"support={support} is wider than the {m} × {n} grid: keep k_max − k_min below {m} "
            f"and l_max below {n / 2:g}, or use a larger grid."
        )
    return support


def as_frame(grid: DDGrid, name: str, value: Any, dtype: tf.DType) -> tf.Tensor:
    return as_array(name, value, grid.shape, "delay by Doppler", dtype)
