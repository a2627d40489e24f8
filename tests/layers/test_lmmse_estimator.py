import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests import reference
from tests.channel.test_sionna_models import FAMILIES, dataset
from tests.helpers import THREE_PATHS, assert_close, compiled, db, error_db, gaussian, qpsk
from zak_sionna.channel.source import source_of
from zak_sionna.dd.filters import half_widths_of

NARROW = zs.DDGrid(18, 18, pulse=zs.RRCPulse(0.1, 0.05))
SMALL = zs.DDGrid(9, 7, pulse=zs.RRCPulse(0.5, 0.5))


def principal_filters(grid, profile, half_widths):
    """The eigenvectors of the covariance of h, from every delay with 24 shifts of a Jakes draw."""
    shifts = profile.max_doppler * np.cos(np.pi * (np.arange(24) + 0.5) / 24)
    gains, delays = np.sqrt(profile.mean_powers / 24), np.array(profile.delays)
    paths = zs.DDPaths(gains[:, None, None], delays[:, None, None], shifts[:, None])
    h = zs.effective_channel(grid, paths, half_widths, precision="double").numpy()
    _, roots, rows = np.linalg.svd(h.reshape(-1, h[0, 0].size), full_matrices=False)
    return (roots[:, None] * rows)[roots > 3e-4].reshape(-1, *h.shape[-2:])


def errors_of(estimator, channel, no, frames=128, known=False):
    """The measured and the reported error energy, over the channel's own."""
    pilots = estimator.pilots
    symbols, grid = qpsk(0, frames, pilots.num_data_symbols), pilots.grid
    soft = {"data_mean": symbols, "data_var": 0.0} if known else {}
    source = source_of(channel, grid)
    config.seed = 1
    drawn = source.draw(frames, tf.constant(source.model.max_doppler, tf.float32))
    h = drawn.filters(source.half_widths, np.zeros(1))[:, 0]
    y = zs.DDChannel(grid)(zs.DDGridMapper(pilots)(symbols), h, no)
    h_hat, err_var = estimator(y, no, **soft)
    return db(np.array([np.sum(np.abs(h_hat - h) ** 2), np.sum(err_var)]) / frames)


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize(
    "pilots",
    [
        zs.GuardedPilot(SMALL, (3, 3)),
        zs.SpreadPilot(SMALL),
        zs.EmbeddedPilot(SMALL, 4),
        zs.PilotPattern(SMALL, gaussian(0, 9, 7), np.eye(9, 7) == 0),
    ],
    ids=lambda pilots: type(pilots).__name__,
)
def test_it_is_the_dense_estimator(pilots, soft):
    channel, count = zs.VehicularA(2e3), pilots.num_data_symbols
    symbols = qpsk(1, count)
    mean, variance = (0.8 * symbols, np.linspace(0, 0.7, count)) if soft else (0 * symbols, 1.0)
    h = zs.effective_channel(SMALL, channel(1), (6, 6))[0]
    y = zs.DDChannel(SMALL)(zs.DDGridMapper(pilots)(symbols), h, 0.05).numpy()
    options = {"data_mean": mean, "data_var": variance} if soft else {}
    h_hat, err_var = zs.LMMSEEstimator(pilots, channel)(y, 0.05, **options)

    frame = np.zeros(SMALL.shape)
    frame[pilots.data_mask] = variance
    filters = principal_filters(SMALL, channel, half_widths_of(h_hat))
    x = zs.DDGridMapper(pilots)(mean).numpy()
    frame *= reference.gain_over_prior(filters, y, x, frame, 0.05)
    dense, dense_var = reference.bayesian_estimate(filters, y, x, frame, 0.05 * np.eye(63))
    assert error_db(h_hat, dense) < -35
    assert_close(err_var, dense_var, 0.02)
    best = reference.bayesian_estimate(filters, y, x, frame, 0.05 * np.eye(63), correlated=True)[1]
    assert db(dense_var.sum() / best.sum()) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("max_doppler", "pilots", "first_db"),
    [
        (1e3, zs.SpreadPilot(NARROW, -4.0), -13.3),
        (10e3, zs.GuardedPilot(NARROW, (3, 18), -4.0), -16),
    ],
)
def test_err_var_is_within_1_db_of_the_error_at_any_snr(max_doppler, pilots, first_db):
    channel = zs.VehicularA(max_doppler)
    estimator = zs.LMMSEEstimator(pilots, channel)
    for no, known in (0.0, False), (1e-5, True), (0.04, False):
        measured, reported = errors_of(estimator, channel, no, 128, known)
        assert abs(measured - reported) < 1
    assert measured < first_db


CHANNELS = {
    "TDL": FAMILIES["TDL"],
    "RayleighBlockFading": FAMILIES["RayleighBlockFading"],
    "CIRDataset": lambda: dataset(np.linspace(0, 2e-6, 256), 256),
    "by name": lambda: zs.TR38901Channel("tdl-c", 300e-9, 2e3),
    "weak paths": lambda: THREE_PATHS._replace(gain=1e-3 * np.array(THREE_PATHS.gain)),
}


@pytest.mark.parametrize("name", CHANNELS)
def test_it_knows_the_statistics_of_every_kind_of_channel(name):
    channel, no = CHANNELS[name](), 1e-7 if name == "weak paths" else 0.1
    estimator = zs.LMMSEEstimator(zs.SpreadPilot(zs.DDGrid(16, 8), 0.0), channel)
    measured, reported = errors_of(estimator, estimator.channel, no, 256)
    assert abs(measured - reported) < 1
    assert measured < db(no)


@pytest.mark.parametrize("pulse", [zs.GaussianPulse(), zs.SincPulse()])
def test_other_pulses(pulse):
    channel, pilots = zs.VehicularA(2e3), zs.GuardedPilot(zs.DDGrid(12, 8, pulse=pulse), (3, 3))
    estimator = zs.LMMSEEstimator(pilots, channel)
    measured, reported = errors_of(estimator, channel, 0.05, 128)
    assert abs(measured - reported) < 1


@pytest.mark.slow
def test_too_slow_a_prior_costs_more_than_too_fast_a_one():
    pilots, truth = zs.GuardedPilot(NARROW, (3, 9)), zs.VehicularA(4e3)
    right, twice, half = (
        errors_of(zs.LMMSEEstimator(pilots, zs.VehicularA(shift)), truth, 0.04, known=True)[0]
        for shift in (4e3, 8e3, 2e3)
    )
    assert right < twice < right + 3 < half


@pytest.mark.slow
def test_a_shift_given_at_run_time_is_the_estimator_built_for_it():
    pilots, y = zs.GuardedPilot(SMALL), gaussian(0, 2, 9, 7)
    estimator = zs.LMMSEEstimator(pilots, zs.VehicularA(1e3))
    run = compiled(lambda y, shift: estimator(y, 0.1, max_doppler=shift))
    for shift in 0.0, 9e3:
        expected = zs.LMMSEEstimator(pilots, zs.VehicularA(shift))(y, 0.1)
        for ours, theirs in zip(run(y, tf.constant(shift)), expected, strict=True):
            assert error_db(ours, theirs) < -35
    assert run.experimental_get_tracing_count() == 1
    assert np.isnan(run(y, tf.constant(2e4))[0]).all()


def test_the_gradient_reaches_the_soft_data():
    pilots, y = zs.SpreadPilot(SMALL), gaussian(0, 9, 7)
    estimator = zs.LMMSEEstimator(pilots, zs.VehicularA(1e3), precision="double")

    def loss(scale):
        soft = {"data_mean": tf.complex(scale, scale) * qpsk(1, 63), "data_var": scale}
        h_hat, err_var = estimator(y, 0.1, pdr_db=scale, **soft)
        return tf.reduce_sum(tf.math.real(h_hat) + err_var)

    at = tf.constant(0.5, tf.float64)
    with tf.GradientTape() as tape:
        tape.watch(at)
        value = loss(at)
    expected = float(loss(at + 1e-6) - loss(at - 1e-6)) / 2e-6
    assert float(tape.gradient(value, at)) == pytest.approx(expected, rel=1e-5)


def test_mistakes():
    estimator, y = zs.LMMSEEstimator(zs.SpreadPilot(SMALL), zs.VehicularA(1e3)), np.ones((9, 7))
    with pytest.raises(ValueError, match="data_mean and data_var go together"):
        estimator(y, 0.1, data_mean=np.ones(63))
    with pytest.raises(ValueError, match=r"data_mean has shape \(9, 7\)"):
        estimator(y, 0.1, data_mean=y, data_var=0.0)
    with pytest.raises(ValueError, match=r"max_doppler=20000 Hz .* to 15000"):
        estimator(y, 0.1, max_doppler=2e4)
