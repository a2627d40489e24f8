"""DD filters ``[..., 2K+1, 2L+1]`` and twisted convolution.

In time, twisted convolution is a short filter whose taps vary:
``r[n] = Σₖ gₖ[n − k] s[(n − k) mod MN]`` with ``gₖ[n] = Σₗ h[k, l] e^(j2πln/MN)``.
With antennas, ``[..., outputs, inputs, 2K+1, 2L+1]`` holds a filter for each pair.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments.casting import as_tensor, without_autograph, working_dtype
from zak_sionna.dd.grid import DDGrid, DDSupport, as_frame, check_grid
from zak_sionna.dd.zak import inverse_zak, zak
from zak_sionna.numerics.batching import batch_last
from zak_sionna.numerics.tensors import pad_axis, phasor, swap_axes

_ROWS_AT_A_TIME = 8


def as_filter(name: str, value: Any, dtype: tf.DType) -> tf.Tensor:
    value = as_tensor(name, value, dtype)
    sizes = value.shape[-2:].as_list() if value.shape.rank else []
    if len(sizes) < 2 or any(size is None or size % 2 == 0 for size in sizes):
        raise ValueError(
            f"{name} has shape {value.shape} but a DD filter is [..., 2K+1, 2L+1] with its origin "
            "at the centre: pad it to known odd sizes, and check the argument order."
        )
    return value


def half_widths_of(h: tf.Tensor) -> tuple[int, int]:
    return h.shape[-2] // 2, h.shape[-1] // 2


def tap_indices(half_widths: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The delay indices as a column and the Doppler indices as a row."""
    k, l = (np.arange(-half, half + 1) for half in half_widths)
    return k[:, None], l


def resize(h: tf.Tensor, half_widths: tuple[int, int]) -> tf.Tensor:
    """``h`` cropped, or padded with zeros, about its origin."""
    k, l = (new - old for new, old in zip(half_widths, half_widths_of(h), strict=True))
    h = pad_axis(h, k, k, -2) if k >= 0 else h[..., -k:k, :]
    return pad_axis(h, l, l, -1) if l >= 0 else h[..., -l:l]


def restrict(h: tf.Tensor, support: DDSupport) -> tf.Tensor:
    """The smallest centred filter with the taps of ``h`` that lie in ``support``."""
    return centred(delay_rows(h, support), support)


def overlap(support: DDSupport, h: tf.Tensor) -> DDSupport:
    """The part of ``support`` in which ``h`` has taps."""
    k, l = half_widths_of(h)
    return DDSupport(max(support.k_min, -k), min(support.k_max, k), min(support.l_max, l))


def delay_rows(h: tf.Tensor, support: DDSupport) -> tf.Tensor:
    """The taps in ``support`` alone: rows ``k_min … k_max``, no longer centred in delay."""
    first = support.half_widths[0] + support.k_min
    return resize(h, support.half_widths)[..., first : first + len(support.delays), :]


def centred(rows: tf.Tensor, support: DDSupport) -> tf.Tensor:
    """The inverse of :func:`delay_rows`."""
    reach = support.half_widths[0]
    return pad_axis(rows, reach + support.k_min, reach - support.k_max, -2)


def adjoint(grid: DDGrid, h: tf.Tensor) -> tf.Tensor:
    """The matched filter of ``h``, whose matrix is the conjugate transpose of that of ``h``."""
    k, l = tap_indices(half_widths_of(h))
    return tf.math.conj(tf.reverse(h, [-2, -1])) * phasor(k * l / grid.num_carriers, h.dtype)


def gain_at_origin(grid: DDGrid, h: tf.Tensor, a: tf.Tensor) -> tf.Tensor:
    """The centre of ``h ∗σ a`` alone, as a 1 × 1 filter."""
    matched = adjoint(grid, resize(h, half_widths_of(a)))
    return tf.reduce_sum(tf.math.conj(matched) * a, [-2, -1], keepdims=True)


def time_taps(h: tf.Tensor, times: np.ndarray) -> tf.Tensor:
    """Each delay row's gain at the ``times``, given in frame durations: ``Σₗ h[k, l] e^(j2πlt)``.

    ``h`` is ``[rows, 2L+1, batch]`` and the result ``[times, rows, batch]``. Pairing ``l`` with
    ``−l`` makes the basis real, which halves the largest product of a link.
    """
    num_rows, half = h.shape[0], h.shape[1] // 2
    h = tf.transpose(h, [1, 0, 2])
    up, down = h[half + 1 :], tf.reverse(h[:half], [0])
    weights = tf.concat([h[half : half + 1], up + down, 1j * (up - down)], 0)
    weights = tf.reshape(weights, [2 * half + 1, -1])
    angles = 2 * np.pi * np.outer(times, np.arange(half + 1))
    basis = tf.constant(np.hstack([np.cos(angles), np.sin(angles[:, 1:])]), h.dtype.real_dtype)
    taps = tf.complex(basis @ tf.math.real(weights), basis @ tf.math.imag(weights))
    return tf.reshape(taps, [len(times), num_rows, -1])


def filter_samples(grid: DDGrid, h: tf.Tensor, s: tf.Tensor) -> tf.Tensor:
    """Apply ``h`` to the time samples ``s`` of shape ``[..., MN]``."""
    size = grid.num_carriers
    k, l = tap_indices(half_widths_of(h))
    at_reception = h * phasor(-k * l / size, h.dtype)  # its taps at n are gₖ[n − k]
    (s, at_reception), restore = batch_last(x=(s, 1), h=(at_reception, 2))
    # A loop over groups of delay rows bounds the memory. It also keeps XLA from fusing the sum
    # with the transpose that follows, which would stop it from being vectorised.
    count = max(-(-len(k) // _ROWS_AT_A_TIME), 2)
    width = -(-len(k) // count)
    groups = pad_axis(at_reception, 0, count * width - len(k))
    groups = tf.reshape(groups, [count, width, len(l), -1])
    sources = (np.arange(size)[:, None] - k[0] - np.arange(width)).astype(np.int32)

    def add_group(index: tf.Tensor, total: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        taps = time_taps(groups[index], np.arange(size) / size)
        delayed = tf.gather(s, (sources - index * width) % size)
        return index + 1, tf.ensure_shape(total + tf.reduce_sum(taps * delayed, 1), s.shape)

    start = 0, tf.zeros_like(s)
    return restore(
        tf.while_loop(lambda i, _: i < count, add_group, start, maximum_iterations=count)[1]
    )


def filter_frame(grid: DDGrid, h: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """:func:`twisted_convolution` of tensors that are already checked."""
    return zak(grid, filter_samples(grid, h, inverse_zak(grid, x)))


@without_autograph
def twisted_convolution(grid: DDGrid, h: Any, x: Any, *, precision: str | None = None) -> tf.Tensor:
    r"""Twisted convolution of a delay-Doppler filter with a frame: the noiseless channel's output.

    .. math::
        y[k, l] = (h \ast_\sigma x)[k, l]
        = \sum_{k', l'} h[k', l'] \, x[k - k', l - l'] \, e^{j 2 \pi l' (k - k') / MN}

    Beyond its edges the frame repeats quasi-periodically:
    :math:`x[k + nM, l + mN] = e^{j 2 \pi n l / N} x[k, l]`.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Section II-B.

    Args:
        grid: The delay-Doppler grid of ``x``.
        h: The filter, complex ``[..., 2K+1, 2L+1]`` with its origin at the centre. It may exceed a
            period.
        x: The frames, complex ``[..., M, N]``.
        precision: ``"single"`` or ``"double"``. By default double if a tensor given is, and
            otherwise Sionna's ``config.precision``.

    Returns:
        The filtered frames, complex ``[..., M, N]``.

    Example:
        >>> one_bin_late = [[0], [0], [1]]
        >>> y = zs.twisted_convolution(zs.DDGrid(3, 1), one_bin_late, [[1], [2], [3]])
        >>> y.numpy().real.round().ravel().tolist()
        [3.0, 1.0, 2.0]
    """
    dtype = working_dtype(precision, h, x)
    x = as_frame(check_grid(grid), "x", x, dtype)
    return filter_frame(grid, as_filter("h", h, dtype), x)


@without_autograph
def compose_filters(grid: DDGrid, h: Any, a: Any, *, precision: str | None = None) -> tf.Tensor:
    r"""Twisted convolution of two filters: the cascade of ``a`` and then ``h``.

    .. math::
        h_a[k, l] = (h \ast_\sigma a)[k, l]
        = \sum_{k', l'} h[k', l'] \, a[k - k', l - l'] \, e^{j 2 \pi l' (k - k') / MN}

    An example is a precoder followed by a channel. The order matters.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Section III.

    Args:
        grid: The delay-Doppler grid, which gives :math:`MN`.
        h: The filter that acts second, complex ``[..., 2K+1, 2L+1]``.
        a: The filter that acts first, complex ``[..., 2K'+1, 2L'+1]``.
        precision: As for :func:`twisted_convolution`.

    Returns:
        The joint filter, complex ``[..., 2(K+K')+1, 2(L+L')+1]``. No tap is dropped or aliased.

    Example:
        >>> one_bin_late = [[0], [0], [1]]
        >>> h_a = zs.compose_filters(zs.DDGrid(18, 18), one_bin_late, one_bin_late)
        >>> abs(h_a).numpy().ravel().tolist()
        [0.0, 0.0, 0.0, 0.0, 1.0]
    """
    dtype = working_dtype(precision, h, a)
    h, a = as_filter("h", h, dtype), as_filter("a", a, dtype)
    (k_h, l_h), (k_a, l_a) = half_widths_of(h), half_widths_of(a)
    size = 2 * (l_h + l_a) + 1
    times = np.arange(size) / size
    twists = np.outer(np.arange(-k_a, k_a + 1), np.arange(-l_h, l_h + 1))
    twists = phasor(twists / check_grid(grid).num_carriers, dtype)
    (h, a), restore = batch_last(h=(h, 2), a=(a, 2))
    # At each time the two filters are convolved along delay; h acts k'/B after the tap k' of a.
    inner = time_taps(a, times)
    product = tf.add_n(
        [
            pad_axis(time_taps(h * twist[:, None], times) * inner[:, i, None], i, 2 * k_a - i, 1)
            for i, twist in enumerate(tf.unstack(twists))
        ]
    )
    to_doppler = phasor(-np.outer(np.arange(size) - size // 2, times), dtype) / size
    composed = restore(to_doppler @ tf.transpose(product, [1, 0, 2]))
    return tf.ensure_shape(composed, [*composed.shape[:-2], 2 * (k_h + k_a) + 1, size])


def mix_samples(grid: DDGrid, h: tf.Tensor, s: tf.Tensor) -> tf.Tensor:
    """Time samples ``[..., inputs, MN]`` to ``[..., outputs, MN]``."""
    return tf.reduce_sum(filter_samples(grid, h, s[..., None, :, :]), -2)


def mix_frames(grid: DDGrid, h: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    return zak(grid, mix_samples(grid, h, inverse_zak(grid, x)))


def matched_filters(grid: DDGrid, h: tf.Tensor) -> tf.Tensor:
    """Their matrix is the conjugate transpose of that of ``h``."""
    return swap_axes(adjoint(grid, h), -4, -3)


def pair_taps(h: tf.Tensor, times: np.ndarray) -> tf.Tensor:
    """:func:`time_taps` of ``[outputs, inputs, rows, 2L+1, batch]``.

    The result is ``[times, rows, outputs, inputs, batch]``.
    """
    outputs, inputs, rows, columns = h.shape[:4]
    taps = time_taps(tf.reshape(tf.transpose(h, [2, 3, 0, 1, 4]), [rows, columns, -1]), times)
    return tf.reshape(taps, [len(times), rows, outputs, inputs, -1])


class HeldTaps:
    """Filters ``[outputs, inputs, 2K+1, 2L+1, batch]`` that a solver applies again and again.

    It holds their taps at all times, which :func:`mix_samples` has no need to keep. Samples are
    ``[antennas, MN, batch]``.
    """

    def __init__(self, grid: DDGrid, h: tf.Tensor) -> None:
        self.h, self._size, self._reach = h, grid.num_carriers, h.shape[2] // 2
        self._times = np.arange(-self._reach, self._size + self._reach)
        self._taps = tf.unstack(pair_taps(h, self._times / self._size), axis=1)

    def apply(self, s: tf.Tensor) -> tf.Tensor:
        sent = self._extended(s)[:, None]
        delayed = [self._frame(g * sent, 2 * self._reach - k) for k, g in enumerate(self._taps)]
        return swap_axes(tf.reduce_sum(tf.add_n(delayed), 2), 0, 1)

    def adjoint(self, r: tf.Tensor) -> tf.Tensor:
        received = self._extended(r)[:, :, None]
        delayed = [
            tf.math.conj(self._frame(g, self._reach)) * self._frame(received, k)
            for k, g in enumerate(self._taps)
        ]
        return swap_axes(tf.reduce_sum(tf.add_n(delayed), 1), 0, 1)

    def _extended(self, s: tf.Tensor) -> tf.Tensor:
        return tf.gather(swap_axes(s, 0, 1), self._times % self._size)

    def _frame(self, x: tf.Tensor, start: int) -> tf.Tensor:
        return x[start : start + self._size]
