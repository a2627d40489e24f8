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
from tests.loading import outputs_in_a_fresh_process

flatten, map_structure = tf.nest.flatten, tf.nest.map_structure
every_layer = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
fixed_layers = pytest.mark.parametrize(
    "case", [pytest.param(case, id=name) for name, case in CASES.items() if not case.random]
)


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


class Shifted(keras.Model):
    """Adds its weights to the inputs, so one step of SGD at rate 1 leaves minus their gradients."""

    def __init__(self, layer, inputs, outputs):
        super().__init__(dtype="float64")
        self.layer, self.packed = layer, lambda flat: tf.nest.pack_sequence_as(inputs, flat)
        self.shifts = [self.add_weight((*x.shape, 2), "zeros") for x in flatten(inputs)]
        self.seen = [tf.Variable(tf.zeros_like(x), False) for x in flatten(outputs)]
        self.built = True

    def call(self, flat):
        shifted = [
            x + (tf.complex(w[..., 0], w[..., 1]) if x.dtype.is_complex else w[..., 0])
            for x, w in zip(flat, self.shifts, strict=True)
        ]
        outputs = self.layer(*self.packed(shifted))
        for variable, output in zip(self.seen, flatten(outputs), strict=True):
            variable.assign(output)
        self.add_loss(loss_of(outputs))
        return outputs


def test_every_public_layer_has_a_case():
    # From their inputs.
    without_gradients = {zs.TrainableConstellation, zs.GenerateDDChannel, zs.Synchronizer}
    public = [getattr(zs, name) for name in zs.__all__]
    layers = {
        item
        for item in public
        if isinstance(item, type)
        and issubclass(item, keras.layers.Layer)
        and not issubclass(item, keras.Model)
    }
    assert layers - {case.layer_type for case in CASES.values()} == without_gradients


@pytest.mark.slow
@every_layer
def test_gradients_match_finite_differences_and_fit_under_xla_agrees(case):
    layer = case.layer(precision="double")
    inputs = map_structure(tf.constant, case.inputs)
    outputs, gradients = outputs_and_gradients(layer, inputs)
    rng = np.random.default_rng(0)
    for index, (x, gradient) in enumerate(zip(flatten(case.inputs), gradients, strict=True)):
        direction = (
            np.abs(x).max() * rng.normal(size=x.shape) * (1 + 2j if np.iscomplexobj(x) else 1)
        )
        losses = []
        for step in 1e-6, -1e-6:
            moved = [
                v + step * direction if i == index else v
                for i, v in enumerate(flatten(case.inputs))
            ]
            losses.append(loss_of(seeded(layer, *tf.nest.pack_sequence_as(case.inputs, moved))))
        expected = float(losses[0] - losses[1]) / 2e-6
        if not case.rounds:  # a quantizer's gradient is that of the line through its steps
            assert np.vdot(gradient, direction).real == pytest.approx(expected, rel=1e-4, abs=1e-6)

    model, before = Shifted(layer, inputs, outputs), layer.get_weights()
    model.compile(keras.optimizers.SGD(1.0), jit_compile=True)
    model.fit(tf.data.Dataset.from_tensors((tuple(flatten(inputs)),)), verbose=0, shuffle=False)
    under_xla = [x.numpy() for x in model.seen], [-w.numpy() @ [1, 1j] for w in model.shifts]
    if case.random:  # XLA has its own random stream
        assert all(np.isfinite(x).all() for x in flatten(under_xla))
    else:
        assert_same(under_xla, (outputs, gradients), 1e-7)
    for old, new in zip(before, layer.get_weights(), strict=True):
        assert np.isfinite(new).all()
        assert np.any(new != old)


@pytest.mark.slow
@every_layer
def test_functional_model_predicts_with_an_unknown_batch_size_in_single_precision(case, capsys):
    model, inputs = functional(case), map_structure(lambda x: tf.constant(single(x)), case.inputs)
    expected, gradients = outputs_and_gradients(case.layer(), inputs)
    assert all(np.isfinite(x).all() for x in gradients)
    assert [o.shape for o in model.outputs] == [(None, *o.shape[1:]) for o in flatten(expected)]
    frames = tf.data.Dataset.from_tensor_slices((tuple(flatten(inputs)),))
    batches = frames.batch(BATCH if case.random else 3)
    model.compile(jit_compile=False)
    assert_same(seeded(lambda: model.predict(batches, verbose=0)), expected)
    model.summary()
    assert model.layers[-1].name[:12] in capsys.readouterr().out


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if len(case.inputs) == 1])
def test_sequential_model(name):
    case = CASES[name]
    (x,) = case.inputs
    model = keras.Sequential([keras.Input(x.shape[1:], dtype="complex64"), case.layer()])
    assert_same(seeded(model, single(x)), seeded(case.layer(), x))


@every_layer
def test_config_round_trip_under_a_mixed_precision_policy(case):
    layer = case.layer()
    stored = json.loads(json.dumps(layer.get_config()))
    keras.mixed_precision.set_global_policy("mixed_float16")
    try:
        outputs = seeded(type(layer).from_config(stored), *case.inputs)
    finally:
        keras.mixed_precision.set_global_policy("float32")
    assert_same(outputs, seeded(layer, *case.inputs), 1e-6)
    assert {o.dtype.real_dtype for o in flatten(outputs)} == {tf.float32}


@pytest.mark.slow
def test_keras_files_load_in_a_fresh_process(tmp_path):
    jobs = [(functional(c), ([single(x) for x in flatten(c.inputs)],)) for c in CASES.values()]
    for model, _ in jobs:
        model.set_weights([weight + 0.1 for weight in model.get_weights()])
    for (model, inputs), loaded in zip(
        jobs, outputs_in_a_fresh_process(jobs, tmp_path), strict=True
    ):
        assert_same(loaded, seeded(model, *inputs), 1e-5)


@pytest.mark.slow
@fixed_layers
def test_each_frame_alone_with_python_numbers_is_that_frame_of_the_batch(case):
    """The batch size equals N, so a per-frame ``no`` could land on the wrong axis unnoticed."""
    layer = case.layer()
    together = layer(*case.inputs)
    alone = map_structure(lambda x: x[3].item() if x.ndim == 1 else x[3], case.inputs)
    assert_same(layer(*alone), map_structure(lambda x: x[3], together))
    batch_of_one = layer(*map_structure(lambda x: x[3:4], case.inputs))
    assert_same(batch_of_one, map_structure(lambda x: x[3:4], together))


@pytest.mark.parametrize("size", [7, 5, 35])
@pytest.mark.parametrize("domain", ["dd", "time"])
def test_per_frame_noise_lands_on_the_batch_axis(size, domain):
    case = CASES["channel" if domain == "dd" else "time channel"]
    silence, no = np.zeros((size, *case.inputs[0].shape[1:])), np.eye(size)[2]
    noise = case.layer()(silence, [[1]], no).numpy().reshape(size, -1)
    assert np.flatnonzero(np.abs(noise).sum(1)).tolist() == [2]


@pytest.mark.slow
@every_layer
def test_one_bad_frame_does_not_spoil_its_batch(case):
    layer, expected = case.layer(), seeded(case.layer(), *case.inputs)
    for bad in np.nan, 0:
        inputs = map_structure(np.copy, case.inputs)
        for x in flatten(inputs):
            if np.iscomplexobj(x) or bad == 0:
                x[0] = bad
        outputs = seeded(layer, *inputs)
        assert_same(*(map_structure(lambda x: x[1:], o) for o in (outputs, expected)))
        if bad == 0 and case.layer_type is not zs.SionnaLayer:
            assert all(np.isfinite(x).all() for x in flatten(outputs))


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
