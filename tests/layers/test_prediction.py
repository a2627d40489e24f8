import numpy as np
import pytest
import tensorflow as tf

import zak_sionna as zs
from tests import reference
from tests.helpers import PAPER_GRID, THREE_PATHS, db, error_db, gaussian, matrix_of

SUPPORT = zs.DDSupport(-2, 4, 2)


def filter_at(grid, paths, time):
    gain = np.array(paths.gain) * reference.cis(np.array(paths.doppler) * time)
    return zs.effective_channel(grid, paths._replace(gain=gain), (9, 12)).numpy()


def within_period(h, n):
    taps = reference.within(reference.taps_of(h), (-2, 4, n // 2))
    return reference.array_of(
        {key: tap for key, tap in taps.items() if key[1] < n / 2}, (9, n // 2 * 2 + 1)
    )


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "speed"), [((18, 18), 1), ((13, 15), 5)])
def test_prediction_from_frames_made_with_the_dense_matrix(shape, speed):
    grid = zs.DDGrid(*shape)
    paths = THREE_PATHS._replace(doppler=speed * np.array(THREE_PATHS.doppler))
    times, pilot = -1.2 * grid.duration * np.arange(4, 0, -1), np.zeros(shape)
    pilot[shape[0] // 2, shape[1] // 2] = np.sqrt(grid.num_carriers)
    y = [(matrix_of(grid, filter_at(grid, paths, t)) @ pilot.ravel()).reshape(shape) for t in times]
    predicted = zs.ChannelPredictor(grid, SUPPORT, times)(np.array(y), 1e-4)
    assert error_db(predicted, within_period(filter_at(grid, paths, 0), shape[1])) < -30


def test_stale_knowledge_is_the_last_uplink_frames_channel():
    csit = zs.UplinkCSIT(PAPER_GRID, SUPPORT, predict=False, lead_time=2e-3)
    assert csit.frame_times == (-2e-3,)
    h = filter_at(PAPER_GRID, THREE_PATHS, -2e-3)
    assert error_db(csit(h[None], 0.0), within_period(h, 18)) < -40


def test_uplink_energy_sets_the_estimates_noise():
    csit = zs.UplinkCSIT(PAPER_GRID, SUPPORT, predict=False, energy_db=-10.0)
    noise = csit(tf.zeros([100, 1, 3, 3]), 0.5)
    assert np.sum(np.abs(noise) ** 2) / 100 == pytest.approx(7 * 18 * 0.5 / 32.4, rel=0.05)


def test_noisy_knowledge_has_its_nmse():
    h = reference.array_of(
        reference.within(reference.taps_of(gaussian(0, 9, 5)), (-2, 4, 2)), (9, 5)
    )
    known = zs.NoisyCSIT(SUPPORT, -10.0)(np.tile(h, (400, 1, 1, 1)))
    assert db(np.sum(np.abs(known - h) ** 2) / 400 / np.sum(np.abs(h) ** 2)) == pytest.approx(
        -10, abs=0.1
    )
