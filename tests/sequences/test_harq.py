import numpy as np
import pytest
import tensorflow as tf
from py3gpp import nrRateMatchLDPC
from sionna.phy import config
from sionna.phy.fec.conv import ConvEncoder, ViterbiDecoder

import zak_sionna as zs
from tests.helpers import eagerly
from zak_sionna.frames.codes.blocks import Segmentation
from zak_sionna.frames.codes.frame_code import BlockCode
from zak_sionna.frames.codes.harq import CircularBuffer
from zak_sionna.frames.codes.sionna_codes import ldpc_encoder
from zak_sionna.sweeps.sequences.transport import TransportCode

GRID, FLAT = zs.DDGrid(12, 10), zs.DDPaths([1.0], [0.0], [0.0])
MODULATIONS = {2: "QPSK", 4: "16QAM", 6: "64QAM"}


@pytest.mark.parametrize(
    ("symbols", "bits", "rate"), [(170, 2, 0.23), (162, 4, 0.5), (300, 6, 0.83), (900, 2, 0.03)]
)
def test_each_redundancy_version_is_py3gpps(symbols, bits, rate):
    blocks = Segmentation.of(symbols, bits, rate)
    encoder, k = ldpc_encoder(blocks, bits, "single"), blocks.k
    code, buffer = encoder.block, CircularBuffer(BlockCode(blocks, rate, encoder, None))
    u = np.random.default_rng(k).integers(2, size=(1, k))
    whole = buffer.encode(tf.constant(u, tf.float32))
    word = np.r_[u[0], np.zeros(code.k_ldpc - k), whole[0, k - 2 * code.z :]]
    assert not (code.pcm @ word % 2).any()
    word[k : code.k_ldpc] = -1  # py3gpp's mark of a filler bit
    for version in range(4):
        theirs = nrRateMatchLDPC(
            word[2 * code.z :, None], symbols * bits, version, MODULATIONS[bits], 1
        )
        assert np.array_equal(buffer.sent(whole, tf.constant([version], tf.float32))[0], theirs)


@pytest.mark.parametrize(("grid", "rate"), [(GRID, 0.1), (GRID, 0.6), (zs.DDGrid(67, 35), 0.93)])
def test_a_first_transmission_is_the_links_own_codeword(grid, rate):
    link = zs.PrecodedLink(grid, FLAT, num_bits_per_symbol=4, coderate=rate)
    code = TransportCode(link, is_incremental=rate > 0.2, is_short=True)
    bits, words = code.draw(2)
    own = link.tx.encode(bits)
    assert np.array_equal(code.frames(words, np.zeros(2, int)), own)
    assert code.num_payload_bits == link.num_information_bits - (24 if rate > 0.9 else 16)


def success(link, snr_db, transmission, **options):
    """The share of the blocks that are acknowledged by that transmission."""
    config.seed = 2
    options |= {"max_transmissions": transmission, "feedback_delay": 1, "num_startup_frames": 0}
    trace = zs.FrameSequence(link, transmission, **options).run(256, snr_db)
    return trace["acknowledged"].any(1).mean()


@pytest.mark.slow
def test_chase_combining_gains_3_db_and_incremental_redundancy_more():
    link = zs.PrecodedLink(GRID, FLAT, coderate=0.75, perfect_csi=True)
    once, twice = success(link, 4.3, 1), success(link, 4.3 - 3.01, 2, combining="chase")
    assert 0.25 < once < 0.75  # the curve rises by 0.5 in 1 dB there
    assert abs(twice - once) < 0.13
    assert success(link, 4.3 - 3.01, 2) > 0.9


def test_a_turbo_receiver_starts_from_the_soft_buffer():
    paths = zs.DDPaths([0.7, 0.7], [0.0, 1 / GRID.bandwidth], [0.0, 0.0])
    link = zs.IterativeLink(GRID, paths, num_iter=1, coderate=0.9, perfect_csi=True)
    options = {"max_transmissions": 2, "combining": "chase", "feedback_delay": 1}
    with eagerly():
        trace = zs.FrameSequence(link, 2, num_startup_frames=0, **options).run(16, 7.0)
    assert (trace["transmission"] == [1, 2]).all()
    assert np.diff(trace["sinr_db"].mean(0)) > 0.5


def test_the_crc_acknowledges_and_is_charged(monkeypatch):
    link = zs.PrecodedLink(GRID, FLAT)
    sequence = zs.FrameSequence(link, 1)
    with eagerly():
        right = sequence.run(2, 30.0)
        # The transmitter sends another valid block than the one that it is to deliver.
        draw = TransportCode.draw
        monkeypatch.setattr(TransportCode, "draw", lambda *x: (draw(*x)[0], draw(*x)[1]))
        wrong = sequence.run(2, 30.0)
    payload = link.num_information_bits - 16
    assert np.allclose(right["spectral_efficiency"], payload / link.time_bandwidth)
    assert wrong["acknowledged"].all()
    assert not wrong["spectral_efficiency"].any()


def test_another_code_can_only_be_chase_combined():
    encoder = zs.SionnaLayer(ConvEncoder, rate=1 / 2, constraint_length=3)
    decoder = zs.SionnaLayer(ViterbiDecoder, rate=1 / 2, constraint_length=3)
    link = zs.PrecodedLink(zs.DDGrid(8, 6), FLAT, encoder=encoder, decoder=decoder)
    with pytest.raises(ValueError, match=r"redundancy versions.*combining='chase'"):
        zs.FrameSequence(link, max_transmissions=2)
    with pytest.raises(ValueError, match="the decoder and encoder given cannot follow"):
        zs.FrameSequence(link, link_adaptation=True)
    options = {"max_transmissions": 2, "combining": "chase", "num_startup_frames": 0}
    with eagerly():
        assert zs.FrameSequence(link, 1, **options).run(2, 20.0)["acknowledged"].all()
