import json
import shutil

import numpy as np
import pytest
from sionna.phy.channel import ChannelModel
from sionna.phy.channel.tr38901 import TDL
from typer.testing import CliRunner

import zak_sionna as zs
from tests.helpers import FIXTURES, eagerly
from zak_sionna.cli import app
from zak_sionna.sweeps.statistics import ratio_estimate

GRID, CHANNEL = zs.DDGrid(12, 10), zs.VehicularA(1e3)


def link(**options):
    return zs.ConventionalLink(GRID, options.pop("channel", CHANNEL), **options)


@pytest.mark.slow
def test_a_sweep_of_sequences_is_extended_with_the_same_counts(tmp_path):
    links = {"harq": zs.FrameSequence(link(), 5, max_transmissions=2, feedback_delay=1)}
    options = {"total_snr_db": [0, 8], "mcs": 9, "max_doppler": 500.0, "batch_size": 4}
    zs.sweep(links, frames=20, out=tmp_path, **options)
    extended = zs.sweep(links, frames=48, out=tmp_path, **options)
    assert (
        extended.rows
        == zs.sweep(links, frames=48, **options).rows
        == zs.load_results(tmp_path).rows
    )
    assert links["harq"].link.max_doppler == 1e3
    low, high = extended.rows
    assert (low["frames"], low["sequences"], low["mcs"]) == (50, 10, 9)
    assert low["bler"] > low["residual_bler"] > 0.2
    assert 2 >= low["mean_transmissions"] > high["mean_transmissions"] > 1
    assert low["spectral_efficiency_high"] < high["spectral_efficiency"]
    other = zs.FrameSequence(link(), 5, max_transmissions=3, feedback_delay=1)
    with pytest.raises(ValueError, match="max_transmissions is 2 there, 3 here"):
        zs.sweep({"harq": other}, frames=48, out=tmp_path, **options)


@pytest.mark.slow
def test_the_command_gives_each_column():
    line = "simulate --grid 12x10 --link ofdm-rzf --link-adaptation --target-bler 20% --harq 2"
    line += " --csit tdd --feedback-delay 1 --sequence-length 1 --frames 2 --batch-size 2"
    with eagerly(), pytest.MonkeyPatch.context() as patch:
        patch.setattr("zak_sionna.sweeps.sequences.sequence._STARTUP_FRAMES", 0)
        result = CliRunner().invoke(app, [*line.split(), "--json"])
    (row,) = json.loads(result.stdout)
    assert {"bler", "residual_bler", "mean_transmissions", "mean_mcs", "sinr_db"} <= row.keys()
    assert row["uplink_spectral_efficiency"] > 0
    assert "ebno_db" not in row
    assert zs.SweepResults([row], {"snr_axis": "total_snr_db"}, {}).plot().axes[0].lines


def test_a_stored_sweep_of_sequences_opens(tmp_path):
    folder = shutil.copytree(FIXTURES / "sequence_format_4", tmp_path / "copy")
    assert zs.load_results(folder).rows == json.loads((folder / "results.json").read_text())["rows"]


def test_the_interval_covers_although_a_sequences_blocks_fail_together():
    rng, hits = np.random.default_rng(0), 0
    for _ in range(400):
        blocks = rng.integers(50, 100, 32)
        _, low, high, _ = ratio_estimate(rng.binomial(blocks, rng.beta(1, 4, 32)), blocks)
        hits += low < 0.2 < high
    assert hits > 0.91 * 400


class Own(ChannelModel):
    def __call__(self, batch_size, num_time_steps, sampling_frequency):
        return zs.VehicularA(0.0)(batch_size, num_time_steps, sampling_frequency)


class OwnTransmit(zs.ConventionalLink):
    def transmit(self, symbols, channel, no):
        return symbols, no


def swept(**options):
    return zs.sweep({"a": zs.FrameSequence(link(), link_adaptation=True)}, **options)


REFUSALS = {
    "Own draws each frame on its own": lambda: zs.FrameSequence(link(channel=Own())),
    "outlasts .* precision='double'": lambda: zs.FrameSequence(
        link(channel=TDL("A", 1e-7, 3.5e9, min_speed=100.0)), 10**5
    ),
    "depend on each other": lambda: swept(total_snr_db=5, importance_sampling=True),
    "adapts its own: give total_snr_db": lambda: swept(ebno_db=5),
    "chooses its own": lambda: swept(total_snr_db=5, mcs=3),
    "give it to FrameSequence": lambda: swept(target_bler=0.1),
    "needs a code": lambda: zs.FrameSequence(link(coderate=None)),
    "num_frames=0": lambda: zs.FrameSequence(link(), 0),
    "feedback_delay=0": lambda: zs.FrameSequence(link(), feedback_delay=0),
    "target_bler=0.2 has no effect": lambda: zs.FrameSequence(link(), target_bler=0.2),
    "reciprocity_error=0.1 has no": lambda: zs.FrameSequence(link(), reciprocity_error=0.1),
    "does not precode": lambda: zs.FrameSequence(link(), csit="perfect"),
    "leave out num_rx_ant": lambda: zs.FrameSequence(link(num_rx_ant=2), csit="tdd"),
    "the link's own csit": lambda: zs.FrameSequence(zs.PrecodedLink(csit="stale"), csit="tdd"),
    "has its own send or transmit": lambda: zs.FrameSequence(OwnTransmit(GRID)),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()
