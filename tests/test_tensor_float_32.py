"""A GPU's TensorFloat-32 products, emulated: no GPU is run."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from tensorflow.python.ops import gen_linalg_ops, gen_math_ops

import zak_sionna as zs
from tests.helpers import db, run_python

switches = tf.config.experimental


def rounded(x):
    """To a mantissa of 10 bits."""
    x = np.array(x, order="C")
    if x.dtype in (np.float32, np.complex64) and switches.tensor_float_32_execution_enabled():
        bits = x.reshape(-1).view(np.uint32)
        bits[:] = (bits + 0x1000) & 0xFFFFE000
    return x


@pytest.fixture
def emulated_gpu(monkeypatch):
    def on_pair(product):
        return lambda a, b, *rest, **options: product(rounded(a), rounded(b), *rest, **options)

    for name in "mat_mul", "batch_mat_mul_v2", "batch_mat_mul_v3":
        monkeypatch.setattr(gen_math_ops, name, on_pair(getattr(gen_math_ops, name)))
    einsum = gen_linalg_ops.einsum
    monkeypatch.setattr(gen_linalg_ops, "einsum", lambda xs, *a: einsum([*map(rounded, xs)], *a))
    yield
    switches.enable_tensor_float_32_execution(False)


def sinr_db(link):
    config.seed = 1
    sent = link.send(16, 10**-4.5)
    return -np.median(db(np.mean(np.abs(sent.x_hat - sent.symbols) ** 2, -1)))


@pytest.mark.slow
@pytest.mark.usefixtures("emulated_gpu")
def test_a_gpu_computes_in_single_precision_or_the_user_is_warned():
    link = zs.OFDMLink(channel=zs.VehicularA(100.0), coderate=None)
    assert sinr_db(link) > 33
    assert sinr_db(zs.PrecodedLink(coderate=None, csit="predicted")) > 8
    switches.enable_tensor_float_32_execution(True)
    with pytest.warns(UserWarning, match="TensorFloat-32 has been turned on"):
        assert sinr_db(link) < 30


@pytest.mark.slow
def test_a_bare_function_turns_it_off_too():
    script = "import tensorflow as tf, zak_sionna as zs; zs.twisted_convolution; "
    script += "print(tf.config.experimental.tensor_float_32_execution_enabled())"
    assert run_python("-c", script).stdout.strip() == "False"
