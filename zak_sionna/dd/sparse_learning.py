"""Sparse Bayesian learning (SBL): the variance of each atom of a prior, learned from the frame.

A path gives one atom a variance of its own. Rich scattering does not, so all atoms of a delay also
share a diffuse variance, which is learned too. Where nothing stands out, the Jakes prior remains.

The atoms are many, but the frame sees them only through the prior's few modes. So the variances
give the modes' weights a covariance, and each step is the LMMSE estimate under that. The normal
equations, which alone grow with the carriers, are shared by all steps.
"""

import numpy as np
import tensorflow as tf

from zak_sionna.dd.lmmse_estimation import posterior
from zak_sionna.dd.prior import Modes
from zak_sionna.numerics.loops import repeat
from zak_sionna.numerics.solvers.inverse_cholesky import inverse_cholesky
from zak_sionna.numerics.tensors import as_complex, contracted, reshape_last

# All are shares of the prior. An atom keeps only _SHRINK of what it learns in a step, so one that
# stands out little fades, and leaves its energy to the diffuse part. _CAUTION blends the slow and
# safe update of expectation-maximisation into MacKay's. _FLOOR lets a faded variance come back.
_START, _SHRINK, _CAUTION, _FLOOR, _CEILING = 0.4, 0.55, 0.05, 0.003, 1e4
# What the other delays and the old value count for in a delay's diffuse part.
_BORROWED, _INERTIA = 0.1, 0.01


def sparse_posterior(
    gram: tf.Tensor, modes: Modes, learned: tf.Tensor, num_steps: int
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """What :func:`posterior` gives in the last step, and what has been learned with that step.

    ``learned [batch, streams, delays · (shifts + 1)]`` has for each delay the atoms' own variances
    and then the diffuse one, less their starting values.
    """
    atoms, streams, size = _Atoms(modes, learned.dtype), learned.shape[1], gram.shape[1]
    shape, ones = [len(modes.delays), len(modes.weights) + 1], tf.ones_like(learned[:, 0, 0])
    start = np.append(np.full(shape[1] - 1, _START), 1 - _START)
    apart = tf.constant(np.eye(streams)[:, None, :, None], learned.dtype)

    def step(index: tf.Tensor, powers: tf.Tensor, *_: tf.Tensor) -> tuple[tf.Tensor, ...]:
        own, diffuse = powers[..., :-1], powers[..., -1:]
        covariance = tf.transpose(atoms.covariance(own + diffuse), [1, 0, 2, 3])
        factor = tf.transpose(inverse_cholesky(covariance, _FLOOR * ones), [1, 0, 2, 3])
        precision = tf.matmul(factor, factor, transpose_a=True)  # [batch, streams, modes, modes]
        joint = reshape_last(precision[:, :, :, None] * apart, 4, [size, size])
        mean, root = posterior(gram, as_complex(joint), ones / _CEILING, streams)
        # The real and the imaginary parts side by side, since the precision is real.
        seen, doubt = (
            tf.concat([tf.math.real(x), tf.math.imag(x)], 2) @ precision
            for x in (tf.transpose(mean, [0, 2, 1, 3]), root[:, 0])
        )
        found = tf.reduce_sum(tf.square(atoms.of(seen)), 2) / mean.shape[1]
        expected = tf.nn.relu(atoms.diagonal(precision - tf.matmul(doubt, doubt, transpose_a=True)))
        powers = tf.concat([_own(own, found, expected), _diffuse(diffuse, found, expected)], -1)
        return index + 1, tf.minimum(powers, _CEILING), mean, root

    nothing = as_complex(0 * ones)[:, None, None, None]
    mean = nothing + tf.zeros([gram.shape[2] - size, streams, size // streams], gram.dtype)
    root = nothing[:, None] + tf.zeros([streams, size, size // streams], gram.dtype)
    powers, mean, root = repeat(
        num_steps, step, reshape_last(learned, 1, shape) + start, mean, root
    )
    return mean, root, reshape_last(powers - start, 2, learned.shape[2:])


def _own(power: tf.Tensor, found: tf.Tensor, expected: tf.Tensor) -> tf.Tensor:
    """``found`` is the energy of the whitened frame along an atom, and ``expected`` its mean."""
    left = tf.maximum(1 - power * expected, 0)  # of the variance, once the frame is seen
    return (
        _SHRINK * power * (power * found + _CAUTION * left) / (1 - (1 - _CAUTION) * left) + _FLOOR
    )


def _diffuse(power: tf.Tensor, found: tf.Tensor, expected: tf.Tensor) -> tf.Tensor:
    sums = (tf.reduce_sum(power * x, -1, True) for x in (found, expected))
    found, expected = (x + _BORROWED * (tf.reduce_sum(x, -2, True) - x) + _INERTIA for x in sums)
    return tf.maximum(power * found / expected, _FLOOR)


class _Atoms:
    """Between the atoms and the modes. Both are products of the two axes, which keeps it cheap."""

    def __init__(self, modes: Modes, dtype: tf.DType) -> None:
        self._axes = tf.constant(modes.by_delay, dtype), tf.cast(modes.by_shift, dtype)
        self._rows, self._columns = (x.shape[0] for x in self._axes)
        delay, shift = modes.pairs
        self._places, size = delay * self._columns + shift, self._rows * self._columns
        self._spread = tf.one_hot(self._places, size, dtype=dtype)
        self._products = [
            reshape_last(tf.einsum("ad,bd->dab", x, x), 2, [x.shape[0] ** 2]) for x in self._axes
        ]
        rows, columns = delay[:, None] * self._rows + delay, shift[:, None] * self._columns + shift
        self._entries = rows * self._columns**2 + columns
        # For each entry of the whole product, its place among those of the modes, or else the last.
        count, entries = delay.shape[0] ** 2, tf.reshape(self._entries, [-1, 1])
        self._sources = count + tf.scatter_nd(entries, tf.range(count) - count, [size**2])

    def covariance(self, powers: tf.Tensor) -> tf.Tensor:
        """``Φ diag(powers) Φᵀ``, where a column of ``Φ`` holds an atom's weights in the modes."""
        by_delay = contracted(powers, self._products[1])
        whole = tf.einsum("btdx,dy->btyx", by_delay, self._products[0])
        return tf.gather(reshape_last(whole, 2, self._sources.shape), self._entries, axis=-1)

    def diagonal(self, matrix: tf.Tensor) -> tf.Tensor:
        """That of ``Φᵀ matrix Φ``."""
        flat = reshape_last(matrix, 2, [matrix.shape[-1] ** 2])
        whole = tf.gather(tf.pad(flat, [[0, 0], [0, 0], [0, 1]]), self._sources, axis=-1)
        whole = reshape_last(whole, 1, [self._rows**2, self._columns**2])
        by_delay = tf.einsum("btyx,dy->btdx", whole, self._products[0])
        return contracted(by_delay, tf.transpose(self._products[1]))

    def of(self, weights: tf.Tensor) -> tf.Tensor:
        """``Φᵀ weights``."""
        whole = reshape_last(contracted(weights, self._spread), 1, [self._rows, self._columns])
        return tf.einsum("btxrj,rd->btxdj", contracted(whole, self._axes[1]), self._axes[0])
