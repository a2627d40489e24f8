"""Draws the explanatory figures into docs/images. Run with: python docs/figures.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy.signal import ShortTimeFFT

import zak_sionna as zs

GRID = zs.DDGrid(18, 18, doppler_period=30e3)
PATHS = zs.DDPaths(
    gain=[0.65, 0.5j, -0.45, 0.25 + 0.25j],
    delay=[0.0, 0.4e-6, 5.7e-6, 8.0e-6],
    doppler=[-2200.0, 2700.0, -1900.0, 3400.0],
)


def three_panels() -> tuple[Figure, list[Axes]]:
    return plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained")


def one_carrier(grid: zs.DDGrid, k: int, l: int) -> np.ndarray:
    frame = np.zeros(grid.shape, complex)
    frame[k, l] = 1
    return frame


def show_frame(axes: Axes, x: ArrayLike, title: str) -> None:
    zs.plot_frame(x, title=title, limits_db=(-30, 0), ax=axes, colorbar=False)
    axes.set_aspect("equal")


def show_filter(axes: Axes, h: ArrayLike, title: str) -> None:
    zs.plot_filter(h, title=title, limits_db=(-30, 0), ax=axes, colorbar=False)
    axes.set(xlim=(-9.5, 9.5), ylim=(-9.5, 9.5), aspect="equal")


def pulsone() -> Figure:
    grid, k, l = zs.DDGrid(8, 8), 3, 1
    figure, (plane, time) = plt.subplots(
        1, 2, figsize=(8, 3), width_ratios=(1, 1.9), layout="constrained"
    )
    n, m = np.meshgrid(np.arange(-1, 3), np.arange(-1, 2))
    delay, doppler, phase = n + k / 8, m + l / 8, np.exp(2j * np.pi * n * l / 8)
    plane.fill([0, 1, 1, 0], [0, 0, 1, 1], color="C1", alpha=0.25)
    plane.text(0.5, 0.65, "the\nframe", ha="center", va="center")
    plane.plot(delay, doppler, "o", color="C0")
    plane.quiver(delay, doppler, phase.real, phase.imag, color="C0", scale=9, width=0.01)
    plane.set(xticks=range(-1, 4), yticks=range(-1, 3), ylim=(-1.3, 2))
    plane.set(xlabel=r"delay / $\tau_p$", ylabel=r"Doppler / $\nu_p$", title="In delay and Doppler")
    plane.grid()

    modulator = zs.ZakModulator(grid, oversampling=16)
    x = modulator(one_carrier(grid, k, l)).numpy()
    x, t = x / np.abs(x).max(), modulator.sample_times / grid.delay_period
    time.fill_between(t, -np.abs(x), np.abs(x), color="0.85", label="envelope")
    time.plot(t, x.real, label="real part")
    time.plot(t, np.cos(2 * np.pi * l / 8 * (t - k / 8)), "--", linewidth=1, label="tone")
    time.set(xlim=(-5.5, 5.5), ylim=(-1.1, 1.1), yticks=(-1, 0, 1))
    time.set(xlabel=r"time / $\tau_p$", title="In time")
    time.legend(ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.22), frameon=False)
    return figure


def twisted_convolution() -> Figure:
    figure, axes = three_panels()
    h = zs.effective_channel(GRID, PATHS)
    x = one_carrier(GRID, 2, 4) + one_carrier(GRID, 10, 13)
    show_frame(axes[0], x, "Two carriers, $x$")
    show_filter(axes[1], h, "The channel, $h$")
    axes[1].plot(
        np.multiply(PATHS.delay, GRID.bandwidth), np.multiply(PATHS.doppler, GRID.duration), "r+"
    )
    show_frame(axes[2], zs.twisted_convolution(GRID, h, x), r"Received, $h \ast_\sigma x$")
    figure.colorbar(axes[2].images[0], label="Energy (dB)", shrink=0.7)
    return figure


def crystallization() -> Figure:
    figure, axes = three_panels()
    verdicts = {108: "Doppler folds", 18: "crystalline", 3: "delay folds"}
    for panel, (m, verdict) in zip(axes, verdicts.items(), strict=True):
        n = GRID.num_carriers // m
        grid = zs.DDGrid(m, n, doppler_period=GRID.bandwidth / m)
        carriers = np.eye(m * n, dtype=complex).reshape(m, n, m, n)
        y = zs.twisted_convolution(grid, zs.effective_channel(grid, PATHS, (14, 12)), carriers)
        gain = 10 * np.log10(np.sum(np.abs(y) ** 2, (-2, -1)))
        image = panel.imshow(
            gain.T, "RdBu", origin="lower", extent=(0, 1, 0, 1), vmin=-4, vmax=4, aspect="equal"
        )
        panel.set(xlabel=r"delay / $\tau_p$", ylabel=r"Doppler / $\nu_p$")
        panel.set(xticks=(0, 0.5, 1), yticks=(0, 0.5, 1))
        panel.set_title(f"$\\nu_p$ = {grid.doppler_period / 1e3:g} kHz, {m} × {n}\n{verdict}")
    figure.colorbar(image, label="energy received (dB)", shrink=0.7)
    return figure


def precoding() -> Figure:
    figure, axes = three_panels()
    h = zs.effective_channel(GRID, zs.DDPaths([0.8, 0.4j, -0.3], [0, 1e-6, 2.5e-6], [-700, 1e3, 0]))
    a = zs.DDPrecoder(GRID, GRID.support(2.5e-6, 1e3)).filter(h, no=0.01)
    show_filter(axes[0], h, "The channel, $h$")
    show_filter(axes[1], a, "The precoder, $a$")
    both = zs.compose_filters(GRID, h, a)
    show_filter(axes[2], both, r"Both, $h_a = h \ast_\sigma a$")
    figure.colorbar(axes[2].images[0], label="Energy (dB)", shrink=0.7)
    return figure


def carriers() -> Figure:
    """Each waveform's carrier over time and frequency, from a spectrogram."""
    grid, rate = zs.DDGrid(18, 6), 4
    frame, size = one_carrier(grid, 9, 2), rate * grid.num_carriers
    waveforms = {
        "Zak-OTFS": zs.ZakModulator(grid, rate)(frame),
        "Zak-OTFS over CP-OFDM": zs.ZakOFDMModulator(grid, 0, size)(frame),
        "MC-OTFS": zs.MCOTFSModulator(grid, 2 * rate, 18 * rate)(frame),
        "AFDM": zs.AFDMModulator(108, 3 / 216, fft_size=size)(frame.ravel()),
        "DFT-s-OFDM": zs.DFTsOFDMModulator(6, 18, 2 * rate, 18 * rate)(frame.T),
    }
    figure, panels = plt.subplots(1, 5, figsize=(12, 2.9), sharey=True, layout="constrained")
    transform = ShortTimeFFT(
        np.hanning(8 * rate), 1, rate * grid.bandwidth / 1e3, fft_mode="centered", mfft=256
    )
    for axes, (name, x) in zip(panels, waveforms.items(), strict=True):
        energy, times = transform.spectrogram(np.asarray(x)), transform.t(len(x))
        times -= len(x) * transform.T / 2
        axes.pcolormesh(times, transform.f, energy, cmap="magma")
        axes.set(title=name, xlabel="Time (ms)", xlim=(-0.14, 0.14), ylim=(-400, 400), fc="black")
    panels[0].set_ylabel("Frequency (kHz)")
    return figure


if __name__ == "__main__":
    plt.rcParams["axes.titlesize"] = "medium"
    for draw in pulsone, twisted_convolution, crystallization, precoding:
        path = Path(__file__).parent / "images" / f"primer_{draw.__name__}.png"
        draw().savefig(path, dpi=150, bbox_inches="tight")
    carriers().savefig(path.with_name("carriers.png"), dpi=100)
