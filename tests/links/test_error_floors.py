"""The default settings have no error floor that the link has not warned of."""

import warnings

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests import reference
from tests.helpers import PAPER_GRID, assert_close, compiled, db, gaussian
from zak_sionna.arguments.checks import ErrorFloorWarning
from zak_sionna.links.catalog import LINKS

VEH_A = zs.VehicularA(1e3)
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The channel's mean gain")


def measure(link, snrs_db, frames, graph=False):
    """For each SNR, on the same draws: the SER, the BLER, and the MSE over ``no_eff`` in dB."""

    def run(no):
        sent = link.send(frames, no)
        errors = link.coded_modulation.squared_errors(sent.symbols, sent.x_hat)
        lost = tf.reduce_any(link.decode(sent.llr) != sent.bits, -1)
        return link.symbol_errors(sent) / link.num_data_symbols, lost, errors / sent.no_eff

    run, rows = compiled(run, xla=False) if graph else run, []
    for snr_db in snrs_db:
        config.seed = 1
        rows.append([np.mean(part) for part in run(link.total_snr_db_to_no(snr_db))])
    ser, bler, ratio = np.transpose(rows)
    return ser, bler, db(ratio)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bits"), [(x, {"precoded": 4, "conventional": 6}.get(x, 8)) for x in LINKS]
)
def test_the_densest_qam_has_no_floor_and_a_calibrated_no_eff(name, bits):
    """The paper's two links have the documented floors above that."""
    link = LINKS[name].build(PAPER_GRID, VEH_A, num_bits_per_symbol=bits)
    _, bler, excess_db = measure(link, [50], 64)
    assert bler <= 1 / 64
    assert -2 < excess_db < 1


@pytest.mark.slow
def test_with_several_antennas_theorem_1_does_not_worsen_with_the_snr():
    with warnings.catch_warnings(action="ignore", category=ErrorFloorWarning):
        link = zs.PrecodedLink(num_tx_ant=4, num_users=2, num_bits_per_symbol=4, coderate=None)
    ser = measure(link, [30, 50], 8, graph=True)[0]  # its solver takes many steps
    assert ser[1] <= ser[0] < 0.04


@pytest.mark.parametrize("antennas", [1, 3])
def test_taps_outside_the_support_count_as_noise_only_with_several_antennas(antennas):
    grid, h = zs.DDGrid(7, 5), gaussian(1, 1, antennas, 7, 5) / 4
    precoder = zs.DDPrecoder(grid, zs.DDSupport(-1, 2, 1), num_tx_ant=antennas, precision="double")
    outside = np.sum(np.abs(h) ** 2) - np.sum(np.abs(h[..., 2:6, 1:4]) ** 2)
    no = 0.05 + (antennas > 1) * outside / antennas
    a, dense = precoder.filter(h, 0.05), reference.least_leakage(h, (-1, 2, 1), 7, 5, no)
    assert_close(a, [[reference.array_of(t, a.shape[-2:]) for t in row] for row in dense], 1e-8)


@pytest.mark.parametrize(
    ("name", "gain"), [("precoded", 0), ("precoded-rzf", 1e-12), ("ofdm", 0), ("ofdm", 1e-3)]
)
def test_a_blocked_user_leaves_its_power_to_the_other(name, gain):
    paths = zs.DDPaths(np.array([[1, 1], [gain, gain]])[..., None], 0.0, 0.0)
    link = LINKS[name].build(zs.DDGrid(12, 8), paths, num_tx_ant=2, num_users=2, coderate=None)
    sent = link.send(16, 1e-3)
    assert -db(np.mean(np.abs(sent.x_hat - sent.symbols)[:, 0] ** 2)) == pytest.approx(36, abs=0.7)


@pytest.mark.slow
def test_the_iterative_links_pilots_suit_256_qam():
    link = zs.IterativeLink(num_bits_per_symbol=8, coderate=0.75)
    assert link.pilots.guard == (7, 9)
    assert measure(link, [40], 24)[1] == 0
    assert zs.IterativeLink(num_bits_per_symbol=4, coderate=0.75).pilots.guard == (3, 5)


@pytest.mark.slow
def test_uncoded_256_qam_is_equalized_without_error_on_a_nearly_singular_channel():
    gains = [
        0.831 - 0.527j,
        -0.81 + 0.054j,
        0.282 - 0.017j,
        -0.025 + 0.329j,
        0.118 + 0.097j,
        -0.066j,
    ]
    paths = zs.DDPaths(gains, VEH_A.delays, [619.0, -424.0, 289.0, 351.0, 149.0, -679.0])
    options = {"num_bits_per_symbol": 8, "coderate": None, "perfect_csi": True, "num_iter": 1}
    link = zs.IterativeLink(
        channel=paths, pilots=zs.GuardedPilot(PAPER_GRID), precision="double", **options
    )
    assert np.sum(link.symbol_errors(link.send(16, link.total_snr_db_to_no(70.0)))) == 0


@pytest.mark.parametrize("make", [zs.ConventionalLink, zs.IterativeLink])
def test_a_channel_that_does_not_crystallize_is_warned_of(make):
    for shift in 13e3, -14e3:
        with pytest.warns(UserWarning, match=r"not crystallize.* (19|21) Doppler bins.* has 18"):
            make(channel=zs.DDPaths([1.0], 0.0, shift), coderate=None)
    late = zs.DDPaths([1.0], 14 / PAPER_GRID.bandwidth, 0.0)
    with pytest.warns(UserWarning) as caught:  # noqa: PT030 (the strip may be warned of too)
        zs.IterativeLink(channel=late, coderate=None)
    assert "19 delay bins" in str(caught[0].message)
    link = make(channel=zs.VehicularA(11.5e3), coderate=None)
    link.max_doppler = 11.6e3
    with pytest.warns(UserWarning, match="does not crystallize"):
        link.max_doppler = 11.7e3


@pytest.mark.slow
def test_an_mcs_above_the_ceiling_of_theorem_1_names_rzf():
    with pytest.warns(UserWarning, match=r"stops at about 1[123] dB.* precoder=RZFPrecoder"):
        link = zs.PrecodedLink(num_bits_per_symbol=6)
    assert measure(link, [50], 32)[1] > 0.1
    zs.PrecodedLink(num_bits_per_symbol=6, precoder=zs.RZFPrecoder(PAPER_GRID))
    zs.PrecodedLink(channel=zs.DDPaths([1.0], 0.0, 0.0), num_bits_per_symbol=8)
    link = zs.PrecodedLink(num_bits_per_symbol=4)
    with pytest.warns(UserWarning, match="up to 6000 Hz, the SINR of Theorem 1 stops"):
        link.max_doppler = 6e3


@pytest.mark.slow
def test_ofdm_warns_of_pilots_that_alias_and_knows_its_error_between_them():
    with pytest.warns(UserWarning, match=r"7.19e-05 s apart.* need one every 5e-05 s"):
        link = zs.OFDMLink(PAPER_GRID, zs.VehicularA(10e3), pilot_spacing=(2, 6), num_iter=4)
    assert abs(measure(link, [20], 96)[2]) < 1
    with pytest.warns(UserWarning, match="Hz apart, and delays up to"):
        zs.OFDMLink(pilot_spacing=(2, 17), coderate=None)
    zs.OFDMLink(
        PAPER_GRID, zs.VehicularA(10e3), pilot_spacing=(2, 6), perfect_csi=True, coderate=None
    )
