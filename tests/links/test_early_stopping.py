"""Work ends for a block or a frame once it meets its parity checks, and nothing else changes."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GEncoder, cn_update_phi

import zak_sionna as zs
from tests.helpers import compiled
from zak_sionna.frames import turbo
from zak_sionna.frames.codes.blocks import Segmentation
from zak_sionna.frames.codes.frame_code import BlockCode
from zak_sionna.frames.codes.sionna_codes import ldpc_decoder, ldpc_encoder
from zak_sionna.layers.internals import call_scope
from zak_sionna.numerics.loops import until_done


def code_of(symbols, bits, rate, **options):
    blocks = Segmentation.of(symbols, bits, rate)
    encoder = ldpc_encoder(blocks, bits, "single")
    return BlockCode(blocks, rate, encoder, ldpc_decoder(encoder, **options))


def received(code, frames):
    """From hopeless to clean."""
    rng = np.random.default_rng(0)
    sent = rng.integers(2, size=(frames, code.num_information_bits)).astype("float32")
    snr = np.geomspace(0.01, 30, frames)[:, None]
    llr = 2 * snr * (2 * code.encode(tf.constant(sent)).numpy() - 1)
    llr = llr + 2 * np.sqrt(snr) * rng.normal(size=llr.shape)
    return sent, tf.constant(llr.clip(-20, 20), tf.float32)


@pytest.mark.parametrize("width", [1, 3, 9])
def test_each_item_gets_its_own_steps_and_no_more(width):
    needed, calls = tf.constant([1, 9, 2, 4, 1, 1, 3]), []

    def step(items, ages, total):
        calls.append(None)
        total = tf.where(ages == 0, 0, total) + items
        return total, total, ages + 1 == tf.gather(needed, items)

    found = until_done(step, tf.zeros(width, tf.int32), 0 * needed, width, 5, -needed)
    assert found.numpy().tolist() == [0, 5, 4, 12, 4, 5, 18]
    assert len(calls) == {1: 17, 3: 6, 9: 5}[width]


@pytest.mark.parametrize(
    ("symbols", "bits", "rate"), [(80, 2, 0.5), (80, 4, 0.95), (75, 1, 0.2), (2901, 6, 0.5)]
)
def test_it_decides_as_sionna_does_and_passes_only_what_it_has_decoded(symbols, bits, rate):
    code, frames = code_of(symbols, bits, rate), 40 if symbols < 100 else 6
    (sent, llr), blocks = received(code, frames), code.blocks
    bits_hat, (extrinsic, passed) = compiled(
        lambda x: (code.decode(x), code.feedback(x, None)), False
    )(llr)
    sionnas = blocks.per_block(code.decoder, llr, blocks.n, blocks.k)
    right = np.all(sionnas == sent, -1)
    assert passed.numpy().tolist() == right.tolist() == np.all(bits_hat == sent, -1).tolist()
    assert 0 < right.sum() < frames
    soft = ldpc_decoder(code.encoder, hard_out=False, return_infobits=False)
    full = blocks.per_block(soft, llr, blocks.n, blocks.n).numpy()
    ours = (extrinsic + llr).numpy()[:, : full.shape[1]]
    assert np.allclose(ours[0], full[0], atol=1e-3)
    assert np.allclose(ours[right], 20 * np.sign(full[right]), atol=1e-4)


def test_only_training_runs_all_iterations():
    def counting(*inputs):
        iterations.append(None)
        return cn_update_phi(*inputs)

    code, iterations = code_of(40, 2, 0.5, cn_update=counting, num_iter=7), []
    zeros = tf.fill([2, 80], -5.0)
    code.decode(zeros)
    stopped = len(iterations)
    with call_scope(None, training=True):
        code.decode(zeros)
    assert (stopped < 4, len(iterations) - stopped) == (True, 7)


@pytest.mark.parametrize("options", [{"cn_schedule": "layered"}, {"cn_update": "minsum"}])
def test_a_decoder_of_the_users_keeps_its_settings(options):
    code = code_of(40, 2, 0.5, num_iter=2, **options)
    llr = received(code, 8)[1]
    assert np.array_equal(code.decode(llr), code.decoder(llr))


@pytest.mark.parametrize(("symbols", "bits", "rate"), [(323, 2, 120 / 1024), (100, 4, 0.04)])
def test_a_low_rate_repeats_the_circular_buffer_and_adds_up_the_llrs(symbols, bits, rate):
    code, size = code_of(symbols, bits, rate), symbols * bits
    sent, llr = received(code, 8)
    k = round(size * rate)
    word = LDPC5GEncoder(k, 5 * k)(sent).numpy()
    # Sections 5.4.2.1 and 5.4.2.2 of TS 38.212.
    sources = [(i * symbols + j) % (5 * k) for j in range(symbols) for i in range(bits)]
    assert np.array_equal(code.encode(tf.constant(sent)), word[:, sources])
    sums = [np.bincount(sources, frame) for frame in llr.numpy()]
    assert np.allclose(code.blocks.combined(llr), sums, atol=1e-4)
    extrinsic, passed = code.feedback(llr, None)
    assert np.array_equal(code.decode(llr)[-3:], sent[-3:])
    assert np.array_equal((extrinsic + llr)[passed] > 0, word[:, sources][passed] > 0)


@pytest.mark.slow
def test_frames_that_take_turns_end_as_in_a_whole_batch(monkeypatch):
    monkeypatch.setattr(turbo, "_MOST_FRAMES", 4)
    link = zs.OFDMLink(zs.DDGrid(8, 6), num_iter=3, num_rx_ant=2, num_tx_ant=2)
    no = np.geomspace(2, 0.003, 11)
    llrs = []
    for send in link.send, compiled(link.send, xla=False):
        config.seed = 1
        llrs.append(send(11, tf.constant(no, tf.float32)).llr)
    assert np.allclose(*llrs, rtol=0.02, atol=0.02)
