"""A precoder allows for the error of its CSIT, so more SNR does no harm."""

import numpy as np
import pytest

import zak_sionna as zs
from tests.helpers import PAPER_GRID, db
from tests.links.test_error_floors import measure
from zak_sionna.dd.filters import resize
from zak_sionna.studies.catalog import LINKS

SUPPORT = zs.DDSupport(-2, 4, 2)
NOISY = {"num_bits_per_symbol": 4, "csit": zs.NoisyCSIT(SUPPORT, -15.0)}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shift", "options"),
    [
        ("precoded", 1e3, NOISY),
        ("precoded-rzf", 1e3, NOISY),
        ("precoded-thp", 1e3, NOISY),
        ("precoded-rzf", 1e3, NOISY | {"num_tx_ant": 2, "num_users": 2}),
        ("ofdm", 1e3, NOISY | {"num_tx_ant": 2, "num_users": 2}),
        ("precoded-rzf", 100.0, {"num_bits_per_symbol": 4, "csit": "stale"}),
        ("precoded-rzf", 1e3, {"num_bits_per_symbol": 6, "csit": "predicted"}),
        (
            "precoded-rzf",
            1e3,
            {"num_bits_per_symbol": 4, "rx_impairments": [zs.FrequencyOffset(100.0)]},
        ),
        (
            "precoded-rzf",
            1e3,
            {"num_bits_per_symbol": 4, "tx_impairments": [zs.RappAmplifier(6.0)]},
        ),
        (
            "zak-ofdm-rzf",
            1e3,
            {"num_bits_per_symbol": 4, "tx_impairments": [zs.RappAmplifier(6.0)]},
        ),
    ],
)
def test_errors_do_not_rise_with_the_snr(name, shift, options):
    link = LINKS[name].build(PAPER_GRID, zs.VehicularA(shift), **options)
    ser, bler, _ = measure(link, [20, 30, 60], 32, graph=True)
    assert ser[2] <= 1.05 * ser[1] <= 1.05 * ser[0]
    assert bler[2] <= bler[0]


@pytest.mark.slow
def test_prediction_is_finite_at_any_snr():
    link = LINKS["precoded-rzf"].build(PAPER_GRID, zs.VehicularA(1e3), csit="predicted")
    ser, bler, excess_db = measure(link, [-30, 60, 100, 200], 128, graph=True)
    assert np.isfinite(excess_db).all()
    assert (bler[1:] == 0).all()
    assert ser[1:].max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("no", [3e-2, 1e-5])
@pytest.mark.parametrize(
    "csit", [zs.NoisyCSIT(SUPPORT, -15.0), zs.UplinkCSIT(PAPER_GRID, SUPPORT)], ids=type
)
def test_the_error_that_is_stated_is_near_the_true_one(csit, no):
    drawn, size = zs.PrecodedLink().draw_channel(64), (11, 18)
    true = drawn.filters(size, np.zeros(1))[:, 0]
    known, err_var = csit(drawn.filters(size, np.array(csit.frame_times)), no, return_err_var=True)
    errors = np.sum(np.abs(resize(known, size) - true) ** 2, (1, 2))
    assert abs(np.median(db(errors / err_var))) < 3
