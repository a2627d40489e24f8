import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import compiled, error_db, gaussian
from zak_sionna.dd.prediction import DopplerFit, Window
from zak_sionna.sweeps.sequences.tdd import uplink_of

GRID = zs.DDGrid(12, 10)
DELAYS, SHIFTS, USERS = [0.0, 2.1e-6], [2300.0, -900.0], {"num_tx_ant": 3, "num_users": 2}
ONE = zs.DDPaths([0.8, 0.6j], DELAYS, SHIFTS)
TWO = zs.DDPaths(gaussian(1, 1, 2, 3, 2) / 2**0.5, DELAYS, SHIFTS)
LINKS = {
    "thp": lambda: zs.PrecodedLink(GRID, ONE, precoder=zs.THPrecoder(GRID)),
    "two users, ofdm": lambda: zs.OFDMLink(GRID, TWO, **USERS),
}


def trace_of(link, csit, **options):
    config.seed = 1
    return zs.FrameSequence(link, 2, csit=csit, num_startup_frames=2, **options).run(8, 20.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", LINKS)
def test_three_uplink_data_frames_give_nearly_perfect_csit(name):
    link = LINKS[name]()
    perfect, predicted = trace_of(link, "perfect"), trace_of(link, "tdd")
    assert predicted["acknowledged"].all()
    assert predicted["uplink_acknowledged"].all()
    assert abs(predicted["sinr_db"].mean() - perfect["sinr_db"].mean()) < 1.5
    shares = predicted["spectral_efficiency"] / perfect["spectral_efficiency"]
    assert np.allclose(shares, 0.5)
    if name == "two users, ofdm":
        mismatched = trace_of(link, "tdd", reciprocity_error=0.7)
        assert mismatched["sinr_db"].mean() < predicted["sinr_db"].mean() - 3


def test_a_frame_that_is_not_trusted_does_not_spoil_the_fit():
    window, times = Window.of(GRID), np.array([-7.0, -5, -3, -1])
    tones = np.exp(2j * np.pi * 1.3 * (times[:, None] + window.instants)) @ window.mixing.T
    tones[2] = gaussian(0, 10)
    samples, noise = tones[None, ..., None].astype("complex64"), np.float32([1e-4])
    trust = np.float32([[1, 1, 1e-4, 1]])
    shifts, weights = DopplerFit(window, times, 2, 5, trust=trust)(tf.constant(samples), noise)
    assert float(shifts[0, 0]) == pytest.approx(1.3, abs=1e-3)
    assert np.allclose(weights[0, :, 0], [1, 0], atol=0.01)


def test_the_uplink_of_ofdm_has_its_filter_and_its_interleaver():
    link = zs.OFDMLink(GRID, ONE, stopband_attenuation_db=12.0, interleave=True)
    uplink = uplink_of(link).link
    assert (uplink.stopband_attenuation_db, uplink.interleave) == (12, True)


@pytest.mark.parametrize("max_doppler", [0.6, 3.0])
def test_the_fit_is_not_caught_by_the_aliases_of_the_frame_rate(max_doppler):
    """Six paths in four rows, as on Veh-A. The frames lie 2.4 durations apart."""
    window, times = Window.of(zs.DDGrid(18, 18)), -2.4 * (np.arange(8)[::-1] + 0.5)
    angles = np.random.default_rng(0).uniform(0, np.pi, (128, 1, 1, 6))
    model = zs.VehicularA(0.0)
    rows = np.sinc(np.arange(-1, 3) - 540e3 * np.array(model.delays)[:, None])
    rows = rows * (gaussian(1, 128, 1, 6) * model.mean_powers**0.5)[..., None]

    def samples(times):
        instants = (times[:, None] + window.instants)[..., None]
        return window.mixing @ np.exp(2j * np.pi * instants * max_doppler * np.cos(angles)) @ rows

    seen = (samples(times) + 0.007 * gaussian(2, 128, 8, 18, 4)).astype("complex64")
    fit = DopplerFit(window, times, 8, 9, max_doppler)
    shifts, weights = compiled(fit.__call__, xla=False)(seen, tf.fill([128], 1e-4))
    predicted = fit.atoms(shifts, tf.ones_like(shifts), np.zeros(1))[0] @ weights
    errors_db = [*map(error_db, predicted, samples(np.zeros(1))[:, 0])]
    assert np.sum(np.greater(errors_db, -12)) <= 2
