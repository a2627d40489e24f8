"""Every channel model that Sionna ships, and models of the user's own on its base class."""

import warnings

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import SPEED_OF_LIGHT, config
from sionna.phy import channel as sionna_channel
from sionna.phy.channel import ChannelModel, CIRDataset, RayleighBlockFading, tr38901
from sionna.phy.channel.tr38901 import CDL, TDL, Antenna, RMa, UMa, UMi
from sionna.phy.utils import sim_ber

import zak_sionna as zs
from tests.helpers import PAPER_GRID, compiled, db
from zak_sionna.channel.bridge import survey

CARRIER, SMALL = 3.5e9, zs.DDGrid(16, 6)
LINKS = [zs.PrecodedLink, zs.ConventionalLink, zs.OFDMLink]


def shift_at(speed):
    return speed * CARRIER / SPEED_OF_LIGHT


def cdl(letter="C", pattern="omni", **options):
    antenna = Antenna("single", "V", pattern, CARRIER)
    return CDL(letter, 100e-9, CARRIER, antenna, antenna, "downlink", **options)


def drop(model, size, los=None, speed=3.0, indoor=None):
    name = type(model).__name__.lower()
    speeds = {"min_ut_velocity": speed, "max_ut_velocity": speed, "indoor_probability": indoor}
    model.set_topology(*sionna_channel.gen_single_sector_topology(size, 1, name, **speeds), los)
    return model


def system_level(kind, losses=False, direction="downlink", **options):
    antenna = Antenna("single", "V", "omni", CARRIER)
    o2i = () if kind is RMa else ("low",)
    return kind(CARRIER, *o2i, antenna, antenna, direction, losses, losses, **options)


def dataset(delays, batch_size=8):
    """Two paths of equal power, the second at these delays."""
    a = np.full((1, 1, 1, 1, 2, 1), 0.5**0.5, np.complex64) * [[1], [1j]]

    def entries():
        return ((a, np.array([[[0, delay]]], np.float32)) for delay in delays)

    return CIRDataset(entries, batch_size, 1, 1, 1, 1, 2, 1)


def gains_of(link, frames):
    """The gains at the frame's centre, ``[frames, P]``, as a link of the user's would see them."""
    return link.draw_channel(frames).impulse_response(np.zeros(1))[0][..., 0]


def bare_link(channel):
    return zs.Link(SMALL, channel, 8, coderate=None)


FAMILIES = {
    "TDL": lambda: TDL("D", 100e-9, CARRIER, min_speed=3.0),
    "CDL": lambda: cdl(min_speed=3.0),
    "UMi": lambda: drop(system_level(UMi), 8, los=False, indoor=0.0),
    "UMa": lambda: drop(system_level(UMa, direction="uplink"), 5, los=True, indoor=0.0),
    "RMa": lambda: drop(system_level(RMa, always_generate_lsp=True), 8),
    "RayleighBlockFading": lambda: RayleighBlockFading(1, 1, 1, 1),
    "CIRDataset": lambda: dataset([0.4e-6] * 8),
}


@pytest.fixture(scope="module")
def umi():
    """With path loss and shadowing. Its survey takes the time."""
    model = drop(system_level(UMi, losses=True), 32)
    return bare_link(zs.SionnaChannel(model, 4e-5, normalize=True))


def test_these_are_all_the_families_that_sionna_ships():
    shipped = {
        name
        for module in (sionna_channel, tr38901)
        for name, item in vars(module).items()
        if isinstance(item, type) and issubclass(item, ChannelModel)
    }
    assert shipped - {"ChannelModel", "SystemLevelChannel"} == set(FAMILIES)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The channel's mean gain")
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_drives_a_link_in_a_graph(family):
    """All links meet a channel by its filter or in time, so the families take turns at both."""
    make = [zs.ConventionalLink, zs.OFDMLink][list(FAMILIES).index(family) % 2]
    link = make(SMALL, FAMILIES[family](), coderate=None)
    ber, _ = sim_ber(link, [0.0, 40.0], 8, 2, graph_mode="graph", verbose=False)
    assert ber[0] > 0.05 > 0.03 > ber[1]


class Hidden(ChannelModel):
    """Another model's draws, without its settings."""

    def __init__(self, model):
        super().__init__()
        self.draw = lambda *arguments: model(*arguments)

    def __call__(self, batch_size, num_time_steps, sampling_frequency):
        return self.draw(batch_size, num_time_steps, sampling_frequency)


WEAK_AND_FAST = zs.DDPaths([1, 0.003], [0, 1e-6], [10.0, -700.0])
SHIFTS = {
    "walking": (lambda: TDL("A", 300e-9, CARRIER, min_speed=0.5), shift_at(0.5)),
    "any speed": (lambda: TDL("D", 30e-9, CARRIER, max_speed=30.0), shift_at(30)),
    "static": (lambda: TDL("A", 300e-9, CARRIER), 0),
    "cdl": (lambda: cdl("D", min_speed=200.0), shift_at(200)),
    "flat": (lambda: RayleighBlockFading(1, 1, 1, 1), 0),
    "a weak, fast path": (lambda: bare_link(WEAK_AND_FAST).channel, 700),
}


@pytest.mark.parametrize("hidden", [False, True], ids=["stated", "measured"])
@pytest.mark.parametrize("name", SHIFTS)
def test_the_doppler_bound_is_never_below_the_truth_nor_a_quarter_above_it(name, hidden):
    make, truth = SHIFTS[name]
    model, state = make(), config.tf_rng.state.numpy()
    bound = bare_link(Hidden(model) if hidden else model).max_doppler
    assert truth <= bound <= (1.25 if hidden else 1.001) * truth
    assert np.array_equal(config.tf_rng.state, state)


@pytest.mark.slow
def test_a_bound_that_the_model_exceeds_is_reported_also_after_a_new_drop():
    with pytest.warns(UserWarning, match="up to 350.2 Hz, but .* max_doppler=100"):
        zs.SionnaChannel(TDL("A", 1e-7, CARRIER, min_speed=30.0), 1e-6, 100.0)
    model = drop(system_level(RMa), 4, speed=3.0)
    link = bare_link(zs.SionnaChannel(model, 2e-5, normalize=True))
    assert link.max_doppler == pytest.approx(shift_at(3), rel=1e-4)
    drop(model, 4, speed=30.0)
    with pytest.warns(UserWarning, match="up to 350.2 Hz"):
        gains_of(link, 4)


@pytest.mark.slow
@pytest.mark.parametrize(("drops", "frames"), [(1, 3), (16, 40)])
def test_a_topology_of_any_size_gives_independent_frames(drops, frames, umi):
    drop(umi.channel.model, drops)
    gains = gains_of(umi, frames).numpy()
    assert len(np.unique(gains[:, 0])) == len(gains) == frames


@pytest.mark.slow
def test_small_batches_reach_every_drop_also_when_their_size_is_a_tensor():
    model = drop(system_level(UMi, losses=True), 16, indoor=0.0)
    with pytest.warns(UserWarning, match=r"mean gain is -\d+.* dB.* normalize=True"):
        link = bare_link(model)
    draw = compiled(lambda frames: gains_of(link, frames), xla=False)
    energy = np.sum(np.abs([draw(tf.constant(4)) for _ in range(128)]) ** 2, -1)
    truth = np.mean([np.abs(model(1, 1, 1e3)[0]) ** 2 for _ in range(8)], 0).sum() / 16
    assert abs(db(energy.mean() / truth)) < 1.5


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_profile_with_a_call_of_its_own_is_told_how_to_have_it_called():
    class Blocked(zs.VehicularA):
        def __call__(self, *arguments):
            a, tau = super().__call__(*arguments)
            return a * np.array([0, 1, 1, 1, 1, 1], np.complex64)[:, None], tau

    with pytest.warns(UserWarning, match=r"channel=Blocked has a __call__ .*=SionnaChannel"):
        bare_link(Blocked(1e3))
    gains = gains_of(bare_link(zs.SionnaChannel(Blocked(1e3), normalize=True)), 8).numpy()
    assert np.count_nonzero(gains, axis=0).tolist() == [0, 8, 8, 8, 8, 8]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_normalize_gives_unit_mean_gain_and_keeps_the_fading():
    with pytest.warns(UserWarning, match=r"mean gain is \+1\d\.\d dB"):
        bare_link(cdl("A", "38.901"))
    gains = gains_of(bare_link(zs.SionnaChannel(cdl("A", "38.901"), normalize=True)), 600)
    energy = np.sum(np.abs(gains) ** 2, -1)
    assert abs(db(energy.mean())) < 0.3
    assert energy.std() > 0.3


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_normalize_removes_each_drops_path_loss_after_a_new_topology(umi):
    drop(umi.channel.model, 32)
    energy = np.sum(np.abs(gains_of(umi, 128)) ** 2, -1)
    assert abs(db(energy.mean())) < 1
    assert np.median(energy) > 0.4


def test_explicit_paths_of_another_gain_or_before_time_zero_are_reported():
    with pytest.warns(UserWarning, match=r"mean gain is \+6.0 dB"):
        bare_link(zs.DDPaths([2], [0], [0]))
    with pytest.warns(UserWarning, match="a path at -9e-06 s"):
        bare_link(zs.DDPaths([0.7, 0.7], [-9e-6, 0], [0, 0]))


def test_a_model_without_a_topology_says_so():
    with pytest.raises(ValueError, match="UMi has no topology: call its set_topology"):
        bare_link(system_level(UMi))


@pytest.mark.slow
def test_a_model_that_draws_in_numpy_is_not_frozen_by_a_graph():
    class InNumPy(ChannelModel):
        def __call__(self, batch_size, num_time_steps, sampling_frequency):
            gain = np.exp(2j * np.pi * config.np_rng.random((batch_size, 1, 1, 1, 1, 1, 1)))
            return np.repeat(gain, num_time_steps, -1), np.zeros((batch_size, 1, 1, 1))

    link = zs.ConventionalLink(SMALL, InNumPy(), coderate=None)
    draw = compiled(lambda: gains_of(link, 2), xla=False)
    assert not np.allclose(draw(), draw())
    with warnings.catch_warnings(action="ignore"):
        (row,) = zs.sweep({"own": link}, ebno_db=30, frames=8, batch_size=4).rows
    assert row["bit_errors"] == 0


@pytest.mark.slow
def test_a_sweep_meets_the_model_as_it_is_then():
    model = TDL("A", 1e-9, CARRIER)
    link = zs.ConventionalLink(SMALL, zs.SionnaChannel(model, 3e-5), coderate=None)
    options = {"ebno_db": 40, "frames": 16, "batch_size": 16}
    assert zs.sweep({"a": link}, **options).rows[0]["bit_errors"] == 0
    model.delay_spread = 3e-6
    assert zs.sweep({"a": link}, **options).rows[0]["bit_errors"] > 50


@pytest.mark.parametrize("make", LINKS[:2])
def test_a_dataset_is_sized_by_all_its_entries(make):
    link = make(PAPER_GRID, dataset([0.0] * 200 + [5e-6] * 56, 256), coderate=None)
    assert link.channel.max_delay == pytest.approx(5e-6, rel=1e-5)
    known = make(PAPER_GRID, zs.PowerDelayProfile([0, 5e-6], [0, -9], 0.0), coderate=None)
    assert link.num_data_symbols == known.num_data_symbols
    assert make is not zs.PrecodedLink or link.precoder.support == known.precoder.support


def test_a_dataset_too_long_to_read_is_stopped_where_it_differs(monkeypatch):
    monkeypatch.setattr(survey, "MAX_ENTRIES", 50)
    link = zs.ConventionalLink(SMALL, dataset([1e-6] * 60 + [3e-6] * 60, 120), coderate=None)
    with pytest.raises(ValueError, match=r"delay=3e-06 s exceeds max_delay=1e-06 .* Shuffle"):
        link(120, 10.0)
