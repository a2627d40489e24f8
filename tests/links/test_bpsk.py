import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import special

import zak_sionna as zs
from tests.helpers import assert_close, compiled, db, gaussian
from zak_sionna.numerics.soft_symbols import measured_variance

GRID, IDENTITY = zs.DDGrid(12, 6), zs.DDPaths([1.0], [0.0], [0.0])
LINKS = [zs.PrecodedLink, zs.ConventionalLink, zs.OFDMLink]


@pytest.mark.parametrize("make", LINKS)
def test_errors_and_llrs_over_awgn_match_theory(make):
    link = make(channel=IDENTITY, coderate=None, num_bits_per_symbol=1, perfect_csi=True)
    no = float(link.ebno_db_to_no(5.0))
    assert no == pytest.approx(float(link.frame_energy()) / link.num_data_symbols / 10**0.5)
    sent = link.send(100, no)
    assert np.array_equal(sent.symbols, 1 - 2 * sent.bits.numpy())
    errors = np.sum(link.decode(sent.llr) != sent.bits, -1)
    assert np.array_equal(errors, link.symbol_errors(sent))
    expected = special.erfc(no**-0.5) / 2 * 100 * link.num_data_symbols
    assert abs(errors.sum() - expected) < 3.5 * np.sqrt(expected)
    assert_close(sent.llr, -4 * np.real(sent.x_hat) / no, 0.12)


@pytest.mark.parametrize(("make", "perfect"), [*zip(LINKS, (False, True, False), strict=True)])
def test_no_eff_is_twice_the_error_along_the_real_axis(make, perfect):
    link = make(coderate=None, num_bits_per_symbol=1, perfect_csi=perfect)
    sent = link.send(64, np.repeat([0.3, 0.03], 32))
    ratio = np.mean(2 * np.real(sent.x_hat - sent.symbols) ** 2 / sent.no_eff, -1)
    assert np.all(np.abs(np.median(db(ratio).reshape(2, 32), 1)) < 1)


@pytest.mark.parametrize("turn", [1, 1j**0.5])
def test_only_the_error_between_the_two_points_counts(turn):
    noise = gaussian(0, 2, 4000)
    x = np.sign(gaussian(1, 2, 4000).real) + 0.5 * noise.real + 2j * noise.imag
    inputs = tf.constant(turn * x), tf.constant([1e-3], tf.float64), turn * np.array([1, -1 + 0j])
    for measure in measured_variance, compiled(measured_variance):
        assert np.allclose(measure(*inputs), 0.25, rtol=0.06)


@pytest.mark.parametrize("make", LINKS)
def test_coded_frames_decode(make):
    link = make(GRID, IDENTITY, num_bits_per_symbol=1)
    assert link.num_information_bits == round(link.num_data_symbols / 2)
    assert np.array_equal(*link(16, 20.0))


def test_a_trainable_constellation_starts_as_bpsk_and_trains():
    constellation = zs.TrainableConstellation(1)
    assert np.array_equal(constellation(), [1, -1])
    link = zs.ConventionalLink(GRID, num_bits_per_symbol=1, constellation=constellation)
    trainer = zs.LinkTrainer(link)
    trainer.compile(keras.optimizers.Adam(0.05), run_eagerly=True)
    trainer.fit(np.full(16, 8.0), batch_size=8, verbose=0)
    assert np.any(constellation.imag.numpy() != 0)
    assert np.allclose(np.abs(constellation()), 1)
