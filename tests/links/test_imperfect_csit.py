"""A precoder allows for the error of its CSIT, so more SNR does no harm."""

import numpy as np
import pytest

import zak_sionna as zs
from tests.helpers import PAPER_GRID, db
from tests.links.test_error_floors import measure
from zak_sionna.dd.filters import resize
from zak_sionna.links.catalog import LINKS

SUPPORT = zs.DDSupport(-2, 4, 2)
NOISY = {"num_bits_per_symbol": 4, "csit": zs.NoisyCSIT(SUPPORT, -15.0)}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("precoded-rzf", NOISY),
        ("ofdm", NOISY | {"num_tx_ant": 2, "num_users": 2}),
        ("precoded-rzf", {"num_bits_per_symbol": 4, "rx_impairments": [zs.FrequencyOffset(100.0)]}),
        ("zak-ofdm-rzf", {"num_bits_per_symbol": 4, "tx_impairments": [zs.RappAmplifier(6.0)]}),
    ],
)
def test_errors_do_not_rise_with_the_snr(name, options):
    link = LINKS[name].build(PAPER_GRID, zs.VehicularA(1e3), coderate=None, **options)
    ser = measure(link, [25, 60], 32)[0]
    assert ser[1] <= 1.05 * ser[0]


def test_prediction_is_finite_at_any_snr():
    link = LINKS["precoded-rzf"].build(PAPER_GRID, zs.VehicularA(1e3), csit="predicted")
    sent = link.send(64, link.total_snr_db_to_no(np.repeat([-30, 60, 100, 200], 16)))
    assert np.isfinite(sent.llr).all()
    assert np.sum(link.symbol_errors(sent)[16:]) < 1e-3 * 48 * 323


@pytest.mark.parametrize(
    ("csit", "no"),
    [(zs.NoisyCSIT(SUPPORT, -15.0), 3e-2), (zs.UplinkCSIT(PAPER_GRID, SUPPORT), 1e-5)],
)
def test_the_error_that_is_stated_is_near_the_true_one(csit, no):
    drawn, size = zs.PrecodedLink().draw_channel(64), (11, 18)
    true = drawn.filters(size, np.zeros(1))[:, 0]
    known, err_var = csit(drawn.filters(size, np.array(csit.frame_times)), no, return_err_var=True)
    errors = np.sum(np.abs(resize(known, size) - true) ** 2, (1, 2))
    assert abs(np.median(db(errors / err_var))) < 3
