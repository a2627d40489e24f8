"""A row equals that of a link built for its point."""

import keras
import pytest

import zak_sionna as zs
from tests.helpers import PAPER_GRID, eagerly
from zak_sionna.links.catalog import LINKS
from zak_sionna.sweeps.mcs import links_in
from zak_sionna.sweeps.variants import at_each_point

GRID = zs.DDGrid(16, 8)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def rows_of(link, frames=4, **axes):
    with eagerly():
        return zs.sweep({"x": link}, total_snr_db=22, frames=frames, batch_size=frames, **axes).rows


def variants_of(link, max_doppler):
    return links_in(at_each_point(link, {"max_doppler": max_doppler}, lambda x: x))


@pytest.mark.parametrize("name", LINKS)
def test_every_link_is_swept_with_the_frame_of_one_built_for_the_doppler_shift(name):
    slow, fast = (LINKS[name].build(GRID, zs.VehicularA(shift)) for shift in (300.0, 6e3))
    (variant,) = variants_of(slow, [6e3])
    assert variant.frame_config == fast.frame_config
    assert slow.max_doppler == 300


@pytest.mark.parametrize("name", ["precoded", "ofdm", "afdm"])
def test_over_the_doppler_shift(name):
    slow, fast = (LINKS[name].build(GRID, zs.VehicularA(x), coderate=None) for x in (300.0, 6e3))
    assert rows_of(slow, max_doppler=6e3) == rows_of(fast)


@pytest.mark.parametrize("kind", [zs.IterativeLink, zs.OFDMLink])
def test_over_both_offsets(kind):
    def link(frequency, time):
        offsets = [zs.FrequencyOffset(frequency), zs.TimingOffset(time)]
        return kind(GRID, num_iter=1, rx_impairments=offsets)

    ideal = link(0.0, 0.0)
    assert rows_of(ideal, frequency_offset=2e3, timing_offset=1e-6) == rows_of(link(2e3, 1e-6))
    assert [layer.offset for layer in ideal.rx_impairments] == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sequence", "axes"), [({"csit": "tdd", "num_startup_frames": 0}, {}), ({}, {"mcs": 17})]
)
def test_a_sequence(sequence, axes):
    slow, fast = (
        zs.FrameSequence(zs.OFDMLink(GRID, zs.VehicularA(shift), num_tx_ant=1), 1, **sequence)
        for shift in (300.0, 4e3)
    )
    assert rows_of(slow, max_doppler=4e3, **axes) == rows_of(fast, **axes)


def test_an_mcs_with_another_subcarrier_spacing_is_charged_its_own_frame():
    link = zs.OFDMLink(GRID, zs.VehicularA(4e3))
    own = zs.OFDMLink(GRID, zs.VehicularA(4e3), num_bits_per_symbol=6, coderate=438 / 1024)
    assert own.time_bandwidth != link.time_bandwidth
    (swept,), (built,) = (
        rows_of(zs.FrameSequence(link, 1), mcs=17),
        rows_of(zs.FrameSequence(own, 1)),
    )
    assert swept["spectral_efficiency"] == built["spectral_efficiency"] > 0


def test_what_the_user_gave_or_assigned_stays():
    pilots = zs.GuardedPilot(PAPER_GRID, (3, 3), -2.0)
    (given,) = variants_of(zs.IterativeLink(pilots=pilots, num_iter=2), [1e4])
    assert (given.pilots, given.num_iter, given.channel.max_doppler) == (pilots, 2, 1e4)
    link = zs.IterativeLink()
    link.pdr_db, link.max_doppler = -1.0, 1e4
    (assigned,) = variants_of(link, [None])
    assert (assigned.pilots.guard, assigned.pdr_db) == ((3, 18), -1)


def test_a_stage_made_for_the_default_pilots_keeps_them_and_the_user_is_told():
    usual = zs.IterativeLink()
    link = zs.IterativeLink(estimator=zs.LMMSEEstimator(usual.pilots, usual.channel))
    with pytest.warns(UserWarning, match="chosen for a lower Doppler shift than 10000 Hz"):
        (twin,) = variants_of(link, [1e4])
    assert twin.pilots == usual.pilots
    assert float(twin.rx.runner(twin.stage_settings()).settings["max_doppler"]) == 1e4


@pytest.mark.parametrize("kind", [zs.IterativeLink, zs.AFDMLink, zs.OFDMLink])
def test_a_loaded_link_chooses_as_it_did_before_it_was_saved(kind, tmp_path):
    kind().save(tmp_path / "link.keras")
    (twin,) = variants_of(keras.saving.load_model(tmp_path / "link.keras"), [1e4])
    assert twin.num_data_symbols == kind(channel=zs.VehicularA(1e4)).num_data_symbols
    assert twin.num_data_symbols != kind().num_data_symbols


def test_a_subclass_may_name_its_channel_as_it_likes():
    class Mine(zs.IterativeLink):
        def __init__(self, model):
            super().__init__(PAPER_GRID, model)

    assert variants_of(Mine(zs.VehicularA(1e3)), [1e4])[0].pilots.guard == (3, 18)


@pytest.mark.parametrize("kind", [zs.PrecodedLink, zs.ConventionalLink, zs.OFDMLink])
def test_links_of_one_design_are_compiled_once(kind):
    link = kind()
    assert variants_of(link, [1e3, 0.0, 2e3]) == [link]


def test_a_pilot_power_that_follows_the_doppler_shift_does_not_split_the_curve():
    rows = [
        {"link": "x", "total_snr_db": 9, "max_doppler": shift, "pdr_db": pdr_db, "bler": 0.1}
        for shift, pdr_db in ((1e3, -7), (1e4, -4))
    ]
    (axes,) = zs.SweepResults(rows, {"snr_axis": "total_snr_db"}, {}).plot().axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["x"]
