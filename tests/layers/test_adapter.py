import keras
import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder, WeightedBPCallback
from sionna.phy.mapping import Demapper, Mapper

import zak_sionna as zs
from tests.helpers import assert_close
from tests.loading import outputs_in_a_fresh_process
from zak_sionna import SionnaLayer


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


def test_a_coded_functional_model_trains_saves_and_loads(tmp_path):
    model, inputs = coded_model(), model_inputs()
    before = model.get_weights()
    model.compile("adam", keras.losses.BinaryCrossentropy(from_logits=True), jit_compile=False)
    model.fit(inputs, inputs[0], batch_size=8, verbose=0)
    assert len(before) == 7
    for old, new in zip(before, model.get_weights(), strict=True):
        assert np.isfinite(new).all()
        assert np.any(old != new)
    (loaded,) = outputs_in_a_fresh_process([(model, (inputs,))], tmp_path)
    config.seed = 1
    assert_close(loaded, model(inputs), 1e-4)
    assert np.mean((loaded > 0) != inputs[0]) < 0.1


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
