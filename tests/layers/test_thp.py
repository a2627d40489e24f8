import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.mapping import Constellation, Demapper, Mapper, qam

import zak_sionna as zs
from tests import reference
from tests.helpers import PAPER_GRID, THREE_PATHS, assert_close, db, gaussian, matrix_of
from tests.layers.cases import hard_channels

DOUBLE, GRID = {"precision": "double"}, zs.DDGrid(12, 6)
POINTS, PERIOD = qam(6, **DOUBLE), 16 / 42**0.5


def frames(grid, *batch):
    pilots = zs.SinglePilot(grid)
    symbols = np.random.default_rng(0).choice(POINTS, (*batch, pilots.num_data_symbols))
    return zs.DDGridMapper(pilots, **DOUBLE)(symbols).numpy()


def modulo(x):
    return x - PERIOD * np.round(x / PERIOD)


@pytest.mark.parametrize(
    ("shape", "rows", "antennas"),
    [
        ((7, 5), 3, 1),
        ((9, 4), 5, 3),
        ((4, 3), 9, 1),
        ((5, 1), 3, 1),
        ((6, 2), 1, 1),
        ((1, 5), 3, 2),
    ],
)
def test_it_is_the_dense_cholesky_reading(shape, rows, antennas):
    grid, h = zs.DDGrid(*shape), gaussian(0, 1, antennas, rows, 5) / 3
    x, matrix = frames(grid), reference.block_matrix(h, *shape)
    sent = zs.THPrecoder(grid, num_tx_ant=antennas, **DOUBLE)(x[None], h, 0.01, points=POINTS)
    assert_close(np.ravel(sent), reference.tomlinson_harashima(matrix, x, 0.01, PERIOD)[0], 1e-9)


def sinr_db(matrix, x, sent, no):
    """After folding, for the gain that fits best."""
    y, x = matrix @ np.ravel(sent), x.ravel()
    rough = y * x[171] / y[171]
    moved = rough - modulo(rough - x)
    gain = np.vdot(moved, y) / np.vdot(moved, moved)
    return db(abs(gain) ** 2 / (np.mean(np.abs(y - gain * moved) ** 2) + no))


@pytest.mark.slow
def test_the_reference_sinr_and_that_of_the_dense_reading_with_all_tails():
    precoder = zs.THPrecoder(PAPER_GRID, constellation=Constellation("qam", 6))
    h, x = zs.effective_channel(PAPER_GRID, THREE_PATHS, (9, 9)), frames(PAPER_GRID, 12)
    pivots = reference.tomlinson_harashima(matrix_of(PAPER_GRID, h), x[0], 10**-1.5, PERIOD)[1]
    assert db(1 / np.mean(10**-1.5 / pivots) - 1) == pytest.approx(13.29, abs=0.01)
    for channel, no in (h, 10**-2.2), (hard_channels()[3], 1e-3):
        matrix, sent = matrix_of(PAPER_GRID, channel), precoder(x, channel, no).numpy()
        dense = [reference.tomlinson_harashima(matrix, frame, no, PERIOD)[0] for frame in x]
        ours, theirs = (
            np.mean([sinr_db(matrix, *pair, no) for pair in zip(x, found, strict=True)])
            for found in (sent, dense)
        )
        assert ours == pytest.approx(theirs, abs=0.15)
        assert_close(np.linalg.norm(sent, axis=(1, 2)), np.linalg.norm(x, axis=(1, 2)), 1e-5)


def test_the_pilot_arrives_unfolded_and_the_data_a_lattice_point_away():
    x, h = frames(GRID), [[0], [1], [0.8]] * np.eye(3)[1] + 0.02 * gaussian(0, 3, 3)
    y = zs.twisted_convolution(GRID, h, zs.THPrecoder(GRID, **DOUBLE)(x, h, 0.0, points=POINTS))
    moved = np.asarray(y * x[6, 3] / y[6, 3] - x)
    assert abs(x[6, 3]) > PERIOD
    assert np.abs(modulo(moved)).max() < 1e-6 < PERIOD / 2 < np.abs(moved).max()


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_llrs_are_the_sums_over_the_lattice_for_any_labels(bits):
    points = np.random.default_rng(0).permutation(qam(bits, **DOUBLE))
    period = np.ptp(points.real) / (1 - 2 ** (-bits / 2))
    no = np.append(np.geomspace(1e-4, 10, 12), [0.2499, 0.2501]) * period**2
    x_hat = 2 * gaussian(1, len(no))
    expected = [
        reference.lattice_llrs(*pair, points, period, 24) for pair in zip(x_hat, no, strict=True)
    ]
    for precision, tolerance in ("double", 1e-8), ("single", 1e-3):
        llr = zs.FoldingDemapper(precision=precision)(x_hat, no, points=points)
        np.testing.assert_allclose(llr, np.ravel(expected), tolerance, tolerance)


@pytest.mark.parametrize("variance", [0.003, 0.012])
def test_no_eff_is_the_error_before_folding(variance):
    pilots, x = zs.SinglePilot(PAPER_GRID), frames(PAPER_GRID, 40)
    y = x + PERIOD * np.round(gaussian(1, *x.shape)) + variance**0.5 * gaussian(2, *x.shape)
    x_hat, no_eff = zs.FoldingEqualizer(pilots)(y, [[1]], 0.0, variance / 2, points=POINTS)
    assert np.mean(no_eff) == pytest.approx(variance, rel=0.05)
    assert np.abs(np.real(x_hat)).max() <= PERIOD / 2


def thp_link(grid=GRID, **options):
    precoder = zs.THPrecoder(grid, num_tx_ant=options.get("num_tx_ant"))
    return zs.PrecodedLink(grid, **{"precoder": precoder, "coderate": None} | options)


@pytest.mark.parametrize("options", [{}, {"num_tx_ant": 2, "perfect_csi": True}])
def test_the_link_folds_and_knows_its_error(options):
    link = thp_link(zs.DDGrid(18, 10), num_bits_per_symbol=4, **options)
    sent = link.send(24, 10**-2.4)
    period = 8 / 10**0.5
    errors = np.array(sent.x_hat - sent.symbols)
    errors -= period * np.round(errors / period)
    assert abs(np.median(db(np.mean(sent.no_eff, 1) / np.mean(np.abs(errors) ** 2, 1)))) < 0.4
    wrong = np.maximum(np.abs(errors.real), np.abs(errors.imag)) > period / 8
    assert np.array_equal(link.symbol_errors(sent), wrong.sum(1))
    assert np.median(np.mean(np.not_equal(sent.bits, link.decode(sent.llr)), 1)) < 0.01


class Holder(keras.layers.Layer):
    def __init__(self, precoder):
        super().__init__()
        self.precoder = precoder

    def call(self, x, h, no):
        return self.precoder(x, h, no)


@pytest.mark.slow
def test_a_precoder_within_a_users_layer_and_a_mapper_with_other_labels():
    mine = Constellation("custom", 4, points=qam(4)[::-1])
    link = thp_link(
        num_bits_per_symbol=4,
        precoder=Holder(zs.THPrecoder(GRID, constellation=mine)),
        mapper=zs.SionnaLayer(Mapper, constellation=mine),
    )
    assert np.array_equal(*link(4, 45.0))


def turned():
    return Constellation("custom", 2, points=qam(2) * np.exp(0.2j))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: thp_link(num_bits_per_symbol=1), "2 points is no square QAM"),
        (lambda: thp_link(constellation=zs.TrainableConstellation(2)), "is trainable"),
        (lambda: thp_link(mapper=zs.SionnaLayer(Mapper, constellation=turned())), "off a regular"),
        (lambda: zs.THPrecoder(GRID, constellation=turned()), "modulo operation does not apply"),
        (lambda: zs.THPrecoder(GRID, num_rx_ant=2, num_tx_ant=2), "serves one user"),
        (lambda: thp_link(equalizer=zs.OneTapEqualizer(zs.SinglePilot(GRID))), "FoldingEqualizer"),
        (
            lambda: thp_link(num_bits_per_symbol=4, precoder=Holder(zs.THPrecoder(GRID))),
            "another constellation",
        ),
        (lambda: thp_link(zs.DDGrid(16, 256)), "num_doppler_bins=256 .* limit is 1024"),
    ],
)
def test_what_cannot_fold_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_demapper_that_does_not_fold_is_warned_of():
    with pytest.warns(UserWarning, match="use FoldingDemapper"):
        thp_link(demapper=zs.SionnaLayer(Demapper, "app", "qam", 2))


@pytest.mark.slow
def test_a_link_trains_and_saves(tmp_path):
    link = thp_link(num_bits_per_symbol=4, train_pdr=True)
    with tf.GradientTape() as tape:
        sent = link.send(4, 0.02)
        loss = tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(sent.bits, sent.llr))
    assert 0 < abs(tape.gradient(loss, link.trainable_weights)[0]) < 1
    link.save(tmp_path / "link.keras")
    assert np.array_equal(*keras.saving.load_model(tmp_path / "link.keras")(4, 50.0))
