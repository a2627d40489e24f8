"""A link takes the caller's bits, channels and receiver."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import Constellation, Demapper

import zak_sionna as zs
from tests.helpers import assert_close, compiled, eagerly, reloaded

GRID, VEH_A = zs.DDGrid(12, 6), zs.VehicularA(1e3)
FLAT = zs.DDPaths([1.0], 0.0, 0.0)
LINKS = [zs.PrecodedLink, zs.ConventionalLink, zs.IterativeLink, zs.OFDMLink]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def uncoded(make, channel=VEH_A, **options):
    once = {"num_iter": 1} if make is zs.IterativeLink else {}
    return make(GRID, channel, coderate=None, **once, **options)


def noise_db(sent):
    return 10 * np.log10(np.mean(np.abs(sent.x_hat - sent.symbols) ** 2, -1))


@pytest.mark.parametrize("make", LINKS)
def test_frame_i_has_row_i_of_the_bits_and_of_the_paths(make):
    link = uncoded(make, perfect_csi=True)
    bits = np.random.default_rng(0).random((3, link.num_information_bits)) > 0.5
    sent = link.send(3, 1e-4, bits=bits, channel=zs.DDPaths([[0.1], [1j], [0.3]], 0.0, 0.0))
    assert np.array_equal(sent.bits, bits)
    assert np.array_equal(link.decode(sent.llr), bits)
    assert noise_db(sent) == pytest.approx([-20, -40, -29.5], abs=2)


def test_users_have_an_axis_in_the_bits_and_the_paths():
    link = zs.OFDMLink(GRID, num_tx_ant=2, num_users=2)
    bits = np.zeros((2, 2, link.num_information_bits))
    bits[:, 1] = 1
    sent = link.send(2, 1e-3, bits=bits, channel=zs.DDPaths(np.eye(2)[..., None], 0.0, 0.0))
    assert np.array_equal(link.decode(sent.llr), bits)


@pytest.mark.parametrize(
    "model",
    [lambda: VEH_A, lambda: TDL("A", 1e-7, 3.5e9)],
    ids=["profile", "bare"],
)
def test_one_draw_serves_any_link_and_is_what_send_would_draw(model):
    model = model()
    ofdm, zak = uncoded(zs.OFDMLink, model), uncoded(zs.ConventionalLink, model, precision="double")
    config.seed = 1
    own = ofdm.send(8, 0.01).llr
    config.seed = 1
    drawn = ofdm.draw_channel(8)
    assert np.array_equal(ofdm.send(8, 0.01, channel=drawn).llr, own)

    h, taps = drawn.filters((1, 1), np.zeros(1))[:, 0], zak.send(8, 1e-9, channel=drawn).h_hat
    k, l = (size // 2 for size in taps.shape[1:])
    assert_close(taps[:, k, l], h[:, 1, 1], 0.05)


@pytest.mark.slow
def test_bits_and_channels_are_arguments_of_a_compiled_function():
    link = uncoded(zs.ConventionalLink, zs.TR38901Channel("tdl-a", 1e-7, 1e3))
    send = compiled(lambda bits, channel: link.send(2, 0.0, bits=bits, channel=channel).x_hat)
    bits = tf.ones([2, link.num_information_bits])
    for drawn in link.draw_channel(2), link.draw_channel(2):
        assert_close(send(bits, drawn), link.send(2, 0.0, bits=bits, channel=drawn).x_hat, 1e-3)
    assert send.experimental_get_tracing_count() == 1


def test_a_frame_under_a_gradient_tape_follows_its_paths():
    link, gain = uncoded(zs.ConventionalLink), tf.Variable([[0.5], [1.0]])
    with tf.GradientTape() as tape:
        sent = link.send(2, 0.01, channel=zs.DDPaths(gain, 0.0, 0.0))
        loss = tf.reduce_sum(sent.no_eff)
    assert np.all(tape.gradient(loss, gain) < 0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bits": np.ones((2, 5))}, r"bits has shape \(2, 5\) but must be \(2, 142\)"),
        ({"bits": np.ones((3, 142))}, r"\(3, 142\) but must be"),
        ({"bits": np.full((2, 142), -1)}, "bits holds -1: give only 0 and 1"),
        ({"bits": np.full((2, 142), np.nan)}, "bits holds nan"),
        ({"channel": VEH_A}, "channel is a VehicularA: give what draw_channel returns"),
        ({"channel": zs.DDPaths(np.ones((3, 1)), 0.0, 0.0)}, r"axes \[3\] but must have \[batch"),
        ({"channel": zs.DDPaths(np.ones((2, 2, 1, 1)), 0.0, 0.0)}, r"axes \[2, 2, 1\]"),
        ({"channel": zs.DDPaths([1, 1], [0, 2e-5], 0.0)}, "delay=2e-05 s lies outside"),
        ({"channel": zs.DDPaths([1.0], 0.0, 48e3)}, "doppler=48000 Hz exceeds"),
    ],
)
def test_bits_and_paths_that_do_not_fit_are_refused(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        uncoded(zs.PrecodedLink).send(2, 0.1, **given)


def test_a_draw_that_does_not_fit_is_refused():
    tdl = zs.TR38901Channel("tdl-a", 1e-7, 1e3)
    link = uncoded(zs.PrecodedLink, tdl, csit="stale")
    for other, frames, message in (
        (uncoded(zs.OFDMLink, tdl), 3, r"leading axes \[3\]"),
        (uncoded(zs.OFDMLink, tdl, num_rx_ant=2), 2, r"leading axes \[2, 2, 1\]"),
        (uncoded(zs.OFDMLink), 2, "delays up to 2.51e-06 s.* build it on the same model"),
        (uncoded(zs.OFDMLink, tdl), 2, "the longest frame and the earliest csit"),
    ):
        with pytest.raises(ValueError, match=message):
            link.send(2, 0.1, channel=other.draw_channel(frames))


@keras.saving.register_keras_serializable("tests")
class HardWired(keras.layers.Layer):
    """Reads the data off a frame that has met no channel. It starts with its signs wrong."""

    def __init__(self, indices, streams=(), **kwargs):
        super().__init__(**kwargs)
        self.indices, self.streams = list(indices), tuple(streams)
        self.gain = self.add_weight(shape=(), initializer=keras.initializers.Constant(0.01))

    def call(self, y, no):
        data = tf.gather(tf.reshape(y, [tf.shape(no)[0], *self.streams, -1]), self.indices, axis=-1)
        parts = tf.stack([tf.math.real(data), tf.math.imag(data)], -1)
        return self.gain * tf.reshape(parts, [-1, *self.streams, 2 * len(self.indices)])


def with_receiver(make, channel=FLAT, streams=(), **options):
    plain = make(GRID, channel, **options)
    if make is zs.OFDMLink:
        layout = plain._layout
        mask = np.pad(~layout.pilot_mask, [(0, 0), layout.guard_carriers])
    else:
        mask = plain.pilots.data_mask
    return make(
        GRID, channel, receiver=HardWired(np.flatnonzero(mask).tolist(), streams), **options
    )


@pytest.mark.parametrize("make", LINKS)
def test_a_receiver_stage_trains_and_sweeps_on_every_link(make):
    link = with_receiver(make, coderate=None)
    trainer = zs.LinkTrainer(link)
    trainer.compile(keras.optimizers.Adam(1.0), run_eagerly=True)
    with eagerly():
        (before,) = zs.sweep({"a": link}, ebno_db=20, frames=2, batch_size=2).rows
        trainer.train_on_batch(np.full(2, 20.0))
        results = zs.sweep({"a": link}, ebno_db=20, frames=2, batch_size=2)
    assert (before["ber"], results.rows[0]["bit_errors"]) == (1, 0)
    assert not {"ser", "symbol_errors", "sinr_db", "mse_over_no_eff_db"} & before.keys()
    assert results.plot().axes[0].get_ylabel() == "Bit error rate"
    with pytest.raises(ValueError, match="gives LLRs and no symbols"):
        link.symbol_errors(link.send(1, 0.1))


@pytest.mark.parametrize(
    ("make", "options", "streams"),
    [
        (zs.IterativeLink, {"num_rx_ant": 2, "num_tx_ant": 2}, (2,)),
        (zs.OFDMLink, {"num_rx_ant": 2, "num_tx_ant": 2}, (2,)),
        (zs.PrecodedLink, {"num_users": 2, "num_tx_ant": 2}, ()),
        (zs.OFDMLink, {"num_users": 2, "num_tx_ant": 2}, ()),
    ],
)
def test_a_receiver_stage_serves_streams_together_and_users_apart(make, options, streams):
    apart = zs.DDPaths(2**0.5 * np.eye(2)[..., None], 0.0, 0.0)
    link = with_receiver(make, apart, streams, coderate=None, **options)
    link.receiver.gain.assign(-1.0)
    with eagerly():
        (row,) = zs.sweep({"a": link}, ebno_db=25, frames=3, batch_size=3).rows
    assert (row["bit_errors"], row["ber_user_1_is_upper_bound"]) == (0, True)


def test_a_functional_model_is_a_receiver_that_saves(tmp_path):
    pilots = zs.SinglePilot(GRID)
    y, no, qpsk = (
        keras.Input(GRID.shape, dtype="complex64"),
        keras.Input(()),
        Constellation("qam", 2),
    )
    equalizer = zs.OneTapEqualizer(pilots, constellation=qpsk)
    x_hat, no_eff = equalizer(y, *zs.PilotEstimator(pilots)(y, no), no)
    network = keras.Model([y, no], zs.SionnaLayer(Demapper, "app", "qam", 2)(x_hat, no_eff))
    llrs = []
    for link in reloaded(zs.PrecodedLink(GRID, receiver=network), tmp_path), zs.PrecodedLink(GRID):
        config.seed = 1
        llrs.append(link.send(2, 0.1).llr)
    assert_close(*llrs, 1e-5)


def test_a_receiver_stage_has_harq_and_link_adaptation():
    link = with_receiver(zs.OFDMLink)
    link.receiver.gain.assign(-(8**0.5) / float(link.total_snr_db_to_no(3.0)))
    options = {"link_adaptation": True, "max_transmissions": 2, "feedback_delay": 1}
    with eagerly():
        trace = zs.FrameSequence(link, 3, num_startup_frames=0, **options).run(8, 3.0)
    assert 2 < np.median(trace["mcs"][:, -1]) <= 9  # QPSK, which this receiver is made for
    assert np.mean(trace["sinr_db"]) == pytest.approx(2.7, abs=0.7)
    assert trace["acknowledged"][trace["transmission"] == 2].all()
    assert trace["acknowledged"].mean() > 0.6


def test_a_receiver_stage_refuses_what_it_would_leave_unused():
    class Own(zs.ConventionalLink):
        def transmit(self, symbols, channel, no):
            return symbols, no

    stage = HardWired([0])
    for make, options, unused in (
        (zs.PrecodedLink, {"perfect_csi": True}, "perfect_csi"),
        (zs.OFDMLink, {"num_iter": 2}, "num_iter"),
        (zs.IterativeLink, {"equalizer": keras.layers.Identity()}, "equalizer"),
        (Own, {}, "Own.transmit"),
    ):
        with pytest.raises(ValueError, match=f"so {unused} would have no effect"):
            make(GRID, receiver=stage, **options)
    with pytest.raises(ValueError, match=r"receiver's output has shape \(1, 2\).* 142"):
        zs.PrecodedLink(GRID, receiver=stage).send(1, 0.1)


@pytest.mark.parametrize(
    "channel", [lambda: VEH_A, lambda: TDL("A", 1e-7, 3.5e9)], ids=["ours", "bare"]
)
def test_a_functional_model_draws_new_channels_in_every_step(channel):
    channel, bits = channel(), keras.Input((5,))
    model = keras.Model(bits, zs.GenerateDDChannel(GRID, channel)(bits))
    h = model.predict(np.zeros((5, 5)), batch_size=2, verbose=0)
    assert len(np.unique(h[:, h.shape[1] // 2, h.shape[2] // 2])) == 5
    link, filters = uncoded(zs.ConventionalLink, channel), []
    for draw in lambda: model(np.zeros((2, 5))), lambda: link.dd_filter(link.draw_channel(2)):
        config.seed = 1
        filters.append(draw())
    assert np.array_equal(*filters)


def test_generated_channels_have_the_antenna_axes_save_and_need_a_batch(tmp_path):
    layer = zs.GenerateDDChannel(GRID, VEH_A, num_tx_ant=3, num_users=2)
    keras.Sequential([keras.Input(()), layer]).save(tmp_path / "model.keras")
    (layer,) = keras.saving.load_model(tmp_path / "model.keras").layers
    assert layer(np.zeros(4)).shape[:3] == (4, 2, 3)
    with pytest.raises(ValueError, match="and not a batch size"):
        layer(4)
