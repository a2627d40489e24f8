"""Waveforms as a user would write them."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from scipy import linalg, stats

import zak_sionna as zs


@dataclass(frozen=True)
class OTSM(zs.Waveform):
    size: int = 8

    def modulate(self, x):
        periods = tf.linalg.matrix_transpose(x @ (linalg.hadamard(self.size) / self.size**0.5))
        return tf.reshape(periods, [-1, x.shape[-2] * self.size])

    def demodulate(self, s):
        rows = tf.linalg.matrix_transpose(tf.reshape(s, [-1, self.size, s.shape[-1] // self.size]))
        return rows @ (linalg.hadamard(self.size) / self.size**0.5)


@dataclass(frozen=True)
class Dense(zs.Waveform):
    """Its field is an array, so it has no hash. It insists on that array's precision."""

    matrix: np.ndarray

    def modulate(self, x):
        return tf.reshape(x, [-1, len(self.matrix)]) @ tf.constant(self.matrix.T)

    def demodulate(self, s):
        return s @ tf.constant(self.matrix.conj())


def random_waveform(size, dtype="complex64"):
    return Dense(stats.unitary_group.rvs(size, random_state=0).astype(dtype))


def matrix_of_waveform(waveform, grid):
    units = np.eye(grid.num_carriers, dtype=complex).reshape(-1, *grid.shape)
    return np.asarray(waveform.modulate(tf.constant(units))).T
