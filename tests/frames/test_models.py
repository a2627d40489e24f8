"""The transmitter and the receiver in a user's own Keras model."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config as sionna
from sionna.phy.channel import RayleighBlockFading
from sionna.phy.channel.tr38901 import TDL

import zak_sionna as zs
from tests.helpers import assert_close, error_db, gaussian, reloaded

GRID, MODEL = zs.DDGrid(12, 8), zs.VehicularA(1e3)
ONE_TAP, STRIP = zs.FrameConfig(zs.SinglePilot(GRID)), zs.FrameConfig(zs.EmbeddedPilot(GRID, 6))


def random_bits(config, frames):
    return sionna.np_rng.integers(2, size=(frames, config.num_information_bits)).astype("f")


@pytest.mark.slow
def test_under_xla_a_turbo_receiver_takes_any_batch_and_depends_on_its_inputs_alone():
    config = zs.OFDMLink(GRID, MODEL).frame_config
    rx = zs.FrameReceiver(config, MODEL, num_iter=2, output=("bits", "h_hat"))
    bits = random_bits(config, 3)
    r = zs.FrameChannel(config, MODEL)(zs.FrameTransmitter(config)(bits), MODEL(3), 1e-3)
    specs = [tf.TensorSpec([None, config.num_samples], tf.complex64)]
    run = tf.function(lambda r: rx(r, 1e-3), input_signature=specs, jit_compile=True)
    (bits_hat, h_hat), alone = run(r), rx(r[1:2], 1e-3)
    assert np.array_equal(bits_hat, bits)
    assert_close(alone[1], h_hat[1:2], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [zs.OFDMLink, zs.AFDMLink])
def test_fit_under_xla_reaches_through_the_turbo_loop_with_an_unknown_batch_size(kind):
    config, points = kind(zs.DDGrid(8, 6), MODEL).frame_config, zs.TrainableConstellation(2)
    tx, before = zs.FrameTransmitter(config, constellation=points), points().numpy()
    rx = zs.FrameReceiver(config, MODEL, num_iter=2, constellation=points, output="llr")
    bits, data = keras.Input((config.num_information_bits,)), random_bits(config, 8)
    r = zs.FrameChannel(config, MODEL)(tx(bits), zs.GeneratePaths(MODEL)(bits), 0.03)
    model = keras.Model(bits, rx(r, 0.03))
    model.compile("adam", keras.losses.BinaryCrossentropy(from_logits=True), jit_compile=True)
    batches = tf.data.Dataset.from_tensor_slices((data, tx.encode(data))).batch(8)
    assert 0 < model.fit(batches, verbose=0).history["loss"][0] < 0.25
    assert 1e-4 < np.abs(points() - before).max() < 0.01


class Autoencoder(keras.Model):
    def __init__(self):
        super().__init__()
        points = {"constellation": zs.TrainableConstellation(2)}
        self.draw, self.air = zs.GeneratePaths(MODEL), zs.FrameChannel(ONE_TAP, MODEL)
        self.tx = zs.FrameTransmitter(ONE_TAP, MODEL, precoder=zs.RZFPrecoder(GRID), **points)
        self.rx = zs.FrameReceiver(ONE_TAP, output="llr", **points)

    def call(self, bits):
        paths = self.draw(bits)
        llr = self.rx(self.air(self.tx(bits, paths, 0.1), paths, 0.1), 0.1)
        self.add_loss(
            tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(self.tx.encode(bits), llr))
        )
        return llr


def test_a_layer_that_both_ends_share_is_still_shared_after_loading(tmp_path):
    shared, bits = {"constellation": zs.TrainableConstellation(2)}, keras.Input((48,))
    s = zs.FrameTransmitter(STRIP, **shared)(bits)
    r = zs.FrameChannel(STRIP, MODEL)(s, zs.GeneratePaths(MODEL)(bits), 0.1)
    model = keras.Model(bits, zs.FrameReceiver(STRIP, output="llr", **shared)(r, 0.1))
    model.set_weights([1.5 * x + np.arange(4) for x in model.get_weights()])
    loaded = reloaded(model, tmp_path)
    assert len(loaded.weights) == 2
    assert all(map(np.array_equal, loaded.get_weights(), model.get_weights()))


@pytest.mark.slow
def test_a_subclassed_model_trains_a_constellation_that_both_ends_share():
    model = Autoencoder()
    before = model.tx.constellation.get_weights()
    model.compile(keras.optimizers.Adam(0.01), run_eagerly=True)
    loss = model.fit(random_bits(ONE_TAP, 16), batch_size=16, verbose=0).history["loss"][0]
    assert 0 < loss < 0.25
    assert len(model.trainable_weights) == len(before)
    for old, new in zip(before, model.rx.constellation.get_weights(), strict=True):
        assert np.allclose(np.abs(new - old).max(), 0.01, atol=1e-3)


def test_a_functional_model_with_an_amplifier_and_a_tdl_is_saved_whole(tmp_path):
    config = zs.FrameConfig(STRIP.pilots, oversampling=4)
    tdl, amplifier = zs.TR38901Channel("tdl-a", 1e-7, 500.0), zs.RappAmplifier(12.0)
    bits = keras.Input((config.num_information_bits,))
    s = amplifier(zs.FrameTransmitter(config)(bits), nominal_power=config.nominal_power())
    r = zs.WaveformChannel(GRID, 4)(s, zs.GeneratePaths(tdl)(bits), 1e-4)
    model = keras.Model(bits, zs.FrameReceiver(config, impairments=[amplifier])(r, 1e-4))
    model.save(tmp_path / "model.keras")
    loaded, sent = keras.saving.load_model(tmp_path / "model.keras"), random_bits(config, 3)
    assert model.output.shape == bits.shape
    assert np.array_equal(loaded(sent), sent)
    assert loaded.layers[-1].config == config


@pytest.mark.parametrize(
    "model",
    [
        lambda: MODEL,
        lambda: zs.TR38901Channel("cdl-b", 3e-7, 2e3),
        lambda: TDL("D", 1e-7, 3.5e9, min_speed=100.0),
        lambda: RayleighBlockFading(1, 1, 1, 1),
        lambda: zs.DDPaths([0.8, 0.6j], [0, 1e-6], [300.0, -900.0]),
    ],
    ids=["profile", "CDL", "bare TDL", "block fading", "paths"],
)
def test_a_draw_of_any_model_is_one_channel_on_the_waveform_and_on_the_grid(model):
    paths, x = zs.GeneratePaths(model())(np.zeros(32)), gaussian(0, 32, 12, 8)
    y = zs.ZakDemodulator(GRID, 4)(zs.WaveformChannel(GRID, 4)(zs.ZakModulator(GRID, 4)(x), paths))
    assert error_db(y, zs.DDChannel(GRID)(x, zs.effective_channel(GRID, paths))) < -35
    assert np.mean(np.abs(y) ** 2) == pytest.approx(1, abs=0.4)


def test_a_frame_that_outlasts_the_draw_asks_for_a_duration():
    grid, tdl = zs.DDGrid(4, 96, 2e3), zs.TR38901Channel("tdl-a", 1e-7, 900.0)
    with pytest.raises(ValueError, match="give GeneratePaths a duration"):
        zs.effective_channel(grid, zs.GeneratePaths(tdl)([0]))
    h = zs.effective_channel(grid, zs.GeneratePaths(tdl, 0.08)(np.zeros(8)))
    assert np.sum(np.abs(h) ** 2) / 8 == pytest.approx(1, abs=0.2)


def receive(config=STRIP, size=96, **inputs):
    return zs.FrameReceiver(config)(np.ones((2, size)), 0.1, **inputs)


def transmit(config=STRIP, value=1, **inputs):
    return zs.FrameTransmitter(config)(np.full((2, config.num_information_bits), value), **inputs)


MISTAKES = {
    "config=.* is not": lambda: zs.FrameReceiver(STRIP.pilots),
    "coderate=2 is not valid": lambda: zs.FrameConfig(STRIP.pilots, coderate=2),
    "pilots=.* is not": lambda: zs.FrameConfig(GRID),
    "give FrameReceiver the channel model": lambda: zs.FrameReceiver(STRIP, num_iter=2),
    "no argument estimater": lambda: zs.FrameReceiver(STRIP, estimater=None),
    "output='symbols'": lambda: zs.FrameReceiver(STRIP, output="symbols"),
    r"r has shape \(2, 95\) but must be \[batch, 96\]": lambda: receive(size=95),
    "perfect_csi=True and the true channel h go together": lambda: receive(h=np.ones((2, 1, 1))),
    "soft_buffer has shape": lambda: receive(soft_buffer=np.ones((2, 5))),
    "bits holds 2": lambda: transmit(value=2),
    "redundancy_version=4": lambda: transmit(redundancy_version=4),
    "does not precode": lambda: transmit(h=np.ones((2, 1, 1)), no=0.1),
    "give the FrameConfig oversampling=4": lambda: zs.FrameChannel(
        STRIP, MODEL, rx_impairments=[zs.ADC(8)]
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
