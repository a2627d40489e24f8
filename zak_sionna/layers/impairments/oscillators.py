"""What a radio's oscillator and clock do to its waveform."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config

from zak_sionna.arguments import checks
from zak_sionna.layers.impairments.base import AdjustableImpairment, Impairment, Setting
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.convolution import delayed
from zak_sionna.numerics.phase_noise import PhaseProcess, tr38803_density, wiener_density
from zak_sionna.numerics.tensors import phasor


class Clocked(Impairment):
    """Base of the impairments that need the sampling frequency."""

    def _set_rate(self, sampling_frequency: float | None) -> None:
        self.sampling_frequency = sampling_frequency and _checked_rate(sampling_frequency)

    def _rate(self, given: float | None) -> float:
        if (rate := self.sampling_frequency if given is None else given) is None:
            raise ValueError(
                f"{type(self).__name__} needs a sampling_frequency: give it to the layer or to its "
                "call, or put the layer itself into a link's tx_impairments or rx_impairments."
            )
        return _checked_rate(rate)


def _checked_rate(rate: float) -> float:
    return checks.number("sampling_frequency", rate, 1e-9, unit="hertz")


class Offset(Clocked, AdjustableImpairment):
    """Base of the impairments that act as one more path of unit gain."""

    @property
    def offset(self) -> float:
        """The offset in hertz or seconds. Setting it needs no new compilation."""
        return self._setting.value

    @offset.setter
    def offset(self, value: float) -> None:
        self._setting.value = value


@serializable
class FrequencyOffset(Offset):
    r"""Carrier frequency offset (CFO). It acts as a Doppler shift that all paths share.

    .. math::
        y(t) = x(t) \, e^{j 2 \pi f t}

    Args:
        offset: The offset :math:`f` in hertz, within half the sampling frequency.
        sampling_frequency: In hertz. A link gives its own.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: The oversampled waveform, complex ``[..., num_samples]``.
        sampling_frequency: Optional. A number that replaces the layer's.
        start_time: Optional. The first sample's time. By default :math:`t = 0` is in the middle.

    Outputs:
        y: Complex, shaped alike.

    Example:
        >>> y = zs.FrequencyOffset(250.0, sampling_frequency=1e3)(np.ones(4), start_time=0.0)
        >>> np.allclose(y, [1, 1j, -1, -1j], atol=1e-6)
        True
    """

    def __init__(
        self,
        offset: float,
        *,
        sampling_frequency: float | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self._setting = Setting("frequency_offset", "offset", "hertz", offset)
        self._set_rate(sampling_frequency)

    def call(
        self, x: Any, sampling_frequency: float | None = None, start_time: float | None = None
    ) -> tf.Tensor:
        x, rate = self._samples(x), self._rate(sampling_frequency)
        self._setting.narrow(rate / 2, "beyond the sampling band")
        size = x.shape[-1]
        start = -(size // 2) / rate if start_time is None else start_time
        times = checks.number("start_time", start, unit="seconds") + np.arange(size) / rate
        return x * phasor(self._setting.tensor(tf.float64) * times, x.dtype)


@serializable
class TimingOffset(Offset):
    r"""Timing offset, of any fraction of a sample. It acts as a delay that all paths share.

    .. math::
        y(t) = x(t - d)

    What it moves out of the samples is lost, and zeros come in.

    Args:
        offset: The delay :math:`d` in seconds. A negative one makes the frame arrive early.
        sampling_frequency: In hertz. A link gives its own.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: The waveform, oversampled at least twice, complex ``[..., num_samples]``.
        sampling_frequency: Optional. A number that replaces the layer's.

    Outputs:
        y: Complex, shaped alike.

    Example:
        >>> np.allclose(zs.TimingOffset(2e-6)([1, 2, 3, 4], 1e6), [0, 0, 1, 2], atol=1e-5)
        True
    """

    def __init__(
        self,
        offset: float,
        *,
        sampling_frequency: float | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self._setting = Setting("timing_offset", "offset", "seconds", offset)
        self._set_rate(sampling_frequency)

    def call(self, x: Any, sampling_frequency: float | None = None) -> tf.Tensor:
        x, rate = self._samples(x), self._rate(sampling_frequency)
        size, delay = x.shape[-1], self._setting.tensor(tf.float64) * rate
        self._setting.narrow(size / rate, "longer than the samples last")
        return delayed(x, delay, size)


@serializable
class PhaseNoise(Clocked):
    r"""Oscillator phase noise, after 3GPP's pole-zero model or as a Wiener process.

    .. math::
        y(t) = x(t) \, e^{j \phi(t)}

    Each call draws a new Gaussian :math:`\phi` for each frame, which all its antennas share. It is
    zero at the middle sample, since a constant phase belongs to the channel.

    Reference: 3GPP TR 38.803, the model for 29.55 GHz, scaled by :math:`20 \log_{10}` of the ratio
    of the carrier frequencies. :doc:`/hardware` lists its poles and zeros.

    Args:
        carrier_frequency: The carrier in hertz, for 3GPP's model.
        linewidth: In its place, the 3 dB linewidth in hertz of a free-running oscillator. The
            variance of :math:`\phi` then grows by :math:`2 \pi` times it each second.
        sampling_frequency: In hertz. A link gives its own.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: The oversampled waveform, complex ``[batch, ..., num_samples]`` or ``[num_samples]``.
        sampling_frequency: Optional. A number that replaces the layer's.

    Outputs:
        y: Complex, shaped alike.

    Example:
        >>> y = zs.PhaseNoise(linewidth=10.0, sampling_frequency=1e6)(np.ones((4000, 200)))
        >>> round(float(np.var(np.angle(y[:, 0])) / (2 * np.pi * 10.0 * 100e-6)))
        1
    """

    def __init__(
        self,
        carrier_frequency: float | None = None,
        *,
        linewidth: float | None = None,
        sampling_frequency: float | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        if (carrier_frequency is None) == (linewidth is None):
            raise ValueError(
                f"carrier_frequency={carrier_frequency} and linewidth={linewidth}: give exactly "
                "one, in hertz."
            )
        if linewidth is None:
            carrier_frequency = checks.number(
                "carrier_frequency", carrier_frequency, 1e6, 1e12, "hertz"
            )
        else:
            linewidth = checks.number("linewidth", linewidth, 0, 1e9, "hertz")
        self.carrier_frequency, self.linewidth = carrier_frequency, linewidth
        self._set_rate(sampling_frequency)

    def call(self, x: Any, sampling_frequency: float | None = None) -> tf.Tensor:
        x = self._samples(x)
        process = phase_process(self, self._rate(sampling_frequency), x.shape[-1])
        # One sample of each frame, in the shape that broadcasts over its antennas.
        frames = x[(slice(None), *[slice(1)] * (x.shape.rank - 1))] if x.shape.rank > 1 else x[:1]
        return x * phasor(process.draw(config.tf_rng, frames) / (2 * math.pi), x.dtype)


def phase_process(layer: PhaseNoise, rate: float, size: int) -> PhaseProcess:
    if layer.carrier_frequency is not None:
        return PhaseProcess(tr38803_density(layer.carrier_frequency), rate, size)
    return PhaseProcess(wiener_density(layer.linewidth or 0.0, rate), rate, size)
