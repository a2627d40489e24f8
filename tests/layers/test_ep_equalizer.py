import numpy as np
import pytest
from scipy import special
from sionna.phy.mapping import Constellation

import zak_sionna as zs
from tests import reference
from tests.helpers import PAPER_GRID, assert_close, db, gaussian, matrix_of, qpsk

GRID = zs.DDGrid(7, 5)


def frames(pilots, h, bits, no, count):
    points = Constellation("qam" if bits > 1 else "pam", bits).points.numpy()
    labels = np.random.default_rng(0).integers(len(points), size=(count, pilots.num_data_symbols))
    y = zs.DDChannel(pilots.grid)(zs.DDGridMapper(pilots)(points[labels]), h, no)
    return points, labels, y.numpy()


def error_rate(x_hat, points, labels):
    return np.mean(np.abs(x_hat.numpy()[..., None] - points).argmin(-1) != labels)


@pytest.mark.parametrize(
    ("bits", "no", "steps", "with_prior"),
    [(2, 0.2, 4, False), (4, 0.03, 1, True), (4, 0.03, 4, True)],
)
def test_it_is_the_dense_iteration(bits, no, steps, with_prior):
    pilots, h = zs.SpreadPilot(GRID), gaussian(1, 3, 3) / 3
    points, labels, (y,) = frames(pilots, h, bits, no, 1)
    table = np.arange(2**bits)[:, None] >> np.arange(bits)[::-1] & 1
    llr = with_prior * (table[labels[0]] - 0.5 + gaussian(2, 35, bits).real)
    ones = special.expit(llr)[:, None]
    prior = np.prod(np.where(table, ones, 1 - ones), -1)
    matrix, pilot = matrix_of(GRID, h), zs.DDGridMapper(pilots)(np.zeros(35)).numpy().ravel()
    dense, variance = reference.expectation_propagation(
        matrix, y.ravel() - matrix @ pilot, no, points, prior, steps
    )
    equalizer = zs.EPEqualizer(pilots, steps, precision="double")
    x_hat, no_eff = equalizer(y, h, 0.0, no, points=points, prior=llr.ravel())
    assert_close(x_hat, dense, 1e-5)
    raised = no_eff.numpy() / variance
    assert 1 - 1e-5 < raised.min() == pytest.approx(raised.max(), rel=1e-5)


@pytest.mark.parametrize("pilots", [zs.SpreadPilot(GRID), zs.GuardedPilot(GRID, (2, 5))])
def test_one_step_is_lmmse(pilots):
    h, y = gaussian(1, 3, 3), gaussian(2, 4, 7, 5)
    outputs = zs.EPEqualizer(pilots, 1)(y, h, 1e-3, 0.1), zs.JointEqualizer(pilots)(y, h, 1e-3, 0.1)
    for ours, joint in zip(*outputs, strict=True):
        assert_close(ours, joint, 1e-4)


def test_a_symbols_own_prior_stays_out_of_its_estimate():
    pilots, h, y = zs.SpreadPilot(GRID), gaussian(1, 3, 3), gaussian(2, 7, 5)
    prior = np.stack([gaussian(3, 70).real] * 2)
    prior[1, :2] *= -1
    x_hat, _ = zs.EPEqualizer(pilots, 1)(y, h, 0.0, 0.1, prior=prior)
    assert_close(x_hat[0, 0], x_hat[1, 0], 1e-4)
    assert not np.allclose(x_hat[0, 1], x_hat[1, 1], atol=1e-3)


@pytest.mark.slow
def test_on_four_paths_it_has_at_most_a_third_of_lmmses_errors():
    pilots, h = zs.SpreadPilot(PAPER_GRID, -100.0), np.zeros((400, 7, 7), complex)
    shifts = np.random.default_rng(1).integers(7, size=(400, 4))
    h[np.arange(400)[:, None], np.arange(3, 7), shifts] = gaussian(1, 400, 4) / 2
    no, support = 10**-1.2, zs.DDSupport(0, 3, 3)
    points, labels, y = frames(pilots, h, 2, no, 400)
    linear = error_rate(
        zs.JointEqualizer(pilots, support=support)(y, h, 0.0, no, points=points)[0], points, labels
    )
    x_hat, no_eff = zs.EPEqualizer(pilots, support=support)(y, h, 0.0, no, points=points)
    assert 0.02 < linear < 0.03
    assert error_rate(x_hat, points, labels) < linear / 3
    assert abs(db(np.mean(np.abs(x_hat - points[labels]) ** 2 / no_eff))) < 0.5


@pytest.mark.parametrize("bits", [1, 6])
def test_no_eff_is_within_1_db_from_0_to_50_db_and_tails_leave_no_floor(bits):
    grid = zs.DDGrid(12, 8)
    pilots, no = zs.GuardedPilot(grid, (3, 3)), np.repeat(10 ** -np.arange(6.0), 16)
    h = zs.effective_channel(grid, zs.VehicularA(2e3)(96), (8, 8))
    points, labels, y = frames(pilots, h, bits, no, 96)
    equalizer = zs.EPEqualizer(pilots, support=zs.DDSupport(-2, 3, 4))
    x_hat, no_eff = equalizer(y, h, 0.0, no, points=points)
    error = (x_hat - points[labels]).numpy()
    errors = 2 * error.real**2 if bits == 1 else np.abs(error) ** 2
    assert np.all(np.abs(np.median(db(np.mean(errors / no_eff, -1)).reshape(6, 16), 1)) < 1)
    assert np.median(db(errors[-16:].mean(-1))) < -40


def test_it_goes_on_from_an_earlier_result_and_bears_certain_priors():
    pilots, h = zs.SpreadPilot(GRID), np.array([[0], [1], [0.9]])
    symbols, equalizer = qpsk(0, 50, 35), zs.EPEqualizer(pilots, 1)
    y = zs.DDChannel(GRID)(zs.DDGridMapper(pilots)(symbols), h, 0.1)
    first = equalizer(y, h, 0.0, 0.1)
    second = equalizer(y, h, 0.0, 0.1, previous=first)
    signs = np.stack([symbols.real, symbols.imag], -1).reshape(50, 70)
    told = equalizer(y, h, 0.0, 0.1, prior=-np.inf * signs)
    errors = [np.mean(np.abs(x_hat - symbols) ** 2) for x_hat, _ in (first, second, told)]
    assert errors[0] > 1.5 * errors[1]
    assert errors[2] == pytest.approx(0.1 / 1.81, rel=0.1)
    with pytest.raises(ValueError, match=r"prior has shape \(35,\) but must be \[..., 70\]"):
        equalizer(y, h, 0.0, 0.1, prior=np.zeros(35))


def test_with_all_guard_carriers_one_step_is_the_joint_equalizer():
    grid = zs.DDGrid(7, 5)
    pilots, inputs = zs.GuardedPilot(grid, (2, 3)), (gaussian(0, 7, 5), gaussian(1, 3, 3), 0.0, 5.0)
    ours = zs.EPEqualizer(pilots, 1, num_guard_carriers=6, precision="double")(*inputs)
    assert_close(ours[0], zs.JointEqualizer(pilots, precision="double")(*inputs)[0], 1e-8)
