"""Zak-OTFS modulation and demodulation."""

from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_array
from zak_sionna.dd.grid import DDGrid, as_frame, check_grid
from zak_sionna.dd.pulse_shaping import MAX_OVERSAMPLING, PulseShaper, check_pulse_span
from zak_sionna.dd.zak import inverse_zak, zak
from zak_sionna.layers.base import Layer
from zak_sionna.layers.serialization import serializable


class SampledLayer(Layer):
    """Base of the layers on time samples: MN of them, or those of the oversampled waveform."""

    def __init__(
        self,
        grid: DDGrid,
        oversampling: int = 1,
        *,
        pulse_span: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.grid, self.pulse_span = check_grid(grid), check_pulse_span(pulse_span)
        self.oversampling = checks.integer("oversampling", oversampling, 1, MAX_OVERSAMPLING)
        self._waveform = None
        if self.oversampling > 1:
            self._waveform = PulseShaper(grid, self.oversampling, self.pulse_span)
        elif pulse_span is not None:
            raise ValueError(
                f"pulse_span={pulse_span} has no effect on the MN samples: give oversampling too."
            )

    @property
    def sampling_frequency(self) -> float:
        """The sampling frequency in hertz, ``oversampling`` times the grid's bandwidth."""
        return self.oversampling * self.grid.bandwidth

    @property
    def sample_times(self) -> np.ndarray:
        """The time of each sample in seconds. The oversampled waveform is centred on zero.

        Without oversampling these are times modulo :math:`T`: sample :math:`n` stands for the
        instants :math:`n/B` and :math:`n/B - T` together, as the pulse's window weighs them.
        """
        if self._waveform is None:
            return np.arange(self.grid.num_carriers) / self.sampling_frequency
        return self._waveform.sample_times

    @property
    def num_samples(self) -> int:
        """The number of samples of a frame."""
        return len(self.sample_times)

    def _samples(self, name: str, value: Any) -> tf.Tensor:
        source = f"the output of ZakModulator with oversampling={self.oversampling}"
        return as_array(name, value, [self.num_samples], source, self.cdtype)


@serializable
class ZakModulator(SampledLayer):
    r"""Zak-OTFS modulator: the inverse Zak transform from delay-Doppler frames to time samples.

    .. math::
        s[k + nM] = \frac{1}{\sqrt N} \sum_{l=0}^{N-1} x[k, l] \, e^{j 2 \pi n l / N}

    With ``oversampling`` above 1 it goes on to the pulse-shaped waveform :math:`x(t)`. Its samples
    are scaled to have the waveform's energy, so ``no`` is the same per sample and per carrier.

    The :math:`MN` samples are not that waveform but one period of it, time-aliased.
    Only a :class:`DDChannel`, a fixed gain and white noise act on them as they would on the air.
    An amplifier, an ADC, a frequency offset or phase noise must act on the oversampled waveform.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Section II-A.

    Args:
        grid: The delay-Doppler grid, with its pulse.
        oversampling: 1 for the :math:`MN` samples, or the waveform's sampling frequency over the
            grid's bandwidth.
        pulse_span: Optional. Cuts the pulse along delay to this many bins, as a filter in hardware
            would. Along Doppler it is a window in time, which is finite already.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: The frames, complex ``[..., M, N]``.

    Outputs:
        s: The samples, complex ``[..., num_samples]``, at ``sample_times``.

    Example:
        >>> zs.ZakModulator(zs.DDGrid(4, 2))(np.ones((3, 4, 2))).shape
        TensorShape([3, 8])
    """

    def call(self, x: Any) -> tf.Tensor:
        s = inverse_zak(self.grid, as_frame(self.grid, "x", x, self.cdtype))
        return s if self._waveform is None else self._waveform.synthesize(s)


@serializable
class ZakDemodulator(SampledLayer):
    r"""Zak-OTFS demodulator: the Zak transform from time samples to delay-Doppler frames.

    .. math::
        y[k, l] = \frac{1}{\sqrt N} \sum_{n=0}^{N-1} r[k + nM] \, e^{-j 2 \pi n l / N}

    With ``oversampling`` above 1, the matched filter and sampling come first.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Section II-B.

    Args:
        grid: The delay-Doppler grid, with its pulse.
        oversampling: The modulator's oversampling factor.
        pulse_span: Optional. The span of the matched filter, as for :class:`ZakModulator`.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        r: The received samples, complex ``[..., num_samples]``.

    Outputs:
        y: The frames, complex ``[..., M, N]``.

    Example:
        >>> grid, x = zs.DDGrid(2, 2), [[1, 2], [3, 4]]
        >>> np.allclose(zs.ZakDemodulator(grid)(zs.ZakModulator(grid)(x)), x)
        True
    """

    def call(self, r: Any) -> tf.Tensor:
        r = self._samples("r", r)
        return zak(self.grid, r if self._waveform is None else self._waveform.match(r))
