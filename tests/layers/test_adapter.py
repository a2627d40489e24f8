import keras
import numpy as np
import pytest
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder, WeightedBPCallback
from sionna.phy.fec.linear import LinearEncoder
from sionna.phy.mapping import Constellation, Demapper, Mapper

import zak_sionna as zs
from tests.helpers import assert_close
from zak_sionna import SionnaLayer
from zak_sionna.sweeps.cluster.serialized import Copy, serialize


def coded_model():
    """Bits to soft decisions, with a trainable constellation and precoder."""
    grid = zs.DDGrid(7, 5)
    pilots = zs.SinglePilot(grid)
    bits, h = keras.Input((34,)), keras.Input((3, 3), dtype="complex64")
    encoder, points = SionnaLayer(LDPC5GEncoder, 34, 68), zs.TrainableConstellation(2)(bits)
    x = zs.DDGridMapper(pilots)(SionnaLayer(Mapper, "qam", 2)(encoder(bits), points=points))
    y = zs.DDChannel(grid)(zs.LearnedPrecoder(grid, zs.DDSupport(-1, 1, 1))(x, h, 0.2), h, 0.2)
    x_hat, no_eff = zs.OneTapEqualizer(pilots)(y, *zs.PilotEstimator(pilots)(y, 0.2), 0.2, points)
    llr = SionnaLayer(Demapper, "app", "qam", 2)(x_hat, no_eff, points=points)
    return keras.Model(
        [bits, h], SionnaLayer(LDPC5GDecoder, encoder, hard_out=False, num_iter=3)(llr)
    )


def model_inputs():
    rng = np.random.default_rng(0)
    h = np.eye(1, 9, 4).reshape(3, 3) + 0.2 * rng.normal(size=(16, 3, 3))
    return [rng.integers(2, size=(16, 34)).astype("float32"), h.astype("complex64")]


@pytest.mark.slow
def test_a_coded_functional_model_trains_saves_and_loads(tmp_path):
    model, inputs = coded_model(), model_inputs()
    before = model.get_weights()
    model.compile("adam", keras.losses.BinaryCrossentropy(from_logits=True), run_eagerly=True)
    model.fit(inputs, inputs[0], batch_size=16, verbose=0)
    assert len(before) == 7
    for old, new in zip(before, model.get_weights(), strict=True):
        assert np.isfinite(new).all()
        assert np.any(old != new)
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert all(map(np.array_equal, loaded.get_weights(), model.get_weights()))
    assert np.mean((loaded(inputs) > 0) != inputs[0]) < 0.1


def test_keras_sees_the_variables_inside_a_block():
    encoder = SionnaLayer(LDPC5GEncoder, 20, 40)
    callback = WeightedBPCallback(SionnaLayer(LDPC5GDecoder, encoder).block.num_edges)
    decoder = SionnaLayer(
        LDPC5GDecoder, encoder, hard_out=False, num_iter=2, v2c_callbacks=[callback]
    )
    llr = np.linspace(-3, 3, 40)[None]
    before = decoder(llr)
    (weight,) = decoder.trainable_weights
    weight.assign(weight / 2)
    assert not np.allclose(decoder(llr), before)


def test_a_stored_model_cannot_name_code_outside_sionna():
    stored = SionnaLayer(Mapper, "qam", 2).get_config() | {"block_type": ["math", "sqrt"]}
    with pytest.raises(ValueError, match=r"math\.sqrt is not in sionna\.phy"):
        SionnaLayer.from_config(stored)


def test_the_trainable_constellation_is_centred_and_of_unit_energy():
    layer = zs.TrainableConstellation(4)
    layer.set_weights([3 * weight + 1 for weight in layer.get_weights()])
    assert_close(layer(), Mapper("qam", 4).constellation.points, 1e-6)


def reloaded(layer, x, tmp_path):
    model = keras.Sequential([layer])
    model(x)
    model.save(tmp_path / "model.keras")
    return keras.saving.load_model(tmp_path / "model.keras").layers[0]


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("kind", ["qam", "pam", "custom"])
def test_a_constellation_is_stored_with_its_kind_options_and_precision(kind, precision, tmp_path):
    options = {"points": np.array([1.1, 2j, -3, 0.7j]), "normalize": True, "center": True}
    given = Constellation(kind, 2, precision=precision, **options if kind == "custom" else {})
    mapper = SionnaLayer(Mapper, constellation=given, precision=precision)
    demapper = SionnaLayer(Demapper, "app", constellation=given, precision=precision)
    for layer in (
        reloaded(mapper, np.ones((1, 4)), tmp_path),
        SionnaLayer.from_config(demapper.get_config()),
    ):
        loaded = layer.block.constellation
        for name in "constellation_type", "normalize", "center", "precision":
            assert getattr(loaded, name) == getattr(given, name)
        assert np.array_equal(loaded.points, given.points)


def test_an_array_argument_loads_as_an_array(tmp_path):
    encoder, bits = SionnaLayer(LinearEncoder, np.array([[1, 0, 1], [0, 1, 1]])), np.ones((1, 2))
    assert np.array_equal(reloaded(encoder, bits, tmp_path)(bits), [[1, 1, 0]])


class OwnMapper(Mapper):
    pass


@pytest.mark.parametrize(
    ("message", "make"),
    [
        (r"encoder, a LDPC5GEncoder.* as SionnaLayer", (LDPC5GDecoder, LDPC5GEncoder(20, 40))),
        (r"OwnMapper.* could not be loaded again.* save_weights", (OwnMapper, "qam", 2)),
    ],
)
def test_what_could_not_be_loaded_is_not_saved(message, make, tmp_path):
    model = keras.Sequential([SionnaLayer(*make)])
    model(np.ones((1, 40)))
    with pytest.raises(TypeError, match=message):
        model.save(tmp_path / "model.keras")


def test_a_users_block_reaches_a_worker():
    link = zs.PrecodedLink(zs.DDGrid(8, 4), mapper=SionnaLayer(OwnMapper, "qam", 2))
    assert type(Copy("a", serialize("a", link)).link.mapper.block) is OwnMapper
