"""Layers against dense solutions. Run alone: python -m tests.benchmarks.solvers

The dense ones run as a graph, which is far faster for them than XLA, and are handed their
matrices ready made.
"""

import numpy as np
import tensorflow as tf

import zak_sionna as zs
from tests import reference
from tests.benchmarks.timing import BATCH, NO, job, race, report, to_llrs
from tests.helpers import PAPER_GRID, matrix_of, qpsk

DENSE_BATCH = 32


def cholesky_of_gram(matrix):
    gram = tf.matmul(matrix, matrix, adjoint_a=True)
    return tf.linalg.cholesky(gram + NO * tf.eye(gram.shape[-1], dtype=gram.dtype))


def dense_solve(matrix, y):
    return tf.linalg.cholesky_solve(cholesky_of_gram(matrix), tf.matmul(matrix, y, adjoint_a=True))


def dense_lmmse(matrix, y):
    """With each carrier's bias and variance, as JointEqualizer returns them."""
    root = tf.linalg.triangular_solve(cholesky_of_gram(matrix), tf.eye(324, dtype=matrix.dtype))
    x = tf.matmul(root, root @ tf.matmul(matrix, y, adjoint_a=True), adjoint_a=True)[..., 0]
    gain = 1 - NO * tf.reduce_sum(root * tf.math.conj(root), -2)
    return x / gain, 1 / gain - 1


def dense_job(function, matrix):
    matrices = tf.constant(np.tile(matrix, (DENSE_BATCH, 1, 1)), tf.complex64)
    return job(function, matrices, matrices[..., :1], frames=DENSE_BATCH, xla=False)


def main():
    grid, support, no = PAPER_GRID, (-2, 4, 2), tf.constant(NO)
    single, embedded = zs.SinglePilot(grid), zs.EmbeddedPilot(grid)
    h = zs.effective_channel(grid, zs.VehicularA(1e3)(BATCH), (9, 9))
    x = zs.DDGridMapper(embedded)(qpsk(0, BATCH, 162))
    y = zs.DDChannel(grid)(x, h, no)
    read_off, gain = zs.PilotEstimator(embedded)(y, no), zs.PilotEstimator(single)(y, no)
    big_h = reference.precoder_matrix(reference.taps_of(h[0]), support, 18, 18)[0]
    jobs = {
        "dense LMMSE": dense_job(dense_lmmse, matrix_of(grid, h[0])),
        "dense RZF": dense_job(dense_solve, matrix_of(grid, h[0])),
        "dense Theorem 1": dense_job(dense_solve, big_h),
        "one tap": job(zs.OneTapEqualizer(single), y, *gain, no),
        "joint, strip, read-off taps": job(zs.JointEqualizer(embedded), y, *read_off, no),
        "joint, strip, 19 × 19 taps": job(zs.JointEqualizer(embedded), y, h, 0.0, no),
        "joint, full frame, 19 × 19 taps": job(zs.JointEqualizer(single), y, h, 0.0, no),
        "DDPrecoder": job(zs.DDPrecoder(grid, zs.DDSupport(*support)), x, h, no),
        "RZFPrecoder, 19 × 19 taps": job(zs.RZFPrecoder(grid), x, h, no),
        "link with THPrecoder, 64-QAM": to_llrs(
            zs.PrecodedLink(precoder=zs.THPrecoder(grid), num_bits_per_symbol=6)
        ),
    }
    ms = race(jobs, rounds=9)
    precoders = {"DDPrecoder": "dense Theorem 1", "RZFPrecoder, 19 × 19 taps": "dense RZF"}
    for name, time in ms.items():
        rival = name if name.startswith("dense") else precoders.get(name, "dense LMMSE")
        report([(name, time, f"{ms[rival] / time:.1f} × as fast as {rival}")])


if __name__ == "__main__":
    main()
