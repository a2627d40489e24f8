"""What every layer must do."""

import json

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import assert_close, single
from tests.layers.cases import BATCH, CASES, NO

flatten, map_structure = tf.nest.flatten, tf.nest.map_structure
every_layer = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
# One case of each class. The search for a constellation is compiled with the one-tap equalizer.
ONE_OF_EACH = {case.layer_type: x for x, case in reversed(CASES.items()) if x != "joint, ring"}
SOLVERS = {"ep", "joint, periods", "one tap", "folding tap", "lmmse estimator", "predictor"}
SOLVERS |= {"precoder", "learned precoder", "rzf precoder", "folding precoder"}


def seeded(function, *inputs):
    config.seed = 1
    return function(*inputs)


def assert_same(measured, expected, tolerance=3e-4):
    for ours, theirs in zip(flatten(measured), flatten(expected), strict=True):
        assert_close(ours, theirs, tolerance)


def functional(case):
    def placeholder(x):
        return keras.Input(x.shape[1:], dtype=single(x).dtype.name)

    inputs = map_structure(placeholder, case.inputs)
    return keras.Model(flatten(inputs), case.layer()(*inputs))


def loss_of(outputs):
    """A real number that depends on every output in its own way."""
    total = 0
    for output in flatten(outputs):
        index = tf.reshape(tf.range(tf.size(output)), tf.shape(output))
        weights = tf.cos(tf.cast(index, output.dtype.real_dtype))
        total += tf.reduce_sum(weights * (tf.math.real(output) + tf.math.imag(output) / 2))
    return total


def outputs_and_gradients(layer, inputs):
    with tf.GradientTape() as tape:
        tape.watch(inputs)
        outputs = seeded(layer, *inputs)
        loss = loss_of(outputs)
    return outputs, map_structure(tf.convert_to_tensor, tape.gradient(loss, flatten(inputs)))


def test_every_public_layer_has_a_case():
    without_gradients = {zs.TrainableConstellation, zs.GenerateDDChannel, zs.Synchronizer}
    in_tests_of_frames = {zs.FrameTransmitter, zs.FrameChannel, zs.FrameReceiver, zs.GeneratePaths}
    public = [getattr(zs, name) for name in zs.__all__]
    layers = {
        item
        for item in public
        if isinstance(item, type)
        and issubclass(item, keras.layers.Layer)
        and not issubclass(item, keras.Model)
    }
    assert layers - ONE_OF_EACH.keys() == without_gradients | in_tests_of_frames


@every_layer
def test_gradients_match_finite_differences(case):
    """Along one random direction through all inputs."""
    layer, rng = case.layer(precision="double"), np.random.default_rng(0)
    gradients = outputs_and_gradients(layer, map_structure(tf.constant, case.inputs))[1]
    direction = map_structure(
        lambda x: (
            np.abs(x).max() * rng.normal(size=x.shape) * (1 + 2j if np.iscomplexobj(x) else 1)
        ),
        case.inputs,
    )
    above, below = (
        loss_of(
            seeded(layer, *map_structure(lambda x, d, s=step: x + s * d, case.inputs, direction))
        )
        for step in (1e-6, -1e-6)
    )
    slope = sum(np.vdot(*pair).real for pair in zip(gradients, flatten(direction), strict=True))
    # A quantizer's gradient is that of the line through its steps.
    assert case.rounds or slope == pytest.approx(float(above - below) / 2e-6, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.slow] * (x in SOLVERS)) for x in ONE_OF_EACH.values()],
)
def test_a_functional_model_and_its_gradients_compile_for_an_unknown_batch_size(name):
    case = CASES[name]
    model, inputs = functional(case), [tf.constant(single(x)) for x in flatten(case.inputs)]

    def run(*inputs):
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            outputs = model(list(inputs))
            loss = loss_of(outputs)
        gradients = tape.gradient(loss, [*inputs, *model.trainable_weights])
        return outputs, map_structure(tf.convert_to_tensor, gradients)

    specs = [tf.TensorSpec([None, *x.shape[1:]], x.dtype) for x in inputs]
    under_xla = tf.function(run, specs, autograph=False, jit_compile=True)(*inputs)
    assert [x.shape for x in model.outputs] == [(None, *x.shape[1:]) for x in flatten(under_xla[0])]
    assert all(np.isfinite(x).all() for x in flatten(under_xla))
    if not case.random:  # XLA has its own random stream
        assert_same(under_xla, run(*inputs), 2e-3)


@every_layer
def test_a_stored_layer_under_a_mixed_precision_policy_keeps_its_frames_apart(case):
    """The batch size equals N, so a per-frame ``no`` could land on the wrong axis unnoticed."""
    expected = seeded(original := case.layer(), *case.inputs)
    stored = json.loads(json.dumps(keras.saving.serialize_keras_object(original)))
    inputs = map_structure(np.copy, case.inputs)
    for x in flatten(inputs):
        x[0], x[1] = 0, np.nan if np.iscomplexobj(x) else x[1]
    keras.mixed_precision.set_global_policy("mixed_float16")
    try:
        outputs = seeded(layer := keras.saving.deserialize_keras_object(stored), *inputs)
    finally:
        keras.mixed_precision.set_global_policy("float32")
    assert {x.dtype.real_dtype for x in flatten(outputs)} == {tf.float32}
    assert_same(*(map_structure(lambda x: x[2:], x) for x in (outputs, expected)))
    assert case.layer_type is zs.SionnaLayer or all(
        np.isfinite(x[0]).all() for x in flatten(outputs)
    )
    if not case.random:
        alone = map_structure(lambda x: x[3].item() if x.ndim == 1 else x[3], case.inputs)
        assert_same(layer(*alone), map_structure(lambda x: x[3], expected))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if len(case.inputs) == 1])
def test_sequential_model(name):
    case = CASES[name]
    (x,) = case.inputs
    model = keras.Sequential([keras.Input(x.shape[1:], dtype="complex64"), case.layer()])
    assert_same(seeded(model, single(x)), seeded(case.layer(), x))


@pytest.mark.parametrize("size", [7, 5, 35])
@pytest.mark.parametrize("domain", ["dd", "time"])
def test_per_frame_noise_lands_on_the_batch_axis(size, domain):
    case = CASES["channel" if domain == "dd" else "time channel"]
    silence, no = np.zeros((size, *case.inputs[0].shape[1:])), np.eye(size)[2]
    noise = case.layer()(silence, [[1]], no).numpy().reshape(size, -1)
    assert np.flatnonzero(np.abs(noise).sum(1)).tolist() == [2]


@every_layer
def test_settings_cannot_go_stale_and_keywords_are_not_swallowed(case):
    with pytest.raises(AttributeError, match="precision cannot be set to 'double'"):
        case.layer().precision = "double"
    with pytest.raises(TypeError, match=r"precison.* It takes"):
        case.layer(precison="double")
    with pytest.raises(TypeError, match="nosie"):
        case.layer()(*case.inputs, nosie=0.1)


@pytest.mark.parametrize("name", [n for n, case in CASES.items() if case.inputs[-1] is NO])
def test_a_negative_noise_variance_is_refused(name):
    case = CASES[name]
    with pytest.raises(ValueError, match=r"no=-0\.5 is not a variance"):
        case.layer()(*case.inputs[:-1], -0.5)
    with pytest.raises(ValueError, match="do not broadcast"):
        case.layer()(*case.inputs[:-1], np.ones(BATCH + 1))
