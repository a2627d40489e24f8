import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from tests.helpers import assert_close, compiled, gaussian, seeds
from zak_sionna.numerics.solvers.banded import BandedCholesky, multiply_banded
from zak_sionna.numerics.solvers.conjugate_gradient import conjugate_gradient
from zak_sionna.numerics.solvers.cyclic_reduction import CyclicReduction
from zak_sionna.numerics.solvers.implicit import solve_implicitly
from zak_sionna.numerics.solvers.inverse_cholesky import inverse_cholesky

BOUND = tf.constant([0.5], tf.float64)


def banded_system(seed, size, reach, cyclic):
    """A diagonally dominant band, and its matrix."""
    band = gaussian(seed, size, reach + 1)
    if not cyclic:
        band *= np.add.outer(np.arange(size), np.arange(reach + 1)) < size
    band[:, 0] = 1 + 2 * reach * np.abs(band).max()
    matrix = np.diag(band[:, 0])
    for (i, lag), value in np.ndenumerate(band[:, 1:]):
        matrix[(i + lag + 1) % size, i] += value
        matrix[i, (i + lag + 1) % size] += np.conj(value)
    return tf.constant(band[..., None]), matrix


@given(seeds, st.integers(1, 14), st.integers(0, 6))
def test_banded_cholesky(seed, size, reach):
    band, matrix = banded_system(seed, size, reach, cyclic=False)
    factor, rhs = BandedCholesky(band, BOUND), gaussian(seed, size, 1)
    assert_close(multiply_banded(tf.transpose(band, [1, 0, 2]), rhs), matrix @ rhs, 1e-12)
    assert_close(factor.solve(tf.constant(rhs)), np.linalg.solve(matrix, rhs), 1e-12)
    assert_close(factor.inverse_diagonal()[:, 0], np.diag(np.linalg.inv(matrix)), 1e-12)


def test_rounding_does_not_grow_along_a_long_band():
    size, count, noise = 300, 64, 1e-3
    taps = gaussian(0, 4, count)
    taps /= np.linalg.norm(taps, axis=0)
    matrices = [linalg.convolution_matrix(h, size) for h in taps.T]
    grams = np.stack([g.conj().T @ g + noise * np.eye(size) for g in matrices])
    band = np.stack([np.pad(grams.diagonal(-d, 1, 2), ((0, 0), (0, d))) for d in range(4)], 1).T
    factor = BandedCholesky(tf.constant(band, tf.complex64), tf.constant(noise))
    exact = np.linalg.inv(grams).diagonal(0, 1, 2).real.T
    np.testing.assert_allclose(compiled(factor.inverse_diagonal)(), exact, rtol=1e-3)


@given(seeds, st.integers(10, 70), st.integers(0, 9), st.booleans())
def test_cyclic_reduction(seed, size, reach, thinned):
    band, matrix = banded_system(seed, size, reach, cyclic=True)
    positions = np.flatnonzero(np.arange(size) % 7 < (4 if thinned else 7)) + 3
    inverse = np.linalg.inv(matrix[np.ix_(positions % size, positions % size)])
    factor, rhs = CyclicReduction(band, positions, BOUND), gaussian(seed, len(positions), 1)
    assert_close(factor.solve(tf.constant(rhs)), inverse @ rhs, 1e-12)
    parts = [(z.numpy()[:, 0], groups) for z, groups in factor.inverse_factors()]
    assert_close(sum(z @ z.conj().T * (g[:, None] == g) for z, g in parts), inverse, 1e-12)


@pytest.mark.parametrize("size", [1, 5, 13, 27])
def test_inverse_cholesky(size):
    _, matrix = banded_system(0, size, size - 1, cyclic=False)
    root = inverse_cholesky(tf.constant(matrix[None, None]), BOUND).numpy()[0, 0]
    assert_close(root.conj().T @ root, np.linalg.inv(matrix), 1e-12)


def iterate(rhs, max_steps):
    eigenvalues = tf.constant(np.geomspace(1, 100, 40)[:, None] + 0j)
    options = {"least_eigenvalue": 2 * BOUND, "tolerance": 1e-8, "max_steps": max_steps}
    return conjugate_gradient(lambda x: eigenvalues * x, lambda r: r, rhs, **options) * eigenvalues


@pytest.mark.parametrize("scale", [1.0, 1e-200])
def test_conjugate_gradients_reach_their_tolerance(scale):
    rhs = gaussian(0, 40, 3)
    assert_close(iterate(tf.constant(rhs * scale), 500) / scale, rhs, 1e-6)


def test_a_solve_that_has_not_converged_never_passes_for_one_that_has():
    rhs = tf.constant(np.hstack([gaussian(0, 40, 1), np.eye(40, 1)]))
    with pytest.raises(ValueError, match="did not converge in 3 steps"):
        iterate(rhs, 3)
    with pytest.raises(tf.errors.InvalidArgumentError, match="did not converge"):
        compiled(iterate, xla=False)(rhs, 3)
    result = compiled(iterate)(rhs, 3).numpy()
    assert np.isnan(result[:, 0]).all()
    assert_close(result[:, 1], rhs[:, 1], 1e-12)


def by_banded_cholesky(band, rhs):
    diagonals = tf.transpose(band, [1, 0, 2])
    factor = BandedCholesky(band, BOUND)
    x = solve_implicitly(lambda x: multiply_banded(diagonals, x), factor.solve, rhs)
    return x * tf.cast(factor.inverse_diagonal(), x.dtype)


def by_conjugate_gradients(band, rhs):
    def multiply(x):
        return multiply_banded(tf.transpose(band, [1, 0, 2]), x)

    def solve(target):
        options = {"least_eigenvalue": BOUND, "tolerance": 1e-13, "max_steps": 99}
        return conjugate_gradient(multiply, lambda r: r, target, **options)

    return solve_implicitly(multiply, solve, rhs)


def by_cyclic_reduction(band, rhs):
    """Its gradient is that of inverse_cholesky."""
    return CyclicReduction(band, np.arange(len(rhs)), BOUND).solve(rhs)


@pytest.mark.parametrize("solve", [by_banded_cholesky, by_conjugate_gradients, by_cyclic_reduction])
def test_gradients_match_finite_differences(solve):
    cyclic = solve is by_cyclic_reduction
    (band, _), (change, _) = (banded_system(seed, 17, 3, cyclic) for seed in (0, 1))
    rhs, weights = gaussian(2, 17, 1), gaussian(3, 17, 1)

    def loss(step):
        step = tf.cast(step, band.dtype)
        x = solve(band + step * change, rhs + step * weights)
        return tf.math.real(tf.reduce_sum(weights * x))

    start = tf.zeros([], tf.float64)
    with tf.GradientTape() as tape:
        tape.watch(start)
        value = loss(start)
    expected = float(loss(start + 1e-5) - loss(start - 1e-5)) / 2e-5
    assert float(tape.gradient(value, start)) == pytest.approx(expected, rel=1e-6)
