"""NR's transport block as the code of any frame."""

from dataclasses import replace

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config as sionna
from sionna.phy import nr
from sionna.phy.fec.ldpc import LDPC5GDecoder

import zak_sionna as zs
from tests.helpers import compiled, eagerly, reloaded
from zak_sionna.links.catalog import LINKS
from zak_sionna.sweeps.cluster.serialized import serialize

GRID, MODEL = zs.DDGrid(12, 8), zs.VehicularA(300.0)
# Three code blocks, of which one is shorter.
LARGE = zs.FrameConfig(zs.SinglePilot(zs.DDGrid(66, 64)), 6, 0.7, transport_block=True)


@pytest.fixture(scope="module")
def large():
    return zs.FrameTransmitter(LARGE), zs.FrameReceiver(LARGE)


def random_bits(config, frames=2):
    return sionna.np_rng.integers(2, size=(frames, config.num_information_bits)).astype("f")


def test_a_frame_has_the_bits_of_sionnas_encoder_also_in_redundancy_version_0(large):
    bits, size = random_bits(LARGE), 6 * LARGE.num_data_symbols
    encoder = nr.TBEncoder(LARGE.num_information_bits, size, 0.7, 6)
    assert (encoder.num_cbs, len(set(encoder.cw_lengths)), encoder.k_padding) == (3, 2, 0)
    assert LARGE.num_information_bits == pytest.approx(0.7 * size, rel=0.02)
    for version in None, 0:
        assert np.array_equal(large[0].encode(bits, version), encoder(bits))


def test_the_turbo_loop_gets_the_codeword_and_the_verdict_of_the_crc(large):
    code, bits = large[1].coded_modulation.code, random_bits(LARGE)
    signs = 2 * np.asarray(large[0].encode(bits)) - 1
    llr = 4 * signs + np.c_[[2.5, 8]] * sionna.np_rng.normal(size=signs.shape)
    decoded = code.decode_softly(llr := tf.constant(llr, tf.float32))
    theirs, meets_crc = large[1].decoder(llr)
    assert np.array_equal(decoded.passed, meets_crc)
    assert np.array_equal(decoded.passed, [True, False])
    assert np.array_equal(decoded.bits[0], theirs[0])
    assert np.array_equal(np.sign(decoded.posterior[0]), signs[0])


def test_a_retransmission_continues_each_blocks_codeword_under_the_same_scrambling(large):
    """TS 38.212, 5.4.2: version 2 starts at 33 Z, and the bits of a symbol are interleaved."""
    bits, block = random_bits(LARGE, 1), large[0].encoder.block
    ldpc, sent = block.ldpc_encoder, block.scrambler(large[0].encode(bits, 2)[:, None])[0, 0]
    first = block.scrambler(large[0].encode(bits)[:, None])[0, 0]
    start, length = 33 * ldpc.z - (ldpc.k_ldpc - ldpc.k), block.cw_lengths[-1]
    longer = type(ldpc)(ldpc.k, start + length)
    blocks = np.reshape(large[0].coded_modulation.code.code_blocks(tf.constant(bits)), (3, -1))
    word = np.asarray(longer(blocks[-1:]))[0]
    for own, part in (first, word[:length]), (sent, word[start:]):
        assert np.array_equal(own[-length:], part.reshape(6, -1).T.ravel())


@pytest.mark.parametrize("name", LINKS)
def test_every_link_codes_transport_blocks(name):
    link = LINKS[name].build(GRID, MODEL, transport_block=True)
    assert isinstance(link.encoder.block, nr.TBEncoder)
    assert link.num_information_bits == link.frame_config.num_information_bits
    bits, bits_hat = link(2, 35.0)
    assert np.array_equal(bits, bits_hat)


@pytest.mark.slow
def test_turbo_iterations_with_a_users_tb_decoder_save_frames_also_at_another_mcs(tmp_path):
    def link(**options):
        return zs.IterativeLink(GRID, zs.VehicularA(3e3), transport_block=True, **options)

    encoder = link().encoder
    decoder = zs.SionnaLayer(nr.TBDecoder, encoder, num_bp_iter=30)
    links = {"once": link(num_iter=1), "own": reloaded(link(decoder=decoder), tmp_path)}
    with eagerly():
        once, own = zs.sweep(links, total_snr_db=12, mcs=10, frames=48, batch_size=48).rows
    assert own["block_errors"] < 0.7 * once["block_errors"]


@pytest.mark.slow
def test_an_encoder_and_a_decoder_that_are_shared_serve_one_graph_after_another():
    encoder = zs.PrecodedLink(GRID, MODEL, transport_block=True).encoder
    stages = {"encoder": encoder, "decoder": zs.SionnaLayer(nr.TBDecoder, encoder)}
    link = zs.PrecodedLink(GRID, MODEL, transport_block=True, **stages)
    assert np.array_equal(*compiled(lambda: link(2, 30.0), xla=False)())
    for _ in range(2):
        assert compiled(lambda: link.send(2, 0.1).llr, xla=False)().shape == (2, 190)
    assert serialize("a", link)  # for a worker, which no graph's tensor could reach


def test_a_sequence_charges_the_crc_once():
    link = zs.ConventionalLink(GRID, MODEL, transport_block=True)
    with eagerly():
        run = zs.FrameSequence(link, 1).run(1, 35.0)
    assert run["spectral_efficiency"][0, 0] == pytest.approx(link.spectral_efficiency(0.0))


def test_training_reaches_through_the_ldpc_decoder():
    link = zs.PrecodedLink(GRID, MODEL, pdr_db=10.0, train_pdr=True, transport_block=True)
    trainer = zs.LinkTrainer(link, decoder_iterations=2)
    assert np.max(trainer(np.full(2, 40.0))) < 1e-3
    trainer.compile(keras.optimizers.Adam(0.5), run_eagerly=True)
    trainer.fit(np.full(16, 10.0), batch_size=16, verbose=0)
    assert link.pdr_db == pytest.approx(9.5, abs=0.01)


def test_refusals():
    plain, other = zs.PrecodedLink(GRID, MODEL), zs.OFDMLink(GRID, MODEL, transport_block=True)
    for message, options in {
        "needs a code": {"coderate": None},
        "coderate=0.05 gives a transport block": {"coderate": 0.05, "pilots": None},
        "give SionnaLayer.TBDecoder": {"decoder": zs.SionnaLayer(LDPC5GDecoder, plain.encoder)},
        "give SionnaLayer.TBEncoder": {"encoder": plain.encoder},
        "another TBEncoder": {"decoder": other.decoder},
        "make it for one frame": {"encoder": other.encoder},
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            zs.IterativeLink(zs.DDGrid(24, 16), MODEL, transport_block=True, **options)
    with pytest.raises(TypeError, match="transport_block='yes'"):
        replace(LARGE, transport_block="yes")
