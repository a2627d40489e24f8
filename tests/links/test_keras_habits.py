"""A stage of the user's behaves in a link as it does in a plain Keras model."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GDecoder
from sionna.phy.mapping import Constellation, Mapper

import zak_sionna as zs
from tests.helpers import assert_close, compiled
from zak_sionna.sweeps.cluster.serialized import Copy, serialize
from zak_sionna.sweeps.identity import identity_of

GRID, IDENTITY = zs.DDGrid(8, 4), zs.DDPaths([1.0], [0.0], [0.0])
LINKS = [zs.PrecodedLink, zs.ConventionalLink, zs.OFDMLink]
QPSK = Constellation("qam", 2, precision="single").points
register = keras.saving.register_keras_serializable("tests")
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:Gradients do not exist", "ignore:The channel does not crystallize"
)


class Spy(keras.layers.Layer):
    """Counts its calls in training mode, adds a loss of 1, and runs its stage in inference mode."""

    frame_times = (0.0,)

    def __init__(self, stage):
        super().__init__()
        self.stage = stage
        self.calls = self.add_weight(shape=(), initializer="zeros", trainable=False)
        self.cost = self.add_weight(shape=(), initializer="ones")

    def call(self, first, second=None, third=None, fourth=None, points=None, training=False):
        if training:
            self.calls.assign_add(1)
        self.add_loss(1.0 * self.cost)
        inputs = [x for x in (second, third, fourth) if x is not None]
        return self.stage(first, *inputs, training=False)


class OwnLink(zs.ZakLink):
    def __init__(self, grid, channel, **options):
        pilots = zs.SinglePilot(grid)
        super().__init__(pilots, channel, **options)
        self.add_stages(options, equalizer=lambda: zs.OneTapEqualizer(pilots))

    def transmit(self, symbols, channel, no):
        run, h = self.run_stage, self.dd_filter(channel)
        s = run(self.modulator, run(self.grid_mapper, symbols))
        y = run(self.demodulator, run(self.dd_channel, s, h, no))
        return self.equalizer(y, *run(self.estimator, y, no), no)


def spied_on(make):
    options = {"interpolation": "linear"} if make is zs.OFDMLink else {}
    default = make(GRID, IDENTITY, constellation=zs.TrainableConstellation(2), **options)
    decoder = zs.SionnaLayer(LDPC5GDecoder, default.encoder, num_iter=2)
    stages = {x: own for x in default.STAGES if (own := getattr(default, x)) is not None}
    stages["decoder"] = decoder
    if hasattr(stages["equalizer"], "pilots"):
        stages["equalizer"] = zs.OneTapEqualizer(
            default.pilots, constellation=Constellation("qam", 2)
        )
    spies = {name: Spy(stage) for name, stage in stages.items()}
    if make is zs.PrecodedLink:
        spies["csit"] = Spy(zs.NoisyCSIT(zs.DDSupport(-1, 1, 1), -30.0))
    return make(GRID, IDENTITY, **spies), spies


def calls(spies):
    return {name: int(spy.calls.numpy()) for name, spy in spies.items()}


@pytest.mark.parametrize("make", [zs.PrecodedLink, zs.OFDMLink, OwnLink])
def test_every_stage_trains_once_a_batch_and_adds_its_loss_once(make):
    link, spies = spied_on(make)
    link(2, 10.0)
    assert set(calls(spies).values()) == {0}
    link(2, 10.0, training=True)
    assert calls(spies) == dict.fromkeys(spies, 1)
    assert len(link.losses) == len(spies)
    link.symbol_errors(link.send(2, 0.1, training=True))
    assert calls(spies) == dict.fromkeys(spies, 2) | {"decoder": 1}
    assert len(link.losses) == len(spies) - 1


@pytest.mark.slow
def test_fit_trains_while_evaluate_predict_and_sweep_infer():
    link, spies = spied_on(OwnLink)
    trainer, ebno_db = zs.LinkTrainer(link), np.full(4, 30.0)
    trainer.compile(keras.optimizers.SGD(1e-5), run_eagerly=True)
    loss = trainer.fit(ebno_db, batch_size=2, verbose=0).history["loss"][0]
    assert loss == pytest.approx(len(spies) - 1, abs=0.01)
    trainer.evaluate(ebno_db, verbose=0)
    trainer.predict(ebno_db, verbose=0)
    zs.sweep({"a": link}, ebno_db=10, frames=2, batch_size=2)
    assert calls(spies) == dict.fromkeys(spies, 2) | {"decoder": 0}


@register
class Refiner(keras.layers.Layer):
    """A demapper without ``build``."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.dense = keras.layers.Dense(2)

    def call(self, x_hat, no_eff):
        llr = self.dense(tf.stack([tf.math.real(x_hat), tf.math.imag(x_hat)], -1))
        return tf.reshape(llr, [-1, 2 * x_hat.shape[-1]])


@register
class Points(keras.layers.Layer):
    """A constellation without ``build``, and without an input."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.dense = keras.layers.Dense(1, kernel_regularizer=keras.regularizers.L2(100.0))

    def call(self, anchor):
        return QPSK * tf.exp(tf.complex(0.0, self.dense(tf.ones([1, 1]))[0]))


@register
class Decoder(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.net = keras.Sequential([keras.layers.BatchNormalization(), keras.layers.Dense(31)])

    def call(self, llr):
        return tf.cast(self.net(llr) > 0, tf.float32)


def neural_link(**options):
    bits = keras.Input((1, 31))
    return zs.PrecodedLink(
        GRID,
        IDENTITY,
        encoder=keras.Model(bits, keras.layers.Concatenate()([bits, bits])),
        constellation=Points(),
        modulator=keras.Sequential(
            [keras.Input(GRID.shape, dtype="complex64"), zs.ZakModulator(GRID)]
        ),
        demapper=Refiner(),
        decoder=Decoder(),
        **options,
    )


def outputs(link):
    config.seed = 1
    return link.send(4, 0.1).llr


@pytest.mark.slow
def test_stages_without_build_are_trained_and_keep_their_weights(tmp_path):
    link = neural_link()
    before = link.demapper.get_weights()
    assert len(link.weights) == 10
    trainer = zs.LinkTrainer(link)
    trainer.compile(keras.optimizers.SGD(0.001), run_eagerly=True)
    penalty = 100 * float(link.constellation.dense.kernel[0, 0]) ** 2
    assert 0 < trainer.fit(np.full(4, 10.0), verbose=0).history["loss"][0] - penalty < 3
    assert not np.array_equal(before[0], link.demapper.get_weights()[0])

    link.save(tmp_path / "link.keras")
    trainer.save(tmp_path / "trainer.keras")
    link.save_weights(tmp_path / "link.weights.h5")
    fresh = neural_link()
    fresh.load_weights(tmp_path / "link.weights.h5")
    for copy in (
        fresh,
        keras.saving.load_model(tmp_path / "link.keras"),
        keras.saving.load_model(tmp_path / "trainer.keras").link,
        Copy("a", serialize("a", link)).link,
    ):
        assert all(map(np.array_equal, copy.get_weights(), link.get_weights()))
        assert_close(outputs(copy), outputs(link), 1e-6)


def test_weights_set_before_any_call_are_those_that_a_sweep_runs():
    link = zs.ConventionalLink(GRID, IDENTITY, coderate=None, demapper=Refiner())
    link.set_weights([-np.eye(2), np.zeros(2)])
    assert zs.sweep({"a": link}, ebno_db=30, frames=8, batch_size=8).rows[0]["bit_errors"] == 0


def test_building_leaves_the_random_streams_alone():
    draws = []
    for build in neural_link, lambda: None:
        config.seed = 5
        build()
        draws.append((float(config.tf_rng.normal([])), config.np_rng.random(), config.seed))
    assert draws[0] == draws[1]


def test_the_user_is_told_of_a_stage_that_could_not_be_built():
    with pytest.warns(UserWarning, match="trial batch failed.* not built"):
        zs.PrecodedLink(GRID, IDENTITY, demodulator=Refiner())


def settings_of(link):
    return link.max_doppler, link.pdr_db


@pytest.mark.parametrize("source_trains", [False, True])
@pytest.mark.parametrize("target_trains", [False, True])
def test_weights_carry_only_what_was_learned(source_trains, target_trains, tmp_path):
    def make(doppler, pdr_db, trains):
        return zs.ConventionalLink(
            GRID, zs.VehicularA(doppler), coderate=None, pdr_db=pdr_db, train_pdr=trains
        )

    source, target = make(100.0, 3.0, source_trains), make(7e3, -5.0, target_trains)
    expected = (7e3, 3 if source_trains else -5)
    source.save_weights(tmp_path / "a.weights.h5")
    source.save(tmp_path / "a.keras")
    for name in "a.weights.h5", "a.keras":
        target.pdr_db = -5.0
        target.load_weights(tmp_path / name)
        assert settings_of(target) == expected
    if source_trains == target_trains:
        target.pdr_db = -5.0
        target.set_weights(source.get_weights())
        assert settings_of(target) == expected


def test_whole_models_and_recipes_carry_the_current_settings(tmp_path):
    link = zs.PrecodedLink(GRID, demapper=Refiner())
    link.max_doppler, link.pdr_db = 2e3, -4.0
    zs.LinkTrainer(link).save(tmp_path / "a.keras")
    for copy in (
        keras.saving.load_model(tmp_path / "a.keras").link,
        Copy("a", serialize("a", link)).link,
    ):
        assert settings_of(copy) == (2e3, -4)
        assert identity_of(copy) == identity_of(link)


class Limiter(keras.layers.Layer):
    def __init__(self):
        super().__init__()
        self.demodulator = zs.ZakDemodulator(GRID)

    def call(self, r):
        while tf.reduce_max(tf.abs(r)) > 1:
            r = r / 2
        return self.demodulator(r)


@pytest.mark.slow
def test_python_control_flow_on_tensors_compiles():
    link = zs.PrecodedLink(GRID, IDENTITY, coderate=None, demodulator=Limiter())
    assert np.array_equal(*compiled(link)(4, 40.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("way", "through"),
    [
        (
            "in a plain graph",
            lambda x: tf.reshape(tf.numpy_function(np.copy, [x], x.dtype), x.shape),
        ),
        ("eagerly", lambda x: tf.constant(x.numpy())),
    ],
)
def test_a_sweep_runs_a_stage_that_xla_cannot(way, through, monkeypatch):
    monkeypatch.setattr("zak_sionna.sweeps.engine.is_short", lambda *_: False)

    class Demodulator(Limiter):
        def call(self, r):
            return self.demodulator(through(r))

    link = zs.ConventionalLink(GRID, IDENTITY, coderate=None, demodulator=Demodulator())
    with pytest.warns(UserWarning, match=f"does not run under XLA, so it runs {way}") as caught:
        rows = zs.sweep({"a": link}, ebno_db=[-5, 40], frames=8, batch_size=4).rows
    assert len([w for w in caught if "XLA" in str(w.message)]) == 1
    assert rows[0]["ber"] > 0.1
    assert rows[1]["bit_errors"] == 0


@pytest.mark.parametrize("make", LINKS)
def test_points_without_unit_energy_are_warned_of(make):
    loud = Constellation("custom", 2, points=QPSK * 2**0.5)
    with pytest.warns(UserWarning, match=r"2 times the mean energy.*\+3.0 dB.*scale the points"):
        make(GRID, IDENTITY, mapper=zs.SionnaLayer(Mapper, constellation=loud))
    loud.normalize = True
    make(GRID, IDENTITY, mapper=zs.SionnaLayer(Mapper, constellation=loud))


class Scaled(keras.layers.Layer):
    def __init__(self, stage, gain):
        super().__init__()
        self.stage = stage
        self.gain = self.add_weight(shape=(), initializer=keras.initializers.Constant(gain))

    def call(self, x):
        return self.stage(x) * tf.complex(self.gain, 0.0)


def test_a_sweep_warns_of_points_whose_energy_has_drifted():
    constellation = Scaled(zs.TrainableConstellation(2), 1.0)
    link = zs.ConventionalLink(GRID, IDENTITY, coderate=None, constellation=constellation)
    constellation.gain.assign(0.5)
    with pytest.warns(UserWarning, match="0.25 times the mean energy"):
        zs.sweep({"a": link}, ebno_db=10, frames=2, batch_size=2)


@pytest.mark.parametrize(
    ("make", "name"), [(zs.PrecodedLink, "grid_mapper"), (zs.OFDMLink, "modulator")]
)
def test_a_stage_that_changes_the_energy_sent_is_warned_of(make, name):
    stage = getattr(make(GRID, IDENTITY), name)
    make(GRID, IDENTITY, num_bits_per_symbol=6, **{name: Scaled(stage, 1.0)})
    with pytest.warns(UserWarning, match=rf"the {name} given.*\+[56]\.\d dB"):
        make(GRID, IDENTITY, **{name: Scaled(stage, 2.0)})
