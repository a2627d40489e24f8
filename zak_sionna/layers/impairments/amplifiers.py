"""Power amplifiers."""

import math
from typing import Any, Self

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_tensor, require
from zak_sionna.layers.impairments.base import AdjustableImpairment, Setting
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.memory_polynomial import aligned_fit
from zak_sionna.numerics.tensors import pad_axis, power, scaled

_MOST_BACKOFF_DB, _HIGHEST_ORDER, _MOST_TAPS = 100.0, 15, 64
_WORST_NMSE = 0.1


class Amplifier(AdjustableImpairment):
    """Base of the amplifiers, whose operating point is an input back-off."""

    order: int
    """The highest order of distortion that matters."""

    def __init__(self, backoff_db: float, precision: str | None, **kwargs: Any) -> None:
        super().__init__(precision, **kwargs)
        self._setting = Setting("backoff_db", "backoff_db", "dB", backoff_db, _MOST_BACKOFF_DB)

    @property
    def backoff_db(self) -> float:
        """The input back-off in dB. Setting it needs no new compilation."""
        return self._setting.value

    @backoff_db.setter
    def backoff_db(self, value: float) -> None:
        self._setting.value = value

    def _saturation_power(self, nominal_power: Any) -> tf.Tensor:
        nominal = tf.ensure_shape(as_tensor("nominal_power", nominal_power, self.rdtype), [])
        nominal = require(nominal > 0, nominal, "nominal_power={} is no power: give it linear.")
        return nominal * 10 ** (self._setting.tensor(self.rdtype) / 10)


@serializable
class RappAmplifier(Amplifier):
    r"""Rapp model of a solid-state power amplifier: it compresses the amplitude, without memory.

    .. math::
        y = x / (1 + |x / A|^{2p})^{1 / 2p}

    Its small-signal gain is one. The saturation power :math:`A^2` lies ``backoff_db`` above the
    nominal power, whatever the power of the samples given.

    Args:
        backoff_db: The input back-off in dB.
        smoothness: The exponent :math:`p`, from 0.5 to 100. A large one makes a hard limiter.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: The oversampled waveform, complex ``[..., num_samples]``.
        nominal_power: Optional. The mean power that ``x`` is meant to have, by default 1.

    Outputs:
        y: Complex, shaped alike.

    Example:
        >>> y = zs.RappAmplifier(backoff_db=6.0)([0.1, 2.0, 100.0])
        >>> [round(float(amplitude), 2) for amplitude in np.abs(y)]
        [0.1, 1.68, 2.0]
    """

    order = 5

    def __init__(
        self,
        backoff_db: float,
        smoothness: float = 2.0,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(backoff_db, precision, **kwargs)
        self.smoothness = checks.number("smoothness", smoothness, 0.5, 100)

    def call(self, x: Any, nominal_power: Any = 1.0) -> tf.Tensor:
        x, p = self._samples(x), self.smoothness
        # In logarithms, so that a large exponent cannot overflow. The zero keeps its gradient.
        drive = p * tf.math.log(power(x) / self._saturation_power(nominal_power) + 1e-30)
        return scaled(x, tf.exp(-tf.math.softplus(drive) / (2 * p)))


@serializable
class PolynomialAmplifier(Amplifier):
    r"""Memory polynomial model of a power amplifier, with odd orders. :meth:`fit` measures one.

    .. math::
        y[n] = \sum_{k, m} c_{k, m} \, x[n - m] \, |x[n - m]|^{2k}

    Called with ``x`` alone, it is this formula, in the units of its coefficients. Given a
    ``nominal_power``, as in a link, it is driven at ``backoff_db`` instead: ``x`` is scaled so that
    this power lies so far below ``saturation``, and clipped there, and the output is scaled back
    and divided by ``gain``. The taps are one sample apart, so measure at the link's oversampling.

    Args:
        coefficients: Complex ``[orders, taps]``, for the orders 1, 3, 5 and so on.
        backoff_db: The input back-off in dB.
        saturation: The input amplitude up to which the polynomial holds.
        gain: The amplitude gain that the link does not count as a gain in SNR.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: The oversampled waveform, complex ``[..., num_samples]``. It is zero before them.
        nominal_power: Optional. The mean power that ``x`` is meant to have.

    Outputs:
        y: Complex, shaped alike.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(500, 2)) @ [0.2, 0.2j]
        >>> amplifier = zs.PolynomialAmplifier.fit(x, 10 * x - 2 * x * abs(x) ** 2, order=3, taps=1)
        >>> amplifier.coefficients.real.round(3).tolist()
        [[10.0], [-2.0]]
    """

    def __init__(
        self,
        coefficients: Any,
        backoff_db: float = 10.0,
        *,
        saturation: float = 1.0,
        gain: float = 1.0,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(backoff_db, precision, **kwargs)
        self.coefficients = _finite("coefficients", coefficients)
        if self.coefficients.ndim != 2:
            raise ValueError(
                f"coefficients has shape {self.coefficients.shape}: give [orders, taps], such as "
                "[[1.0], [-0.1]] for the orders 1 and 3 without memory."
            )
        self._pin("coefficients")
        self.order = 2 * len(self.coefficients) - 1
        self.saturation = checks.number("saturation", saturation, 1e-30)
        self.gain = checks.number("gain", gain, 1e-30)

    @classmethod
    def fit(cls, x: Any, y: Any, order: int = 7, taps: int = 4, **options: Any) -> Self:
        """Fit the amplifier to measurements of its input ``x`` and its output ``y``.

        A delay between the two is found and removed. The fit is by least squares, with the taps
        after the first regularised as far as the measurement leaves them open, so spare taps do no
        harm outside the measured band. A fit with a normalised mean squared error (NMSE) above
        −10 dB is an error. The ``saturation`` is the largest amplitude measured, the ``backoff_db``
        that of the measurement, and the ``gain`` the ratio of the RMS amplitudes.

        Args:
            x: The input: complex ``[..., num_samples]``, or real ``[..., num_samples, 2]`` with
                columns for I and Q. Each row is one stretch.
            y: The output, likewise. All its stretches have the same delay.
            order: The highest order, an odd number up to 15.
            taps: The samples of memory, the current one included.
            **options: Arguments of the constructor, such as another ``backoff_db``.
        """
        x, y = _measured("x", x), _measured("y", y)
        taps = checks.integer("taps", taps, 1, _MOST_TAPS)
        if checks.integer("order", order, 1, _HIGHEST_ORDER) % 2 == 0:
            raise ValueError(f"order={order} is even: give an odd order, such as {order + 1}.")
        if x.shape != y.shape:
            raise ValueError(
                f"x has shape {x.shape} and y {y.shape}: aligning needs one length, "
                "so cut the longer."
            )
        orders, peak = np.arange(1, order + 1, 2), np.abs(x).max()
        amplitudes = np.unique(np.round(np.abs(x[x != 0]) / peak, 4))
        if (
            y[..., taps - 1 :].size <= len(orders) * taps
            or len(amplitudes) < len(orders)
            or not y.any()
        ):
            raise ValueError(
                f"x and y of shape {x.shape} cannot determine {len(orders) * taps} coefficients: "
                "give more complex samples along the last axis, not all zero nor of one amplitude, "
                "or lower order or taps."
            )
        rows = -1, x.shape[-1]
        fit = aligned_fit(x.reshape(rows) / peak, y.reshape(rows), len(orders), taps)
        if fit.nmse > _WORST_NMSE:
            raise ValueError(
                f"A polynomial of order={order} with taps={taps} does not fit y: its NMSE is "
                f"{10 * math.log10(min(fit.nmse, 1)):.1f} dB. Give the output that belongs to x, "
                "at the same sampling rate, without a frequency offset or swapped I and Q."
            )
        measured: dict[str, Any] = {
            "backoff_db": 10 * math.log10(peak**2 / np.mean(np.abs(x) ** 2)),
            "saturation": float(peak),
            "gain": float(np.linalg.norm(y) / np.linalg.norm(x)),
        }
        return cls(fit.coefficients / peak ** orders[:, None], **measured | options)

    def call(self, x: Any, nominal_power: Any = None) -> tf.Tensor:
        x = self._samples(x)
        if nominal_power is None:
            return self._polynomial(x / self.saturation)
        saturation = self._saturation_power(nominal_power)
        y = self._polynomial(scaled(x, tf.math.rsqrt(tf.maximum(power(x), saturation))))
        return scaled(y, tf.sqrt(saturation) / (self.saturation * self.gain))

    def _polynomial(self, u: tf.Tensor) -> tf.Tensor:
        """Of ``u = x / saturation``, whose powers stay within single precision."""
        scales = self.saturation ** np.arange(1.0, self.order + 1, 2)
        level, size, terms = tf.cast(power(u), u.dtype), u.shape[-1], []
        for lag, column in enumerate(self.coefficients.T * scales):
            gain = tf.math.polyval([tf.constant(c, u.dtype) for c in column[::-1]], level)
            terms.append(pad_axis(u * gain, lag, 0, -1)[..., :size])
        return tf.add_n(terms)


def _measured(name: str, value: Any) -> np.ndarray:
    samples = _finite(name, value)
    if samples.ndim == 1 or np.iscomplexobj(np.asarray(value)):
        return samples
    if samples.shape[-1] != 2:
        raise ValueError(
            f"{name} is real, of shape {samples.shape}: give complex samples, or I and Q as the "
            "two columns of [num_samples, 2]."
        )
    return samples @ [1, 1j]


def _finite(name: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "iufc" or not array.ndim or not array.size:
        raise TypeError(f"{name}={value!r} is not valid: give an array of complex numbers.")
    if broken := np.count_nonzero(~np.isfinite(array)):
        raise ValueError(
            f"{name} is NaN or infinite in {broken} of {array.size} places: give a stretch "
            "without them."
        )
    return array.astype(complex)
