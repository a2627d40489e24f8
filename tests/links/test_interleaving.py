"""OFDM's interleaver, on every way from the symbols to the resource elements and back."""

import json

import keras
import numpy as np
import pytest
from sionna.phy import config, mapping, mimo, ofdm

import zak_sionna as zs
from tests.helpers import THREE_PATHS, assert_close
from tests.test_cli import invoke

GRID, FLAT = zs.DDGrid(12, 8), zs.DDPaths([1.0], 0.0, 0.0)
KINDS = {
    "one tap": {},
    "uplink": {"num_rx_ant": 2, "num_tx_ant": 2, "num_iter": 2},
    "downlink": {"num_tx_ant": 2, "num_users": 2},
    "DFT-spread": {"transform_precoding": True, "num_iter": 2},
}


def order_of(link):
    """For each data symbol, its place among the data's resource elements."""
    return np.asarray(link.frame_config.modem.interleaved(np.arange(link.num_data_symbols), True))


@pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)
def test_it_is_the_plain_link_with_its_symbols_permuted(options):
    plain, link = (zs.OFDMLink(GRID, coderate=None, interleave=x, **options) for x in (False, True))
    order, channel = order_of(link), link.draw_channel(2)
    assert sorted(order) == list(range(link.num_data_symbols)) != list(order)
    bits = np.asarray(link.send(2, 0.01, channel=channel).bits)
    pairs = np.empty_like(bits).reshape(*bits.shape[:-1], -1, 2)
    pairs[..., order, :] = bits.reshape(pairs.shape)
    config.seed = 2
    sent = link.send(2, 0.01, bits=bits, channel=channel)
    config.seed = 2
    expected = plain.send(2, 0.01, bits=pairs.reshape(bits.shape), channel=channel)
    assert_close(sent.x_hat, np.asarray(expected.x_hat)[..., order], 1e-3)
    assert_close(sent.no_eff, np.asarray(expected.no_eff)[..., order], 1e-2)


def test_each_code_block_of_a_slot_reaches_all_its_symbols_and_all_its_band():
    grid = zs.DDGrid(624, 14, 15e3)
    link = zs.OFDMLink(grid, FLAT, num_bits_per_symbol=4, coderate=0.6, interleave=True)
    layout, count = link._layout, link.coded_modulation.code.blocks.num_blocks
    assert count == 3
    places = np.argwhere(~layout.pilot_mask)[order_of(link)]
    for symbols, subcarriers in (block.T for block in np.array_split(places, count)):
        for axis, whole in (symbols, places[:, 0]), (subcarriers // 48, places[:, 1] // 48):
            assert np.bincount(axis) / np.bincount(whole) == pytest.approx(1 / 3, abs=0.07)


class SionnasDemappers(keras.layers.Layer):
    def __init__(self, resources):
        super().__init__()
        streams = mimo.StreamManagement(np.ones((1, 1), int), 1)
        self.blocks = (
            ofdm.ResourceGridDemapper(resources, streams),
            mapping.Demapper("app", "qam", 4),
        )

    def call(self, y, no):
        return self.blocks[1](self.blocks[0](y)[:, 0, 0], 0.1)


def test_a_receiver_stage_need_not_know_of_it():
    receiver = SionnasDemappers(zs.OFDMLink(GRID, FLAT).resource_grid)
    link = zs.OFDMLink(GRID, FLAT, num_bits_per_symbol=4, interleave=True, receiver=receiver)
    sent = link.send(2, 1e-4)
    assert np.array_equal(sent.llr > 0, sent.coded_bits > 0)


def test_it_is_stored_with_the_link(tmp_path):
    link = zs.OFDMLink(GRID, THREE_PATHS, num_iter=2, oversampling=4, interleave=True)
    link.save(tmp_path / "link.keras")
    bits = np.random.default_rng(0).integers(2, size=(2, link.num_information_bits))
    loaded = keras.saving.load_model(tmp_path / "link.keras")
    assert np.array_equal(loaded.from_waveform(link.to_waveform(bits), 0.01), bits)
    assert "interleave" not in zs.OFDMLink().get_config()


def test_it_is_a_flag():
    with pytest.raises(TypeError, match="interleave='no'"):
        zs.OFDMLink(interleave="no")


@pytest.mark.slow
def test_a_sequence_with_harq_runs_on_it_from_the_command_line():
    line = "--link ofdm --grid 12x8 --interleave --iterations 2 --harq 2 --sequence-length 4"
    result = invoke(f"simulate --json {line} --frames 8 --batch-size 2 --total-snr-db 40")
    assert result.exit_code == 0, result.output
    assert json.loads(result.stdout)[0]["block_errors"] == 0
    assert "applies only to --link ofdm" in invoke("simulate --interleave").output
