import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given

from tests import reference
from tests.helpers import TOLERANCE, assert_close, filter_shapes, gaussian, grids, matrix_of, seeds
from zak_sionna import DDGrid, ZakDemodulator, ZakModulator, compose_filters, twisted_convolution
from zak_sionna.dd.filters import adjoint, gain_at_origin
from zak_sionna.numerics.tensors import cos_pi, sinc

DOUBLE = {"precision": "double"}


@pytest.mark.parametrize("precision", ["single", "double"])
@given(grids, filter_shapes, seeds)
def test_twisted_convolution_is_the_papers_sum(precision, grid, shape, seed):
    h, x = gaussian(seed, *shape), gaussian(seed + 1, *grid.shape)
    y = twisted_convolution(grid, h, x, precision=precision)
    assert_close(np.ravel(y), matrix_of(grid, h) @ x.ravel(), TOLERANCE[precision])


@pytest.mark.parametrize("precision", ["single", "double"])
@given(grids, filter_shapes, seeds)
def test_composition_is_the_papers_sum(precision, grid, shape, seed):
    h, a = gaussian(seed, *shape), gaussian(seed + 1, 3, 5)
    h_a = compose_filters(grid, h, a, precision=precision)
    taps = reference.compose(reference.taps_of(h), reference.taps_of(a), grid.num_carriers)
    assert_close(h_a, reference.array_of(taps, h_a.shape), TOLERANCE[precision])


@given(grids, filter_shapes, seeds)
def test_associativity(grid, shape, seed):
    shapes = shape, (5, 3), grid.shape
    h, a, x = (tf.constant(gaussian(seed + i, *shape)) for i, shape in enumerate(shapes))
    h_a = compose_filters(grid, h, a)
    in_turn = twisted_convolution(grid, h, twisted_convolution(grid, a, x))
    assert_close(twisted_convolution(grid, h_a, x), in_turn, 1e-12)
    assert_close(np.ravel(gain_at_origin(grid, h, a)), [reference.taps_of(h_a)[0, 0]], 1e-11)


@given(grids, seeds)
def test_a_shift_by_whole_periods_leaves_only_the_quasi_periodic_phase(grid, seed):
    (m, n), x = grid.shape, gaussian(seed, *grid.shape)
    for shift, phase in ((m, 0), -np.arange(n) / n), ((0, n), np.arange(m)[:, None] / m):
        h = reference.array_of({shift: 1}, (2 * m + 1, 2 * n + 1))
        assert_close(twisted_convolution(grid, h, x, **DOUBLE), x * reference.cis(phase), 1e-12)


@given(grids, filter_shapes, seeds)
def test_the_adjoint_filter_has_the_adjoint_matrix(grid, shape, seed):
    h = gaussian(seed, *shape)
    assert_close(matrix_of(grid, adjoint(grid, tf.constant(h))), matrix_of(grid, h).conj().T, 1e-12)


@given(grids, seeds)
def test_the_zak_transform_is_unitary_and_is_its_sum(grid, seed):
    (m, n), x = grid.shape, gaussian(seed, *grid.shape)
    s = ZakModulator(grid, **DOUBLE)(x)
    literal = [x[i % m] @ reference.cis(i // m * np.arange(n) / n) for i in range(m * n)]
    assert_close(s, np.array(literal) / np.sqrt(n), 1e-12)
    assert np.linalg.norm(s) == pytest.approx(np.linalg.norm(x))
    assert_close(ZakDemodulator(grid, **DOUBLE)(s), x, 1e-12)


def test_leading_axes_broadcast():
    grid, h, x = DDGrid(5, 4), gaussian(0, 3, 1, 3, 3), gaussian(1, 2, 5, 4)
    y = twisted_convolution(grid, h, x)
    assert y.shape == (3, 2, 5, 4)
    assert_close(y[2, 1], twisted_convolution(grid, h[2, 0], x[1]), 1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 3e-7), (np.float64, 1e-14)])
def test_polynomial_trigonometry(dtype, tolerance):
    x = np.concatenate([np.linspace(-9, 9, 2001), np.arange(-4, 4, 0.5)]).astype(dtype)
    np.testing.assert_allclose(sinc(tf.constant(x)), np.sinc(x.astype(float)), 0, tolerance)
    np.testing.assert_allclose(
        cos_pi(tf.constant(x)), np.cos(np.pi * x.astype(float)), 0, tolerance
    )
