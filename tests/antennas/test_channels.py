"""Channels between arrays."""

import numpy as np
import pytest
from sionna.phy import channel as sionna_channel
from sionna.phy import config
from sionna.phy.channel import CIRDataset, RayleighBlockFading, exp_corr_mat
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray, UMi

import zak_sionna as zs
from tests.helpers import assert_close, db, error_db, gaussian

CARRIER, GRID = 3.5e9, zs.DDGrid(16, 6)


def array(count):
    return AntennaArray(1, count, "single", "V", "omni", CARRIER)


def cdl(station, user, direction):
    return CDL("B", 300e-9, CARRIER, array(user), array(station), direction, min_speed=30.0)


def cell(kind, direction, users=2, antennas=4, drops=8):
    """With path loss and shadowing."""
    model = kind(CARRIER, "low", array(1), array(antennas), direction)
    scenario = kind.__name__.lower()
    model.set_topology(*sionna_channel.gen_single_sector_topology(drops, users, scenario), False)
    return zs.SionnaChannel(model, normalize=True)


def dataset(receivers, rx_ant, tx_ant):
    def entries():
        for seed in range(64):
            a = gaussian(seed, receivers, rx_ant, 1, tx_ant, 2, 1) / 2**0.5
            yield a.astype("complex64"), np.tile(np.float32([0, 1e-6]), (receivers, 1, 1))

    return CIRDataset(entries, 8, receivers, rx_ant, 1, tx_ant, 2, 1)


def gains_of(link, frames):
    gains, delays = link.draw_channel(frames).impulse_response(np.array([0, 1e-5]))
    return gains.numpy(), delays.numpy()


def test_our_waveform_through_sionnas_time_channel_is_the_dd_relation():
    grid, x = zs.DDGrid(12, 8), gaussian(0, 1, 3, 12, 8)
    modulator, (l_min, l_max) = zs.ZakModulator(grid, 4), (-80, 86)
    rate, size = modulator.sampling_frequency, modulator.num_samples
    a, tau = cdl(3, 2, "downlink")(1, size + l_max - l_min, rate)
    taps = sionna_channel.cir_to_time_channel(rate, a, tau, l_min, l_max)
    r = sionna_channel.ApplyTimeChannel(size, l_max - l_min + 1)(modulator(x)[:, None], taps)
    h = zs.cir_to_dd_channel(
        grid, a, tau, rate, start_time=modulator.sample_times[0] + l_min / rate
    )
    y = zs.ZakDemodulator(grid, 4)(r[:, 0, :, -l_min : size - l_min])
    assert error_db(y, zs.DDChannel(grid, num_rx_ant=2, num_tx_ant=3)(x, h)) < -40


def test_each_pair_of_an_impulse_response_keeps_its_place_and_its_users_delays():
    a, tau = gaussian(0, 2, 2, 2, 3, 1, 4, 1), np.abs(gaussian(1, 2, 2, 3, 4)) * 1e-6
    h = zs.cir_to_dd_channel(GRID, a, tau, 1.0)
    assert h.shape[:3] == (2, 4, 3)
    paths = zs.DDPaths(a[:, 1, 0, 2, 0, :, 0], tau[:, 1, 2], 0.0)
    assert_close(h[:, 2, 2], zs.effective_channel(GRID, paths), 1e-4)


def test_a_profile_fades_on_each_pair_and_shares_its_shifts_within_a_user():
    profile = zs.PowerDelayProfile([0, 1e-6], [0, -3], 2e3, line_of_sight=[True, False])
    down = zs.PrecodedLink(GRID, profile, coderate=None, num_tx_ant=3, num_users=2)
    up = zs.IterativeLink(GRID, profile, coderate=None, num_rx_ant=3, num_tx_ant=2)
    for link in down, up:
        gains = gains_of(link, 4000)[0]
        flat = gains[..., 0].reshape(4000, -1)
        covariance = flat.conj().T @ flat / 4000
        assert np.allclose(covariance, np.diag(np.tile(profile.mean_powers, 6)), atol=0.04)
        turns = np.angle(gains[..., 1, 1] / gains[..., 1, 0])
        assert np.ptp(turns, 2).max() < 1e-4
        assert (np.ptp(turns, 1).mean() > 0.05) == (link is down)


@pytest.mark.slow
def test_the_spatial_correlation_of_a_tdl_reaches_the_link():
    correlation = exp_corr_mat(0.8, 3)
    model = TDL("A", 1e-7, CARRIER, num_tx_ant=3, tx_corr_mat=correlation)
    gains = gains_of(zs.PrecodedLink(GRID, model, num_tx_ant=3, num_users=2), 1000)[0][..., 0]
    measured = np.einsum("buip,bujp->ij", gains, gains.conj()) / 2000
    assert np.allclose(measured, correlation, atol=0.05)
    assert np.abs(np.einsum("bip,bip->", gains[:, 0], gains[:, 1].conj())) / 3000 < 0.05


MODELS = {
    "by name, TDL": lambda direction: zs.TR38901Channel("tdl-c", 300e-9, 300.0),
    "by name, CDL": lambda direction: zs.TR38901Channel("cdl-b", 300e-9, 300.0),
    "TDL": lambda direction: TDL("A", 300e-9, CARRIER, **ENDS[direction]),
    "CDL": lambda direction: zs.SionnaChannel(cdl(4, 2, direction), normalize=True),
    "UMi": lambda direction: cell(UMi, direction),
    "flat": lambda direction: RayleighBlockFading(1, *FLAT[direction]),
    "dataset": lambda direction: dataset(2, 1, 4) if direction == "downlink" else dataset(1, 4, 2),
    "paths": lambda direction: zs.VehicularA(300.0)(64, **ENDS[direction]),
}
ENDS = {
    "downlink": {"num_rx_ant": 2, "num_tx_ant": 4},
    "uplink": {"num_rx_ant": 4, "num_tx_ant": 2},
}
QUICKEST = {
    zs.PrecodedLink: lambda: {"precoder": zs.RZFPrecoder(GRID, **ENDS["downlink"])},
    zs.IterativeLink: lambda: {"num_iter": 1},
    zs.OFDMLink: dict,
}
FLAT = {"downlink": (2, 1, 4), "uplink": (4, 2, 1)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "direction"), [*zip(MODELS, [*ENDS] * 4, strict=True), ("dataset", "uplink")]
)
def test_every_kind_of_channel_drives_zak_otfs_and_ofdm_on_the_same_draws(name, direction):
    channel, draws = MODELS[name](direction), []
    zak = zs.PrecodedLink if direction == "downlink" else zs.IterativeLink
    antennas = ENDS[direction] if direction == "uplink" else {"num_tx_ant": 4, "num_users": 2}
    channel = zs.OFDMLink(GRID, channel, coderate=None, **antennas).channel  # surveyed once
    for make in zak, zs.OFDMLink:
        link = make(GRID, channel, coderate=None, **antennas, **QUICKEST[make]())
        bits, bits_hat = link(8, 22.0)
        assert bits.shape[:2] == (8, 2)
        assert np.median(np.mean(bits != bits_hat, -1)) < 0.03
        config.seed = 1
        draws.append(gains_of(link, 8)[0])
    assert name == "dataset" or np.array_equal(*draws)
    energies = np.sum(np.abs(draws[0][..., 0]) ** 2, -1)
    assert np.all(np.abs(db(energies.mean((0, 2 if direction == "downlink" else 1)))) < 3)


MISTAKES = {
    "4 receive and 2 transmit antennas, and the link 2 and 4: they are swapped": lambda: (
        zs.PrecodedLink(GRID, cdl(4, 2, "uplink"), num_tx_ant=4, num_users=2)
    ),
    "1 receive and 4 transmit antennas, and the link 1 and 1: give the link": lambda: zs.OFDMLink(
        GRID, cdl(4, 1, "downlink")
    ),
    "1 receive and 1 transmit antennas, and the link 2 and 1": lambda: zs.ConventionalLink(
        GRID, TDL("A", 1e-7, CARRIER), num_rx_ant=2
    ),
    r"paths have shape \(1,\), but the link has antennas": lambda: zs.ConventionalLink(
        GRID, zs.DDPaths([1], [0], [0]), num_rx_ant=2
    ),
    "put all users of a frame into one entry": lambda: zs.PrecodedLink(
        GRID, dataset(1, 1, 4), num_tx_ant=4, num_users=2
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("receivers", [2, 3])
def test_users_get_different_rows_of_explicit_paths(receivers):
    paths = zs.DDPaths(2 * np.eye(4)[:receivers, None, :, None], 0.0, 0.0)
    link = zs.PrecodedLink(GRID, paths, num_tx_ant=4, num_users=2, coderate=None)
    rows = np.abs(gains_of(link, 64)[0][..., 0, 0]).argmax(-1)
    assert set(map(tuple, rows)) == (
        {(0, 1)} if receivers == 2 else {(a, b) for a in range(3) for b in range(3) if a != b}
    )
    assert np.array_equal(*link(8, 30.0))
    with pytest.warns(UserWarning, match=f"{receivers} receivers for num_users=4"):
        zs.OFDMLink(GRID, paths, num_tx_ant=4, num_users=4, coderate=None)


@pytest.mark.parametrize(
    ("antennas", "direction"),
    [({"num_rx_ant": 2, "num_tx_ant": 2}, "uplink"), ({"num_tx_ant": 2}, "downlink")],
)
def test_a_named_cdl_has_the_links_direction(antennas, direction):
    speed, user = 1e3 * 299_792_458 / CARRIER, antennas.get("num_rx_ant", 1)
    model = CDL("B", 300e-9, CARRIER, array(user), array(2), direction, min_speed=speed)
    gains = []
    for channel in zs.TR38901Channel("cdl-b", 300e-9, 1e3), model:
        link = zs.OFDMLink(GRID, channel, coderate=None, **antennas)
        config.seed = 1
        gains.append(gains_of(link, 2)[0])
    assert_close(*gains, 1e-2)


def test_an_impulse_response_is_right_at_any_times_or_refuses_them():
    def draw(channel):
        return zs.OFDMLink(GRID, channel, coderate=None).draw_channel(1)

    times = np.append(np.arange(100) * 1e-6, [3e-4, -1.0])
    gains = draw(zs.DDPaths([1.0], 0.0, 700.0)).impulse_response(times)[0]
    assert_close(gains[0, 0], np.exp(2j * np.pi * 700 * times), 1e-3)
    tdl = draw(zs.TR38901Channel("tdl-a", 1e-7, 1e3))
    for time in -2e-4, 1e-3:
        with pytest.raises(ValueError, match=r"times reach .* up to ±0.00012 s"):
            tdl.impulse_response(np.array([0, time]))
    with pytest.raises(ValueError, match="the frame lasts"):
        tdl.filters((2, 2), np.array([1e-3]))
