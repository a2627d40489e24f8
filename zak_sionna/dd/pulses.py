"""Pulse shapes: what limits a carrier in bandwidth and in time."""

import abc
import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import tensorflow as tf
from scipy import special

from zak_sionna.arguments import checks
from zak_sionna.arguments.value import Value
from zak_sionna.numerics.tensors import cos_pi, sinc, traced_once

Axis = Literal["delay", "doppler"]

# exp(-x) is below the rounding of double precision beyond this x.
_NEGLIGIBLE_EXPONENT = 37.0


class Pulse(Value, abc.ABC):
    r"""Base class of the pulse-shaping filters, which limit a frame's bandwidth and duration.

    A pulse is the product of a factor along delay and one along Doppler, each real, even and of
    unit energy:

    .. math::
        w(\tau, \nu) = \sqrt{BT} \, p_1(B \tau) \, p_2(T \nu).

    A new one is a frozen dataclass with :meth:`spectrum`, :meth:`spectrum_edge` and
    :meth:`ambiguity`. Their ``axis`` is ``"delay"`` for :math:`p_1` and ``"doppler"`` for
    :math:`p_2`.
    """

    orthonormal: ClassVar[bool] = False
    """Whether the carriers are orthonormal, so that the filtered noise is white."""

    @abc.abstractmethod
    def spectrum(self, axis: Axis, u: np.ndarray) -> np.ndarray:
        """The Fourier transform of the factor along ``axis``, at ``u`` cycles a bin."""

    @abc.abstractmethod
    def spectrum_edge(self, axis: Axis) -> float:
        """The frequency, in cycles a bin, beyond which the spectrum is zero to rounding."""

    @abc.abstractmethod
    def ambiguity(self, axis: Axis, d: tf.Tensor, f: tf.Tensor) -> tf.Tensor:
        r"""The ambiguity function of the factor, at an offset of ``d`` bins and ``f`` cycles a bin.

        .. math::
            R(d, f) = \int p(x + d/2) \, p(x - d/2) \cos(2 \pi f x) \, dx

        ``d`` and ``f`` broadcast.
        """

    def excess(self, axis: Axis) -> float:
        """The excess bandwidth (delay axis) or time (Doppler axis) that counts as overhead."""
        return 0.0


@dataclass(frozen=True)
class RRCPulse(Pulse):
    r"""Root raised cosine (RRC) pulse: short tails for some excess bandwidth and time.

    It is the paper's pulse. The carriers stay orthonormal, so the filtered noise is white.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Section V.

    Args:
        delay_rolloff: The roll-off :math:`\beta_\tau`, from 0 to 1. The frame occupies the
            bandwidth :math:`(1 + \beta_\tau) B`.
        doppler_rolloff: The roll-off :math:`\beta_\nu`, from 0 to 1. The frame lasts
            :math:`(1 + \beta_\nu) T`.
    """

    delay_rolloff: float = 0.2
    doppler_rolloff: float = 0.2
    orthonormal: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name in ("delay_rolloff", "doppler_rolloff"):
            self._store(**{name: checks.number(name, getattr(self, name), 0, 1)})

    def excess(self, axis: Axis) -> float:
        return self.delay_rolloff if axis == "delay" else self.doppler_rolloff

    def spectrum_edge(self, axis: Axis) -> float:
        return (1 + self.excess(axis)) / 2

    def spectrum(self, axis: Axis, u: np.ndarray) -> np.ndarray:
        rolloff, beyond_half = self.excess(axis), np.abs(u) - 0.5
        progress = beyond_half / rolloff if rolloff else np.sign(beyond_half)
        return np.cos(np.pi / 2 * np.clip(progress + 0.5, 0, 1))

    def ambiguity(self, axis: Axis, d: tf.Tensor, f: tf.Tensor) -> tf.Tensor:
        # R = 2 ∫₀ P(v + g) P(v − g) cos(2πvd) dv with g = |f|/2. Each P is 1 or a cosine on a
        # piece, and a cosine integrates to a sinc, which leaves no singularity to remove.
        rolloff = self.excess(axis)
        g = tf.abs(f) / 2
        flat, end = (1 - rolloff) / 2, tf.nn.relu(self.spectrum_edge(axis) - g)
        both_flat = tf.nn.relu(flat - g)
        if rolloff == 0:
            return 2 * both_flat * sinc(2 * both_flat * d)
        slope = 1 / (4 * rolloff)  # on a flank, P(u) = cos(2π·slope·(|u| − flat))
        zero = tf.zeros_like(g)
        one = zero + 1
        # Each is weight · ∫ cos(2π(rate·v + turns)) cos(2πvd) dv over [low, high].
        pieces = [
            (2 * one, zero, both_flat, 0, zero),
            (2 * one, tf.abs(flat - g), flat + g, slope, slope * (g - flat)),
            (one, flat + g, end, 2 * slope, zero - 2 * slope * flat),
            (cos_pi(4 * slope * g), flat + g, end, 0, zero),
        ]
        # Only a shift beyond 1 − β lays one spectrum's rising flank on the other's falling one.
        known = tf.get_static_value(f)
        if known is None or np.any(np.abs(known) > 2 * flat):
            pieces.append((one, zero, g - flat, 2 * slope, zero))
            pieces.append((cos_pi(4 * slope * (g - flat)), zero, g - flat, 0, zero))
        terms = []
        for weight, low, high, rate, turns in pieces:
            width = tf.nn.relu(tf.minimum(high, end) - low)
            for r in [rate + d, rate - d] if rate else [d]:
                phase = r * (2 * low + width) + 2 * turns
                terms.append(_sinc_cos(weight * width / (2 if rate else 1), width * r, phase))
        return tf.add_n(terms)


@traced_once
def _sinc_cos(weight: tf.Tensor, x: tf.Tensor, phase: tf.Tensor) -> tf.Tensor:
    return weight * sinc(x) * cos_pi(phase)


@dataclass(frozen=True)
class SincPulse(Pulse):
    r"""Sinc pulse: it takes no excess time or bandwidth, but its tails fall slowly.

    .. math::
        p(x) = \frac{\sin \pi x}{\pi x}
    """

    orthonormal: ClassVar[bool] = True

    def spectrum_edge(self, axis: Axis) -> float:
        return 0.5

    def spectrum(self, axis: Axis, u: np.ndarray) -> np.ndarray:
        return RRCPulse(0, 0).spectrum(axis, u)

    def ambiguity(self, axis: Axis, d: tf.Tensor, f: tf.Tensor) -> tf.Tensor:
        return RRCPulse(0, 0).ambiguity(axis, d, f)


@dataclass(frozen=True)
class GaussianPulse(Pulse):
    r"""Gaussian pulse: it has no side lobes, but neighbouring carriers overlap.

    .. math::
        p(x) \propto e^{-\alpha x^2}

    The overlap colours the filtered noise.

    Reference: Zak-OTFS: Pulse Shaping and the Tradeoff between Time/Bandwidth Expansion and
    Predictability, arXiv:2405.02718.

    Args:
        alpha: How narrow the pulse is, :math:`\alpha`, from 1 to 10. The default keeps about 99 %
            of the energy within the grid's bandwidth and duration, and no excess counts as
            overhead, whatever the value.
    """

    alpha: float = 1.584

    def __post_init__(self) -> None:
        self._store(alpha=checks.number("alpha", self.alpha, 1, 10))

    def spectrum_edge(self, axis: Axis) -> float:
        return math.sqrt(_NEGLIGIBLE_EXPONENT * self.alpha) / math.pi

    def spectrum(self, axis: Axis, u: np.ndarray) -> np.ndarray:
        return (2 * np.pi / self.alpha) ** 0.25 * np.exp(-((np.pi * u) ** 2) / self.alpha)

    def ambiguity(self, axis: Axis, d: tf.Tensor, f: tf.Tensor) -> tf.Tensor:
        return tf.exp(-self.alpha / 2 * d * d - math.pi**2 / (2 * self.alpha) * f * f)


@dataclass(frozen=True)
class GaussianSincPulse(Pulse):
    r"""Gaussian-sinc pulse, a sinc under a Gaussian window: short tails and mildly coloured noise.

    .. math::
        p(x) \propto \frac{\sin \pi x}{\pi x} \, e^{-\alpha x^2}

    Reference: A Gaussian-Sinc Pulse Shaping Filter for Zak-OTFS.

    Args:
        alpha: How narrow the window is, :math:`\alpha`, from 0.01 to 10. No excess time or
            bandwidth counts as overhead.
    """

    alpha: float = 0.044

    def __post_init__(self) -> None:
        self._store(alpha=checks.number("alpha", self.alpha, 0.01, 10))

    def spectrum_edge(self, axis: Axis) -> float:
        return 0.5 + math.sqrt(_NEGLIGIBLE_EXPONENT * self.alpha) / math.pi

    def spectrum(self, axis: Axis, u: np.ndarray) -> np.ndarray:
        steepness = np.pi / math.sqrt(self.alpha)
        blurred_box = special.erf(steepness * (u + 0.5)) - special.erf(steepness * (u - 0.5))
        return blurred_box / (2 * math.sqrt(self._energy()))

    def ambiguity(self, axis: Axis, d: tf.Tensor, f: tf.Tensor) -> tf.Tensor:
        nodes, weights = (tf.constant(part, d.dtype) for part in self._quadrature())
        half = d[..., None] / 2
        product = weights * sinc(nodes + half) * sinc(nodes - half)
        integral = tf.reduce_sum(product * cos_pi(2 * f[..., None] * nodes), -1)
        overlaps = tf.cast(tf.abs(f) < 2 * self.spectrum_edge(axis), d.dtype)
        return overlaps * integral * tf.exp(-self.alpha / 2 * d * d) / self._energy()

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights for ``∫ e(x) exp(−2αx²) dx``, exact for our even, band-limited e."""
        step = 1 / (4 * self.spectrum_edge("delay"))
        nodes = np.arange(0, math.sqrt(_NEGLIGIBLE_EXPONENT / (2 * self.alpha)), step)
        return nodes, np.where(nodes > 0, 2, 1) * step * np.exp(-2 * self.alpha * nodes**2)

    def _energy(self) -> float:
        nodes, weights = self._quadrature()
        return float(weights @ np.sinc(nodes) ** 2)
