"""Where in time a waveform's carriers lie, found by probing it.

If the samples fall into cells that each hold as many whole carriers, a symbol's exact variance
needs only a small block of the equalizer's inverse. In Zak-OTFS and OTSM a cell is the comb of
samples ``k + nM``. In OFDM it is one OFDM symbol, and a prior variance for each carrier then stays
banded.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from zak_sionna.dd.waveform import Transform

# A longer run widens the solver's band, whose cost grows as the square.
_LONGEST_RUN = 64


class Cells(NamedTuple):
    """``C`` cells of ``L`` samples.

    Attributes:
        samples: ``[C, L]``, the indices of each one's samples.
        symbols: ``[C, L]``, those of its symbols in the flattened frame.
        carriers: ``[C, L, L]``, a column of samples for each of those symbols.
        is_contiguous: Whether they are runs of samples, and not combs.
    """

    samples: np.ndarray
    symbols: np.ndarray
    carriers: np.ndarray
    is_contiguous: bool


def cells_of(transform: Transform) -> Cells | None:
    m, n = transform.shape
    time = np.arange(m * n)
    if transform.is_zak:
        carriers = np.broadcast_to(np.fft.ifft(np.eye(n), norm="ortho"), (m, n, n))
        return Cells(time.reshape(n, m).T, time.reshape(m, n), carriers, False)
    runs = [time.reshape(-1, x) for x in range(1, _LONGEST_RUN + 1) if not m * n % x]
    combs = [time.reshape(n, m).T, time.reshape(m, n).T]
    with tf.init_scope():
        found = (_as_cells(transform, samples) for samples in (*runs, *combs))
        return next((cells for cells in found if cells is not None), None)


def _as_cells(transform: Transform, samples: np.ndarray) -> Cells | None:
    """Turning each cell by a phase of its own must turn each symbol by that of one cell."""
    (count, size), places = samples.shape, np.argsort(samples, None)
    x = np.exp(2j * np.pi * np.random.default_rng(0).random((2, *transform.shape)))
    phases = np.exp(2j * np.pi * np.arange(count) / count)
    turned = transform.demodulate(transform.modulate(tf.constant(x)) * phases[places // size])
    turns = (turned.numpy() / x).reshape(2, -1)
    cell = np.round(np.angle(turns[0]) * count / (2 * np.pi)).astype(int) % count
    if np.abs(turns - phases[cell]).max() > 1e-3 or np.any(np.bincount(cell) != size):
        return None
    symbols = np.argsort(cell, kind="stable").reshape(count, size)
    seen = transform.demodulate(tf.constant(np.eye(size, dtype=complex)[:, places % size]))
    carriers = seen.numpy().reshape(size, -1)[:, symbols].conj().transpose(1, 0, 2)
    return Cells(samples, symbols, carriers, bool(np.all(np.diff(samples) == 1)))
