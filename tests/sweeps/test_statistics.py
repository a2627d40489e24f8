import numpy as np
import pytest
from scipy import stats

from zak_sionna.studies.claims import verdict
from zak_sionna.sweeps.statistics import ErrorCount, Estimate, mean_interval


def rate_of(per_frame, size):
    count = ErrorCount(size)
    count.add(np.asarray(per_frame))
    return count.rate()


@pytest.mark.parametrize("errors", [1, 17, 100])
def test_block_errors_get_the_clopper_pearson_interval(errors):
    rate = rate_of(np.arange(100) < errors, 1)
    assert rate[1:3] == pytest.approx(stats.binomtest(errors, 100).proportion_ci())


def test_no_errors_is_an_upper_bound_over_frames():
    assert rate_of(np.zeros(1000), 323) == pytest.approx((0, 0, 2.99e-3, True), rel=1e-3)


def test_intervals_cover_the_rate_when_fades_bring_errors_in_bursts():
    rng = np.random.default_rng(0)
    truth = 0.5 * (1 - np.sqrt(30 / 31))  # BPSK in Rayleigh fading
    fades = rng.exponential(30, (400, 1000))
    rates = [rate_of(row, 323) for row in rng.binomial(323, stats.norm.sf(np.sqrt(2 * fades)))]
    assert 0.92 < np.mean([rate.low < truth < rate.high for rate in rates]) < 0.99


def test_a_means_interval_is_students():
    values = np.random.default_rng(0).normal(size=9)
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert mean_interval(values)[1:3] == pytest.approx(expected)


def test_verdicts_follow_the_interval():
    measured = Estimate(2.0, 1.9, 2.1, False)
    verdicts = [verdict(measured, low=low) for low in (1.8, 2.0, 2.2)]
    assert verdicts == ["agrees", "inconclusive", "differs"]
