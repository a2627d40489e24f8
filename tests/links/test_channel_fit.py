"""A link's guards and supports suit its channel, or it says that they do not."""

import numpy as np
import pytest
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import PAPER_GRID, db

WIDE = zs.DDGrid(64, 30, 15e3)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def echoes(grid, bins, gains):
    gains = np.array(gains) / np.linalg.norm(gains)
    return zs.DDPaths(gains, np.array(bins) / grid.bandwidth, np.zeros(len(bins)))


def error_db(link, no):
    config.seed = 1
    sent = link.send(4, no)
    return db(np.mean(np.abs(sent.x_hat - sent.symbols) ** 2))


@pytest.mark.parametrize(
    ("grid", "bins", "width"),
    [(WIDE, [0, 5, 8], 22), (PAPER_GRID, [0, 1, 2], 10), (PAPER_GRID, [0, 3, 8], 17)],
)
def test_the_default_strip_keeps_the_datas_echoes_from_the_pilot(grid, bins, width):
    link = zs.ConventionalLink(grid, echoes(grid, bins, [1, 0.7, 0.5]), coderate=None)
    assert link.guard_width == width
    assert error_db(link, 1e-6) < -45
    loaded = zs.ConventionalLink.from_config(link.get_config())
    assert np.array_equal(loaded.pilots.data_mask, link.pilots.data_mask)


def test_a_width_that_is_given_is_spent_where_the_echoes_are():
    link = zs.ConventionalLink(WIDE, echoes(WIDE, [0, 8], [1, 0.5]), coderate=None, guard_width=23)
    assert error_db(link, 1e-6) < -45


def test_the_papers_strip_and_its_stored_form_stay():
    link = zs.ConventionalLink()
    assert (link.guard_width, link.guard_start) == (9, None)
    assert "guard_start" not in link.get_config()


def test_a_strip_that_the_grid_cannot_hold_is_reported():
    with pytest.warns(UserWarning, match="strip of 21 rows, and the grid has 18"):
        zs.ConventionalLink(PAPER_GRID, echoes(PAPER_GRID, [0, 10], [1, 1]), coderate=None)
    with pytest.raises(ValueError, match=r"guard_start=-1 is not valid.* from -4 to -2"):
        zs.EmbeddedPilot(PAPER_GRID, 9, guard_start=-1)


@pytest.mark.parametrize(("bins", "shift"), [(0, 8e3), (0, -8e3), (10, 0)])
def test_a_channel_beyond_theorem_1_names_the_precoder_that_copes(bins, shift):
    path = zs.DDPaths([1.0], [bins / PAPER_GRID.bandwidth], [shift])
    with pytest.warns(UserWarning, match=r"matched filter.* precoder=RZFPrecoder"):
        link = zs.PrecodedLink(channel=path, coderate=None)
    assert error_db(link, 1e-3) > -6
    link = zs.PrecodedLink(channel=path, coderate=None, precoder=zs.RZFPrecoder(PAPER_GRID))
    assert error_db(link, 1e-3) < -25


def test_the_precoders_reach_is_checked_for_a_changed_shift_and_a_given_precoder():
    link = zs.PrecodedLink(coderate=None)
    link.max_doppler = 6e3
    with pytest.warns(UserWarning, match="up to 7000 Hz"):
        link.max_doppler = 7e3
    with pytest.warns(UserWarning, match="RZFPrecoder"):
        zs.PrecodedLink(precoder=zs.LearnedPrecoder(PAPER_GRID, zs.DDSupport(-2, 4, 8)))


@pytest.mark.parametrize("make", [zs.PrecodedLink, zs.ConventionalLink, zs.OFDMLink])
def test_a_delay_is_judged_against_the_grid(make):
    sea, delays = zs.DDGrid(64, 8, doppler_period=8.0), [0, 7.8e-3, 15e-3]
    profile = zs.PowerDelayProfile(delays, [0, -9, -15], max_doppler=0.01)
    for channel in profile, profile(2)._replace(gain=[0.9, 0.3j, 0.2]):
        assert np.mean(np.not_equal(*make(sea, channel, coderate=None)(4, 35.0))) < 0.01
        with pytest.raises(ValueError, match=r"delay=0.015 s exceeds the frame .*not µs"):
            make(PAPER_GRID, channel)


def test_etu_has_no_floor_from_the_data():
    def median_error_db(**options):
        link = zs.ConventionalLink(WIDE, zs.ETU(300.0), coderate=None, **options)
        config.seed = 1
        sent = link.send(12, 1e-6)
        return np.median(db(np.mean(np.abs(sent.x_hat - sent.symbols) ** 2, -1)))

    generous = median_error_db(guard_width=24)
    assert median_error_db() < generous + 2 < median_error_db(guard_width=12, guard_start=-3)


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        (
            zs.DDPaths([0.6, 0.8], 0.0, [47.8e3, 48.2e3]),
            "Doppler shift of 48000 Hz.* spread of 400",
        ),
        (
            zs.PowerDelayProfile([0, 0], [0, 0], None, dopplers=[-47.8e3, -48.2e3]),
            "common Doppler shift of 48000 Hz",
        ),
        (zs.PowerDelayProfile([40e-6, 41e-6], [0, 0], 0.0), "delay of 4e-05 s.* spread of 1e-06"),
        (zs.DDPaths([0.6, 0.8], 0.0, [-16e3, 17e3]), "Doppler spread of 33000 Hz"),
    ],
)
def test_a_common_shift_or_delay_is_told_from_a_spread(channel, message):
    with pytest.warns(UserWarning, match=message):
        zs.IterativeLink(channel=channel, coderate=None)


@pytest.mark.parametrize("shape", [(1, 2, 1, 1), (3, 1, 2, 1), (2, 1, 1)])
def test_paths_with_antennas_on_a_link_without_are_warned_of(shape):
    with pytest.warns(UserWarning, match=rf"num_rx_ant={shape[-3]} and num_tx_ant={shape[-2]}"):
        zs.OFDMLink(channel=zs.DDPaths(np.ones(shape), 0.0, 0.0), coderate=None)
    zs.OFDMLink(channel=zs.DDPaths(np.ones((3, 1, 1, 1)), 0.0, 0.0), coderate=None)
