"""Frames and filters as pictures."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from zak_sionna.arguments import checks
from zak_sionna.arguments.text import show_invalid_formulas_as_text
from zak_sionna.dd.grid import DDGrid, check_grid

_RANGE_DB = 40.0


def plot_frame(
    x: ArrayLike,
    grid: DDGrid | None = None,
    *,
    title: str | None = None,
    limits_db: tuple[float, float] | None = None,
    ax: Axes | None = None,
    colorbar: bool = True,
) -> Figure:
    r"""Draw the energy on each carrier of a frame as a heat map, with delay across and Doppler up.

    The colour is :math:`10 \log_{10} |x[k, l]|^2`.

    Args:
        x: One frame, ``[M, N]``, as a tensor or an array. Leading axes of size 1 are dropped.
        grid: With a grid, the axes are in µs and kHz. Otherwise they count bins.
        title: The text above the picture.
        limits_db: The two ends of the colour scale. By default it reaches from the strongest
            value 40 dB down. Give the same limits to pictures that are to be compared.
        ax: The Matplotlib axes to draw into. By default those of a new pyplot figure.
        colorbar: Whether to add a colour bar.

    Returns:
        The Matplotlib figure. In a notebook, end the line with ``;`` to see it only once.

    Example:
        >>> figure = zs.plot_frame(np.eye(18), zs.DDGrid(18, 18))
        >>> figure.axes[0].get_xlabel()
        'Delay (µs)'
    """
    magnitude = _magnitude("x", x, "one frame [M, N], such as a layer's output")
    if grid is not None and magnitude.shape != check_grid(grid).shape:
        raise ValueError(
            f"x has shape {magnitude.shape} but the grid's frames are {grid.shape}, delay by "
            "Doppler: give the grid of x, or use plot_filter for a filter."
        )
    return _draw(magnitude, (0, 0), grid, title, limits_db, ax, colorbar)


def plot_filter(
    h: ArrayLike,
    grid: DDGrid | None = None,
    *,
    title: str | None = None,
    limits_db: tuple[float, float] | None = None,
    ax: Axes | None = None,
    colorbar: bool = True,
) -> Figure:
    """Draw the energy of each tap of a delay-Doppler filter as a heat map about its origin.

    Args:
        h: One filter, ``[2K+1, 2L+1]``, such as a channel from :func:`effective_channel`. The
            other arguments are those of :func:`plot_frame`.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = zs.plot_filter([[0], [1], [0.5]], title="An echo")
        >>> [float(edge) for edge in figure.axes[0].get_xlim()]
        [-1.5, 1.5]
    """
    magnitude = _magnitude("h", h, "one filter [2K+1, 2L+1], such as that of effective_channel")
    rows, columns = magnitude.shape
    if rows % 2 == 0 or columns % 2 == 0:
        raise ValueError(
            f"h has shape {magnitude.shape} but a DD filter is [2K+1, 2L+1] with its origin at the "
            "centre: pad it to odd sizes, or use plot_frame for a frame."
        )
    return _draw(magnitude, (-(rows // 2), -(columns // 2)), grid, title, limits_db, ax, colorbar)


def _magnitude(name: str, value: ArrayLike, wanted: str) -> np.ndarray:
    refusal = f"{name} is a {type(value).__name__}, not an array of known numbers: give {wanted}."
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(refusal) from error
    # DDPaths would pass for an array of three rows.
    if array.dtype.kind not in "biufc" or hasattr(value, "_fields"):
        raise TypeError(refusal)
    if array.ndim < 2 or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}: give {wanted}.")
    if any(size > 1 for size in array.shape[:-2]):
        first = ", ".join("0" * (array.ndim - 2))
        raise ValueError(
            f"{name} has shape {array.shape}, which is a batch: draw one, such as {name}[{first}]."
        )
    if broken := np.count_nonzero(~np.isfinite(array)):
        raise ValueError(
            f"{name} is NaN or infinite in {broken} of {array.size} places: run what made it "
            f"without XLA to see the cause, or draw np.where(np.isfinite({name}), {name}, 0)."
        )
    return np.abs(array.astype(complex)).reshape(array.shape[-2:])


def _limits(given: tuple[float, float] | None, level_db: np.ndarray) -> tuple[float, float]:
    if given is None:
        peak = level_db.max() if np.isfinite(level_db.max()) else 0.0
        return peak - _RANGE_DB, peak
    if np.shape(given) == (2,):
        low, high = (checks.number("limits_db", limit, unit="dB") for limit in given)
        if low < high:
            return low, high
    raise ValueError(f"limits_db={given!r} is not valid: give (low, high), such as (-40, 0).")


def _draw(
    magnitude: np.ndarray,
    first_bins: tuple[int, int],
    grid: DDGrid | None,
    title: str | None,
    limits_db: tuple[float, float] | None,
    ax: Axes | None,
    colorbar: bool,
) -> Figure:
    with np.errstate(divide="ignore"):
        level_db = 20 * np.log10(magnitude)
    low, high = _limits(limits_db, level_db)
    colorbar = checks.flag("colorbar", colorbar)
    labels, steps = ("Delay bin k", "Doppler bin l"), (1.0, 1.0)
    if grid is not None:
        labels = "Delay (µs)", "Doppler (kHz)"
        steps = 1e6 / check_grid(grid).bandwidth, 1e-3 / grid.duration
    (left, right), (bottom, top) = (
        ((first - 0.5) * step, (first + size - 0.5) * step)
        for first, size, step in zip(first_bins, magnitude.shape, steps, strict=True)
    )
    if ax is None:
        _, ax = plt.subplots(figsize=(5.2, 4.2), layout="constrained")
    checks.instance("ax", ax, Axes, "plt.gca()")
    # Matplotlib would leave a hole for the −∞ of an empty carrier.
    shown = np.where(magnitude > 0, level_db, low).T
    image = ax.imshow(
        shown, origin="lower", extent=(left, right, bottom, top), aspect="auto", vmin=low, vmax=high
    )
    ax.set(xlabel=labels[0], ylabel=labels[1], facecolor=image.cmap(0.0))
    ax.grid(False)
    for axis in ax.xaxis, ax.yaxis:
        locator = MaxNLocator("auto", steps=[1, 2, 5, 10], integer=grid is None, min_n_ticks=1)
        axis.set_major_locator(locator)
    if title is not None:
        show_invalid_formulas_as_text(ax.set_title(title))
    if colorbar:
        ax.figure.colorbar(image, ax=ax, label="Energy (dB)")
    return ax.figure.figure  # the whole figure, even from a subfigure
