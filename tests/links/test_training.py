import keras
import numpy as np
import pytest

import zak_sionna as zs
from tests.helpers import run_python

GRID, SUPPORT = zs.DDGrid(12, 6), zs.DDSupport(-1, 2, 1)


@pytest.mark.slow
def test_under_xla_with_the_decoder_every_trainable_part_gets_a_finite_update(tmp_path):
    link = zs.PrecodedLink(
        GRID,
        train_pdr=True,
        constellation=zs.TrainableConstellation(2),
        precoder=zs.LearnedPrecoder(GRID, SUPPORT),
        csit=zs.NoisyCSIT(SUPPORT, -10.0),
    )
    trainer, before = zs.LinkTrainer(link, 2), [w.numpy() for w in link.trainable_weights]
    trainer.compile(keras.optimizers.Adam(0.01), jit_compile=True)
    trainer.fit(np.full(32, 8.0), batch_size=16, verbose=0)
    assert len(before) == 8
    for old, weight in zip(before, link.trainable_weights, strict=True):
        assert np.isfinite(weight.numpy()).all()
        assert np.any(weight.numpy() != old)
    trainer.save(tmp_path / "trainer.keras")
    assert keras.saving.load_model(tmp_path / "trainer.keras").link.pdr_db == link.pdr_db


@pytest.mark.slow
def test_the_pilot_power_falls_toward_its_optimum():
    link = zs.ConventionalLink(GRID, coderate=None, pdr_db=15.0, train_pdr=True)
    trainer = zs.LinkTrainer(link)
    trainer.compile(keras.optimizers.Adam(0.5), jit_compile=False)
    losses = trainer.fit(np.full(320, 12.0), batch_size=16, epochs=3, verbose=0).history["loss"]
    assert link.pdr_db == pytest.approx(0, abs=4)
    assert losses[-1] < losses[0] / 1.5


MIRRORED = """
import tensorflow as tf

cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
import keras
import numpy as np
import zak_sionna as zs

grid, strategy = zs.DDGrid(12, 6), tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
with strategy.scope():
    link = zs.PrecodedLink(grid, coderate=None, pdr_db=10.0, train_pdr=True)
    trainer = zs.LinkTrainer(link)
    trainer.compile(keras.optimizers.Adam(0.05), jit_compile=False)
trainer.fit(np.full(160, 10.0), batch_size=16, verbose=0)
draws = strategy.run(tf.function(lambda: zs.VehicularA(1e3)(2).gain)).values
print(strategy.num_replicas_in_sync, np.allclose(*draws), link.pdr_db)
"""


@pytest.mark.slow
def test_training_under_mirrored_strategy_with_other_draws_on_each_replica():
    result = run_python("-c", MIRRORED)
    assert result.returncode == 0, result.stderr
    replicas, same_draws, pdr_db = result.stdout.split()[-3:]
    assert (replicas, same_draws) == ("2", "False")
    assert float(pdr_db) < 9.7
