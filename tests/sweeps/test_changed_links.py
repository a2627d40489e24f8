"""A sweep counts the link as it is now, and a stored one is not mixed with another."""

import itertools
import shutil

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GDecoder

import zak_sionna as zs
from tests.helpers import FIXTURES
from zak_sionna.sweeps import compiled, engine, executors, identity

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning", "ignore:The link .* does not run under XLA"),
]
STEP = 0.01


def quantized(x, step):
    real, imag = (tf.round(part / step) * step for part in (tf.math.real(x), tf.math.imag(x)))
    return tf.complex(real, imag)


class Quantizer(keras.layers.Layer):
    step = None

    def call(self, y):
        return quantized(y, self.step or STEP)


class InPython(keras.layers.Layer):
    def call(self, y):
        return tf.ensure_shape(tf.py_function(lambda y: quantized(y, STEP), [y], y.dtype), y.shape)


class Unseeded(keras.layers.Layer):
    """It adds the next of `offsets`, which a sweep's seed does not reset."""

    offsets = None

    def call(self, y):
        offset = tf.numpy_function(lambda: np.float32(next(self.offsets)), [], tf.float32)
        return y + tf.complex(tf.ensure_shape(offset, []), 0.0)


class AWGNLink(zs.Link):
    """Quick to compile."""

    STAGES = (*zs.Link.STAGES, "front_end")

    def __init__(self, claimed=1.0, coderate=None, **options):
        channel = zs.DDPaths([1.0], 0.0, 0.0)
        super().__init__(zs.DDGrid(8, 8), channel, 64, coderate=coderate, **options)
        self.claimed = claimed
        self.add_stages(options, front_end=keras.layers.Identity)

    def frame_energy(self):
        return tf.constant(64.0)

    def transmit(self, symbols, channel, no):
        parts = config.tf_rng.normal([2, *symbols.shape]) * tf.sqrt(no / 2)
        y = self.run_stage(self.front_end, symbols + tf.complex(parts[0], parts[1]))
        return y, self.claimed * no


def run(link, **options):
    defaults = {"total_snr_db": 20, "frames": 16, "batch_size": 16}
    return zs.sweep({"a": link}, **defaults | options).rows


def test_a_changed_attribute_is_seen_and_an_unchanged_link_is_not_compiled_again(monkeypatch):
    link = AWGNLink(front_end=Quantizer())
    before = run(link)
    with monkeypatch.context() as patch:
        patch.setattr(compiled, "_InSession", None)
        assert run(link) == before
    link.front_end.step = 2.0
    assert before[0]["bit_errors"] == 0
    with pytest.warns(UserWarning, match="no_eff of 'a' is too small"):
        assert run(link)[0]["bit_errors"] == pytest.approx(16 * 128 / 2, rel=0.1)


def test_a_change_to_a_sionna_block_is_seen_and_refused_by_a_store(tmp_path):
    link = AWGNLink(coderate=0.5)
    (before,) = run(link, total_snr_db=3, out=tmp_path)
    assert isinstance(link.decoder.block, LDPC5GDecoder)
    link.decoder.block.num_iter = 1
    assert run(link, total_snr_db=3)[0]["block_errors"] > before["block_errors"] + 8
    with pytest.raises(ValueError, match="holds a sweep of another system"):
        run(link, total_snr_db=3, out=tmp_path)


@pytest.mark.parametrize("stage", [Quantizer, InPython])
def test_a_store_refuses_a_link_that_reads_another_global(stage, tmp_path, monkeypatch):
    stored = run(AWGNLink(front_end=stage()), out=tmp_path)
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "STEP", 0.02)  # too small a change to cause an error
        for frames in 16, 32:
            with pytest.raises(ValueError, match=r"another system: links\['a'\] has the same"):
                run(AWGNLink(front_end=stage()), out=tmp_path, frames=frames)
    assert zs.load_results(tmp_path).rows == stored
    link = AWGNLink(front_end=stage())
    assert run(link, out=tmp_path, frames=32) == run(link, frames=32)


def test_the_same_link_runs_nothing_and_one_that_only_reads_otherwise_is_taken(
    tmp_path, monkeypatch
):
    stored = run(AWGNLink(front_end=Quantizer()), out=tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(executors, "run_job", None)
        assert run(AWGNLink(front_end=Quantizer()), out=tmp_path) == stored
    monkeypatch.setattr(Quantizer, "call", lambda self, y: quantized(2 * y / 2, STEP))
    assert run(AWGNLink(front_end=Quantizer()), out=tmp_path) == stored


@pytest.mark.parametrize("scatter", [1e-2, 1e-6])
def test_a_link_that_cannot_be_checked_says_so(scatter, tmp_path, monkeypatch):
    """Also if two of its draws happen to lie closer together than a stored batch must."""
    monkeypatch.setattr(Unseeded, "offsets", itertools.repeat(0.0))
    stored = run(AWGNLink(front_end=Unseeded()), out=tmp_path)
    monkeypatch.setattr(Unseeded, "offsets", itertools.count(0.01, scatter))
    with pytest.warns(UserWarning, match="does not seed, so it cannot be checked"):
        assert run(AWGNLink(front_end=Unseeded()), out=tmp_path) == stored
    for module in engine, identity:
        monkeypatch.setattr(module, "library_versions", lambda: {"tensorflow": "9"})
    with pytest.warns(UserWarning, match="other library versions, so it cannot be checked"):
        assert run(AWGNLink(front_end=Unseeded()), out=tmp_path) == stored


@pytest.mark.parametrize("bits", [1, 2])
def test_the_sinr_is_measured_and_a_small_no_eff_is_warned_of(bits):
    (row,) = run(AWGNLink(0.7, num_bits_per_symbol=bits), frames=64)
    assert row["sinr_db"] == pytest.approx(20, abs=0.3)
    assert row["mse_over_no_eff_db"] == pytest.approx(1.55, abs=0.3)
    with pytest.warns(UserWarning, match=r"no_eff of 'a' is too small at 1 of 1 points, by [23]\."):
        run(AWGNLink(0.5, num_bits_per_symbol=bits), frames=64)


def test_errors_that_rise_with_the_snr_are_warned_of():
    def link(batch_size, ebno_db):
        wrong = np.arange(batch_size) < abs(float(ebno_db) - 20)
        return np.zeros((batch_size, 1)), wrong[:, None] * 1.0

    options = {"frames": 64, "batch_size": 64}
    zs.sweep({"a": link}, ebno_db=[0, 10, 20, 22], **options)
    with pytest.warns(
        UserWarning, match=r"BLER of 'a' rises with the SNR, from 0.016 at ebno_db=21"
    ):
        zs.sweep({"a": link}, ebno_db=[50, 0, 21, 23], **options)


def test_a_turbo_receivers_symbol_errors_are_not_called_ser(tmp_path):
    shutil.copytree(FIXTURES / "sweep_format_3", tmp_path, dirs_exist_ok=True)
    results = zs.load_results(tmp_path)
    turbo, plain = results.rows
    assert ("ser" in turbo, "ser" in plain, turbo["block_errors"]) == (False, True, 0)
    assert turbo["ser_at_stop_high"] > turbo["ser_at_stop"] > 0
    assert "turbo" in results.plot(y="ser_at_stop").axes[0].get_ylabel()
    assert results.plot(y="sinr_db").axes[0].get_yscale() == "linear"
