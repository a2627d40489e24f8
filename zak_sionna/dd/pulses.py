"""Pulse shapes: what limits a carrier in bandwidth and in time."""

import abc
import functools
import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import tensorflow as tf
from scipy import special

from zak_sionna.arguments import checks
from zak_sionna.arguments.value import Value
from zak_sionna.numerics.tensors import cos_pi, sinc, traced_once

Axis = Literal["delay", "doppler"]

# exp(-x) is below the rounding of double precision beyond this x.
_NEGLIGIBLE_EXPONENT = 37.0
_SLICES, _HIGHEST_EDGE = 2**13, 64
_ENERGY_TOLERANCE = 2e-3  # 0.01 dB
_MOST_RIPPLE = 1e-3  # of the aliased spectrum: the carriers then interfere at −60 dB


class Pulse(Value, abc.ABC):
    r"""Base class of the pulse-shaping filters, which limit a frame's bandwidth and duration.

    A pulse is the product of a factor along delay and one along Doppler, each real, even and of
    unit energy:

    .. math::
        w(\tau, \nu) = \sqrt{BT} \, p_1(B \tau) \, p_2(T \nu).

    A new one is a frozen dataclass with :meth:`spectrum`, :meth:`spectrum_edge` and
    :meth:`ambiguity`. Their ``axis`` is ``"delay"`` for :math:`p_1` and ``"doppler"`` for
    :math:`p_2`. A :class:`DDGrid` refuses a pulse whose energy is not one.
    """

    @property
    def orthonormal(self) -> bool:
        """Whether the carriers are orthonormal, so that the filtered noise is white.

        It is measured, by Nyquist's criterion on :meth:`spectrum`.
        """
        return _is_orthonormal(self)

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
        """The excess bandwidth (delay axis) or time (Doppler axis) that counts as overhead.

        By default that is all up to :meth:`spectrum_edge`.
        """
        return max(2 * self.spectrum_edge(axis) - 1, 0.0)


def check_pulse(pulse: Pulse) -> Pulse:
    """A wrong energy would shift every curve, and so would noise that is wrongly taken as white."""
    checks.instance("pulse", pulse, Pulse, "RRCPulse(0.2, 0.2)")
    if type(pulse).__module__ == __name__:
        return pulse
    for axis in get_args(Axis):
        with tf.init_scope():
            origin = tf.zeros([1], tf.float64)
            peak = float(np.ravel(pulse.ambiguity(axis, origin, origin))[0])
        for method, energy in ("spectrum", _energies(pulse, axis).sum()), ("ambiguity", peak):
            if not abs(energy - 1) <= _ENERGY_TOLERANCE:
                raise ValueError(
                    f"pulse={pulse!r} has an energy of {energy:.4g} along {axis}, by its {method}: "
                    "scale it to unit energy, all of which must lie within its spectrum_edge."
                )
    if pulse.orthonormal and not _is_orthonormal(pulse):
        raise ValueError(
            f"pulse={pulse!r} states orthonormal=True, but its carriers overlap: leave that "
            "attribute out, since it is measured."
        )
    return pulse


def _energies(pulse: Pulse, axis: Axis) -> np.ndarray:
    """Those of equal slices of the spectrum, with a row for each cycle a bin."""
    edge = checks.number("spectrum_edge", pulse.spectrum_edge(axis), 0, _HIGHEST_EDGE)
    u = (np.arange(-math.ceil(edge) * _SLICES, math.ceil(edge) * _SLICES) + 0.5) / _SLICES
    return (np.abs(pulse.spectrum(axis, u)) ** 2 * (np.abs(u) <= edge)).reshape(
        -1, _SLICES
    ) / _SLICES


@functools.lru_cache(maxsize=256)
def _is_orthonormal(pulse: Pulse) -> bool:
    aliased = (_energies(pulse, axis).sum(0) for axis in get_args(Axis))
    return all(x.std() <= _MOST_RIPPLE * x.mean() for x in aliased)


@functools.lru_cache(maxsize=256)
def _excess_over(pulse: Pulse, usual: Pulse) -> float:
    """What ``pulse`` needs to hold the energy that ``usual`` has within the grid's own band."""

    def held(pulse: Pulse) -> np.ndarray:
        energies = _energies(pulse, "delay").ravel()
        return np.cumsum(energies[len(energies) // 2 :])

    slices = np.searchsorted(held(pulse), held(usual)[_SLICES // 2 - 1]) + 1
    return max(2 * int(slices) / _SLICES - 1, 0.0)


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
            of the energy within the grid's bandwidth and duration, and is charged no excess. A
            narrower pulse is charged the excess that holds the same share of its energy.
    """

    alpha: float = 1.584

    def __post_init__(self) -> None:
        self._store(alpha=checks.number("alpha", self.alpha, 1, 10))

    def excess(self, axis: Axis) -> float:
        return _excess_over(self, GaussianPulse())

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
        alpha: How narrow the window is, :math:`\alpha`, from 0.01 to 10. The default is
            charged no excess time or bandwidth, and a narrower window as in :class:`GaussianPulse`.
    """

    alpha: float = 0.044

    def __post_init__(self) -> None:
        self._store(alpha=checks.number("alpha", self.alpha, 0.01, 10))

    def excess(self, axis: Axis) -> float:
        return _excess_over(self, GaussianSincPulse())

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
