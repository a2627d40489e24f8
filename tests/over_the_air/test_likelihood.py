import numpy as np
import pytest
import tensorflow as tf
from scipy import special

import zak_sionna as zs
from zak_sionna.channel.likelihood import OffsetLikelihood
from zak_sionna.channel.propagation import Propagation


@pytest.mark.parametrize("max_doppler", [1e-4, 6e-3])
def test_the_likelihood_is_that_of_a_gaussian_vector(max_doppler):
    rng = np.random.default_rng(0)
    known = rng.normal(size=(200, 2)) @ [1, 1j]
    profile, offsets, no = np.array([0.6, 0.0, 0.3, 0.1]), np.array([-4e-3, 0, 7e-3]), [0.3, 2.0]
    likelihood = OffsetLikelihood(known, profile, max_doppler, 3, offsets, 0.1)
    r = rng.normal(size=(2, 2, likelihood.size, 2)) @ [1, 1j]
    r[..., 1:201] += known
    found = likelihood(tf.constant(r, tf.complex64), tf.constant(no)).numpy()

    n = np.arange(likelihood.size)
    jakes = special.j0(2 * np.pi * max_doppler * np.subtract.outer(n, n))
    for frame, lag, index in np.ndindex(found.shape):
        copies = np.stack([np.pad(known, (lag + k, 5 - lag - k)) for k in range(4)])
        copies = copies * np.exp(2j * np.pi * offsets[index] * n)
        white = (no[frame] + 0.1) * np.eye(len(n))
        covariance = (copies.T * profile) @ copies.conj() * jakes + white
        form = np.linalg.inv(white) - np.linalg.inv(covariance)
        expected = np.einsum("an,nm,am", r[frame].conj(), form, r[frame]).real
        assert found[frame, lag, index] == pytest.approx(
            expected, abs=0.002 * float(found[frame].max())
        )


def test_the_adjoint_of_the_channel_keeps_inner_products():
    link = zs.ConventionalLink(channel=zs.ETU(9e3), coderate=None, synchronize=True)
    channel = link.frame_config.preamble_layout.in_time(
        Propagation(link.channel_source, link.draw_channel(3)), 300
    )
    parts = np.random.default_rng(0).normal(size=(2, 3, 300, 2)) @ [1, 1j]
    x, y = tf.constant(parts, tf.complex64)
    there, back = np.sum(channel(x) * np.conj(y), 1), np.sum(x * np.conj(channel.adjoint(y)), 1)
    assert np.allclose(there, back, atol=1e-3)
