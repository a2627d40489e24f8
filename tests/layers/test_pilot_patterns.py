"""Guarded, spread and free pilots, through the mapper, the read-off and the equalizers."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zak_sionna as zs
from tests import reference
from tests.helpers import PAPER_GRID, assert_close, db, gaussian, matrix_of, qpsk, seeds
from zak_sionna.dd.estimation import cross_ambiguity
from zak_sionna.dd.filters import resize

GRID, DOUBLE = zs.DDGrid(9, 5), {"precision": "double"}
SCATTERED = np.abs(gaussian(0, 9, 5)) > 0.5
SCATTERED[[1, 2, 6]] = False
LAYOUTS = {
    "guarded": zs.GuardedPilot(GRID, (3, 3)),
    "even guard": zs.GuardedPilot(GRID, (2, 4)),
    "whole rows": zs.GuardedPilot(GRID, (3, 5)),
    "whole columns": zs.GuardedPilot(GRID, (9, 1)),
    "spread": zs.SpreadPilot(GRID),
    "free": zs.PilotPattern(GRID, gaussian(1, 9, 5), SCATTERED, 2.0),
}
every_layout = pytest.mark.parametrize("pilots", LAYOUTS.values(), ids=LAYOUTS)


def pilot_of(pilots):
    return pilots.pilot * np.sqrt(pilots.num_data_symbols * 10 ** (pilots.pdr_db / 10))


def test_the_guard_is_a_rectangle_around_the_pilot():
    pilots = zs.GuardedPilot(PAPER_GRID, (3, 4))
    empty = np.argwhere(~pilots.data_mask).tolist()
    assert empty == [[k, l] for k in (8, 9, 10) for l in (8, 9, 10, 11)]
    assert np.argwhere(pilots.pilot).tolist() == [[9, 9]]


@pytest.mark.parametrize("shape", [(18, 18), (31, 37), (7, 5), (12, 6), (624, 14), (16, 1), (1, 9)])
def test_the_chirp_has_a_constant_envelope_and_no_sidelobe_within_half_a_period(shape):
    grid = zs.DDGrid(*shape)
    frame = zs.DDGridMapper(zs.SpreadPilot(grid, 0.0), **DOUBLE)(np.zeros(grid.num_carriers))
    assert_close(np.abs(zs.ZakModulator(grid, **DOUBLE)(frame)), np.ones(grid.num_carriers), 1e-9)
    reach = shape[0] // 2, shape[1] // 2
    ambiguity = cross_ambiguity(grid, frame, frame.numpy(), reach) / grid.num_carriers
    assert_close(ambiguity, reference.array_of({(0, 0): 1}, ambiguity.shape), 1e-9)


@every_layout
def test_the_mapper_lays_data_and_pilot_and_the_layout_is_stored(pilots):
    symbols, expected = qpsk(0, pilots.num_data_symbols), pilot_of(pilots)
    expected[pilots.data_mask] += symbols
    stored = json.loads(json.dumps(zs.DDGridMapper(pilots).get_config()))
    mapper = zs.DDGridMapper.from_config(stored)
    assert (mapper.pilots, hash(mapper.pilots)) == (pilots, hash(pilots))
    assert_close(mapper(symbols), expected, 1e-6)


@every_layout
def test_reading_off_is_the_dense_cross_ambiguity(pilots):
    y, window = gaussian(2, 9, 5), pilots.window
    taps = itertools.product(window.delays, range(-window.l_max, window.l_max + 1))
    h_hat, _ = zs.PilotEstimator(pilots, **DOUBLE)(y, 0.1)
    expected = reference.read_off(pilot_of(pilots), y.ravel(), taps)
    assert_close(h_hat, reference.array_of(expected, h_hat.shape), 1e-9)


@pytest.mark.parametrize("no", [1.0, 0.03])
@pytest.mark.parametrize(
    "pilots",
    [
        zs.SpreadPilot(PAPER_GRID, 5.0),
        zs.GuardedPilot(PAPER_GRID, (5, 7)),
        zs.PilotPattern(PAPER_GRID, gaussian(3, 18, 18), np.eye(18) == 0, 10.0),
    ],
    ids=["spread", "guarded", "random phases"],
)
def test_the_read_offs_err_var_is_its_error(pilots, no):
    h = zs.effective_channel(PAPER_GRID, zs.VehicularA(1e3)(200), (9, 9))
    x = zs.DDGridMapper(pilots)(qpsk(0, 200, pilots.num_data_symbols))
    h_hat, err_var = zs.PilotEstimator(pilots)(zs.DDChannel(PAPER_GRID)(x, h, no), no)
    errors = np.abs(h_hat - resize(h, pilots.window.half_widths)) ** 2
    assert abs(db(np.sum(err_var) / errors[err_var > 0].sum())) < 1


@every_layout
@pytest.mark.parametrize("taps", [(3, 3), (7, 5)])
def test_the_joint_equalizer_is_the_dense_one(pilots, taps):
    h, y = gaussian(3, *taps), gaussian(4, 9, 5)
    expected = reference.lmmse(
        matrix_of(GRID, h),
        y.ravel(),
        pilot_of(pilots).ravel(),
        pilots.data_mask.ravel(),
        0.1 * np.eye(45),
    )
    for ours, dense in zip(
        zs.JointEqualizer(pilots, **DOUBLE)(y, h, 0.0, 0.1), expected, strict=True
    ):
        assert_close(ours, dense, 1e-9)


def test_with_too_many_empty_carriers_the_joint_variance_is_an_upper_bound():
    grid = zs.DDGrid(24, 24)
    mask = np.indices(grid.shape).sum(0) % 2 == 0
    pilots, h = zs.PilotPattern(grid, ~mask, mask), gaussian(5, 3, 3) / 3
    symbols = qpsk(0, 20, 288)
    y = zs.DDChannel(grid)(zs.DDGridMapper(pilots)(symbols), h, 0.05)
    x_hat, no_eff = zs.JointEqualizer(pilots)(y, h, 0.0, 0.05)
    assert 0.4 < np.mean(np.abs(x_hat - symbols) ** 2 / no_eff) < 1


@given(st.sampled_from(list(LAYOUTS.values())), st.floats(-20, 10), seeds)
def test_one_tap_removes_a_pilot_that_lies_under_the_data(pilots, pdr_db, seed):
    symbols = qpsk(seed, pilots.num_data_symbols)
    y = 0.5j * zs.DDGridMapper(pilots)(symbols, pdr_db)
    assert_close(zs.OneTapEqualizer(pilots)(y, [[0.5j]], 0.0, 0.0, pdr_db=pdr_db)[0], symbols, 1e-5)


ONES = np.ones((9, 5))
MISTAKES = {
    "data_mask is false everywhere: make": lambda: zs.PilotPattern(GRID, ONES, 0 * ONES),
    "pilot has an energy of 0: give": lambda: zs.PilotPattern(GRID, 0 * ONES, ONES),
    "pilot has an energy of nan": lambda: zs.PilotPattern(GRID, np.nan * ONES, ONES),
    r"pilot is .* \(5, 9\): give .* \(9, 5\)": lambda: zs.PilotPattern(GRID, ONES.T, ONES),
    "other than 0 and 1": lambda: zs.PilotPattern(GRID, ONES, ONES / 2),
    r"guard=\(3, 7\) does not fit .* smaller": lambda: zs.GuardedPilot(GRID, (3, 7)),
    r"guard=\(9, 5\) does not fit": lambda: zs.GuardedPilot(GRID, (9, 5)),
    "guard=3 is not a pair": lambda: zs.GuardedPilot(GRID, 3),
    "wider than a period": lambda: zs.SpreadPilot(GRID, support=zs.DDSupport(0, 1, 3)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()
