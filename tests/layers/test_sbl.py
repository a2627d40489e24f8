import numpy as np
import pytest
import tensorflow as tf

import zak_sionna as zs
from tests.helpers import PAPER_GRID, assert_close, db, gaussian, qpsk
from zak_sionna.channel.source import source_of
from zak_sionna.dd.prior import Modes
from zak_sionna.dd.sparse_learning import sparse_posterior


def test_its_steps_are_those_of_dense_sparse_bayesian_learning():
    """Two streams and three antennas, on modes that hold all atoms."""
    by_delay, by_shift = (np.linalg.qr(gaussian(n, n, n).real)[0] for n in (2, 3))
    order = np.random.default_rng(0).permutation(6)
    pairs = tuple(tf.constant(x, tf.int32) for x in np.divmod(order, 3))
    modes = Modes(
        np.zeros(2), None, by_delay, None, np.ones(3), tf.constant(by_shift), pairs, None, None
    )
    to_modes = np.kron(np.eye(2), np.kron(by_delay, by_shift)[order])
    columns, y = gaussian(1, 20, 12), 3 * gaussian(2, 20, 3)
    gram = tf.constant(columns.conj().T @ np.hstack([columns, y]))[None]
    mean, root, learned = sparse_posterior(gram, modes, tf.zeros([1, 2, 8], tf.float64), 3)

    atoms, own, diffuse = columns @ to_modes, np.full((2, 2, 3), 0.4), np.full((2, 2, 1), 0.6)
    for _ in range(3):
        powers = np.ravel(own + diffuse)
        inverse = np.linalg.inv((atoms * powers) @ atoms.conj().T + np.eye(20))
        q, s = atoms.conj().T @ inverse @ y, atoms.conj().T @ inverse @ atoms
        found, expected = (
            x.reshape(2, 2, 3) for x in (np.mean(np.abs(q) ** 2, 1), np.diag(s).real)
        )
        left = 1 - own * expected
        own = 0.55 * own * (own * found + 0.05 * left) / (1 - 0.95 * left) + 0.003
        sums = [np.sum(diffuse * x, -1, keepdims=True) for x in (found, expected)]
        sums = [0.9 * x + 0.1 * x.sum(1, keepdims=True) + 0.01 for x in sums]
        diffuse = diffuse * sums[0] / sums[1]
    assert_close(np.reshape(mean, (3, 12)).T, to_modes @ (powers[:, None] * q), 1e-8)
    root = np.hstack(root[0, 0])
    covariance = to_modes @ (np.diag(powers) - powers[:, None] * s * powers) @ to_modes.T
    assert_close(root.conj().T @ root, covariance, 1e-8)
    assert_close(
        np.reshape(learned, (2, 2, 4)), np.concatenate([own - 0.4, diffuse - 0.6], -1), 1e-8
    )


def errors_db(channel, presumed, grid=PAPER_GRID):
    """Of both estimators with the data known, as measured and as reported."""
    pilots, source = zs.SpreadPilot(grid), source_of(channel, grid)
    h = source.draw(32).filters(source_of(presumed, grid).half_widths, np.zeros(1))[:, 0]
    symbols = qpsk(0, 32, pilots.num_data_symbols)
    y = zs.DDChannel(grid)(zs.DDGridMapper(pilots)(symbols), h, 0.1)
    for kind in zs.LMMSEEstimator, zs.SBLEstimator:
        h_hat, err_var = kind(pilots, presumed)(y, 0.1, data_mean=symbols, data_var=0.0)
        yield db(np.sum(np.abs(h_hat - h) ** 2)), db(np.sum(err_var))


@pytest.mark.parametrize(
    ("channel", "least_gain_db"),
    [(zs.ETU(1e4), 3.0), (zs.TR38901Channel("tdl-a", 1e-6, 5e3), -0.4)],
    ids=["sparse", "rich"],
)
def test_it_gains_on_a_sparse_channel_and_keeps_the_jakes_prior_on_a_rich_one(
    channel, least_gain_db
):
    (jakes, _), (sparse, reported) = errors_db(channel, channel)
    assert jakes - sparse > least_gain_db
    assert abs(sparse - reported) < 1.5


def test_calls_that_pass_on_what_they_learned_are_one_longer_call():
    pilots, channel, y = zs.SpreadPilot(zs.DDGrid(8, 6)), zs.VehicularA(3e3), gaussian(0, 2, 8, 6)
    estimator, learned = zs.SBLEstimator(pilots, channel, 1, precision="double"), 0.0
    for _ in range(4):
        h_hat, _, learned = estimator(y, 0.1, learned=learned)
    assert_close(h_hat, estimator(y, 0.1)[0], 1e-9)
