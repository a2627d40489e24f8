"""The measures of a transmitter: peak power, spectrum and error vector."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import fft, signal

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_tensor, require, working_dtype
from zak_sionna.arguments.text import show_invalid_formulas_as_text
from zak_sionna.numerics.tensors import pad_axis, power

_PLOTTED_BINS, _PLOTTED_RANGE_DB = 512, 90


def papr_db(x: Any, nominal_power: Any = None) -> tf.Tensor:
    """The peak-to-average power ratio (PAPR) of each frame, in dB.

    Args:
        x: The waveform, oversampled at least four times, complex ``[..., num_samples]``.
        nominal_power: The average power, as a number or one value a frame. By default the mean of
            the frame's samples, which padding lowers: for a link, give ``link.nominal_power()``.

    Returns:
        Real ``[...]``.

    Example:
        >>> round(float(zs.papr_db([1, 1j, 2, 0, 0, 0])), 2)
        6.02
    """
    powers = power(_samples("x", x))
    mean = tf.reduce_mean(powers, -1)
    if nominal_power is not None:
        mean = as_tensor("nominal_power", nominal_power, powers.dtype)
    mean = require(mean > 0, mean, "The average power is {}: give frames that are not silent.")
    return _db(tf.reduce_max(powers, -1) / mean)


def ccdf(values: Any, thresholds: Any) -> np.ndarray:
    """The complementary cumulative distribution function (CCDF) of values such as PAPRs.

    Returns:
        The share of all ``values`` that exceed each of the ``thresholds``, shaped as those.

    Example:
        >>> zs.ccdf([8.0, 9.0, 10.0, 11.0], [7.0, 10.0]).tolist()
        [1.0, 0.25]
    """
    ordered = np.sort(as_tensor("values", values, tf.float64), None)
    thresholds = np.asarray(as_tensor("thresholds", thresholds, tf.float64))
    if not ordered.size or np.isnan(ordered[-1]) or np.isnan(thresholds).any():
        raise ValueError("values is empty, or it or thresholds holds NaN: give real numbers.")
    return 1 - np.searchsorted(ordered, thresholds, "right") / ordered.size


def aclr_db(
    x: Any,
    sampling_frequency: float,
    bandwidth: float,
    *,
    spacing: float | None = None,
    centre: float = 0.0,
    taper: float = 0.0,
) -> tf.Tensor:
    """The adjacent channel leakage ratio (ACLR) of all the frames together, in dB.

    It is the power in the channel over that in the stronger of its two neighbours, through
    rectangular filters.

    Args:
        x: Whole frames, which are zero before and after their samples, complex
            ``[..., num_samples]``.
        sampling_frequency: In hertz.
        bandwidth: The width of each filter, in hertz.
        spacing: From the channel's centre to its neighbours', by default the ``bandwidth``.
        centre: The channel's centre, in hertz.
        taper: The share of the samples under a Tukey window. Give 1 for a stretch that was cut from
            a longer signal, whose ends would count as leakage.

    Example:
        >>> tones = np.exp(2j * np.pi * np.outer(np.arange(1000), [0.0, 0.25])) @ [1, 0.01]
        >>> round(float(zs.aclr_db(tones, 4e6, 1e6, taper=1)))
        40
    """
    rate = checks.number("sampling_frequency", sampling_frequency, 1e-9, unit="hertz")
    bandwidth = checks.number("bandwidth", bandwidth, rate * 1e-9, unit="hertz")
    spacing = checks.number("spacing", bandwidth if spacing is None else spacing, bandwidth)
    centre = checks.number("centre", centre, unit="hertz")
    if (needed := 2 * (abs(centre) + spacing) + bandwidth) > rate * (1 + 1e-9):
        raise ValueError(
            f"sampling_frequency={rate:g} Hz does not hold the adjacent channels: oversample to at "
            f"least {needed:g} Hz."
        )
    centres = centre + np.array([0, -spacing, spacing])
    shares = band_shares(x, centres / rate, bandwidth / rate, checks.number("taper", taper, 0, 1))
    return _db(shares[0] / tf.reduce_max(shares[1:]))


def band_shares(x: Any, centres: np.ndarray, width: float, taper: float = 0.0) -> tf.Tensor:
    """The share of the frames' energy in each band, with frequencies in cycles a sample."""
    x = _samples("x", x)
    size = fft.next_fast_len(2 * x.shape[-1])
    x *= tf.constant(signal.windows.tukey(x.shape[-1], taper), x.dtype)
    energies = power(tf.signal.fft(pad_axis(x, 0, size - x.shape[-1], -1)))
    energies = tf.reduce_sum(tf.reshape(energies, [-1, size]), 0)
    total = tf.reduce_sum(energies)
    total = require(total > 0, total, "x has an energy of {}: give a signal that is not silent.")
    inside = np.clip((width / 2 - np.abs(fft.fftfreq(size) - centres[:, None])) * size + 0.5, 0, 1)
    return tf.reduce_sum(tf.constant(inside, total.dtype) * energies, -1) / total


def evm(x_hat: Any, symbols: Any) -> tf.Tensor:
    """The RMS error vector magnitude (EVM) over all the symbols, as a share and not in per cent.

    Args:
        x_hat: The equalized symbols, complex ``[..., n]``.
        symbols: Those that were sent, shaped alike. Their RMS amplitude is the reference.

    Example:
        >>> round(float(zs.evm([1.1, -0.9], [1, -1])), 3)
        0.1
    """
    return tf.sqrt(_relative_error(x_hat=x_hat, symbols=symbols))


def nmse_db(h_hat: Any, h: Any) -> tf.Tensor:
    r"""The normalised mean squared error (NMSE) of channel estimates in dB, over all of them.

    .. math::
        10 \log_{10} \frac{\sum |\hat{h} - h|^2}{\sum |h|^2}

    Args:
        h_hat: The estimates, such as :attr:`Transmission.h_hat`.
        h: The true channels, shaped alike.

    Example:
        >>> round(float(zs.nmse_db([1.1, -0.9j], [1, -1j])), 2)
        -20.0
    """
    return _db(_relative_error(h_hat=h_hat, h=h))


def _relative_error(**pair: Any) -> tf.Tensor:
    """The energy of the first less the second, over that of the second."""
    (name, estimate), (true_name, true) = pair.items()
    estimate = _samples(name, estimate)
    true = as_tensor(true_name, true, estimate.dtype)
    if not estimate.shape.is_compatible_with(true.shape):
        raise ValueError(
            f"{name} has shape {estimate.shape} and {true_name} {true.shape}: give one for each."
        )
    energy = tf.reduce_sum(power(true))
    energy = require(energy > 0, energy, true_name + " has an energy of {}: give the true values.")
    return tf.reduce_sum(power(estimate - true)) / energy


def plot_spectrum(
    x: Any, sampling_frequency: float, *, label: str | None = None, ax: Axes | None = None
) -> Figure:
    """Draw the power spectral density of frames by Welch's method, in dB below its peak.

    Args:
        x: The waveform, complex ``[..., num_samples]``. All its frames are averaged.
        sampling_frequency: In hertz.
        label: The curve's name in the legend.
        ax: The Matplotlib axes to draw on, by default those of a new figure.

    Returns:
        The Matplotlib figure.

    Example:
        >>> link = zs.OFDMLink(coderate=None)
        >>> bits = np.random.default_rng(0).integers(2, size=(4, link.num_information_bits))
        >>> x = link.to_waveform(bits)
        >>> zs.plot_spectrum(x, link.sampling_frequency, label="OFDM").axes[0].get_xlabel()
        'Frequency (MHz)'
    """
    rate = checks.number("sampling_frequency", sampling_frequency, 1e-9, unit="hertz")
    x = np.asarray(_samples("x", x))
    if not (np.isfinite(x).all() and x.any()):
        raise ValueError("x is silent, or holds NaN or infinity: give the samples of a waveform.")
    size = min(_PLOTTED_BINS, x.shape[-1])
    frequencies, density = signal.welch(x, rate, nperseg=size, detrend=False, return_onesided=False)
    density = fft.fftshift(density.reshape(-1, size).mean(0))
    if ax is None:
        _, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    checks.instance("ax", ax, Axes, "plt.gca()")
    level_db = 10 * np.log10(np.maximum(density / density.max(), 1e-30))
    ax.plot(fft.fftshift(frequencies) / 1e6, level_db, label=label, gid=label)
    ax.set(xlabel="Frequency (MHz)", ylabel="Power spectral density (dB)")
    ax.set_ylim(-_PLOTTED_RANGE_DB, 5)
    ax.grid(True, alpha=0.3)
    if label is not None:
        # Left to itself, Matplotlib would leave out a label that starts with an underscore.
        lines = [line for line in ax.lines if line.get_gid() == line.get_label()]
        handles = [*dict.fromkeys([*lines, *ax.get_legend_handles_labels()[0]])]
        legend = ax.legend(handles, ["label"] * len(handles))
        for text, handle in zip(legend.get_texts(), handles, strict=True):
            text.set_text(handle.get_label())
        show_invalid_formulas_as_text(legend)
    return ax.figure.figure


def _samples(name: str, x: Any) -> tf.Tensor:
    x = as_tensor(name, x, working_dtype(None, x))
    if not x.shape.rank or not x.shape[-1]:
        raise ValueError(f"{name} has shape {x.shape}: give complex values along a last axis.")
    return x


def _db(ratio: tf.Tensor) -> tf.Tensor:
    return 10 / math.log(10) * tf.math.log(ratio)
