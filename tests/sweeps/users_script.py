"""Links made of things that only ``__main__`` knows, swept here and on a cluster."""

import json
import sys
from dataclasses import dataclass

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import Block, config
from sionna.phy.channel import AWGN
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import BinarySource, Demapper, Mapper

import zak_sionna as zs


def from_all_generators(batch_size, ebno_db):
    noise = config.tf_rng.normal([batch_size, 8], dtype=ebno_db.dtype).numpy()
    noise += config.np_rng.normal(size=noise.shape) + config.py_rng.random()
    return np.zeros(noise.shape), (noise > 1).astype(float)


def keeping_the_generators():
    tensorflow, numpy = config.tf_rng, config.np_rng

    def link(batch_size, ebno_db):
        noise = tensorflow.normal([batch_size, 8]).numpy() + numpy.normal(size=(batch_size, 8))
        return np.zeros(noise.shape), (noise > 1).astype(float)

    return link


@tf.function
def with_autograph(batch_size, ebno_db):
    noise = config.tf_rng.normal([batch_size, 8], dtype=config.tf_rdtype)
    if ebno_db > 0:
        noise /= 2
    return tf.zeros_like(noise), tf.cast(noise > 0.5, noise.dtype)


class Uncoded(Block):
    def __init__(self):
        super().__init__()
        self.source, self.channel = BinarySource(), AWGN()
        self.mapper, self.demapper = Mapper("qam", 2), Demapper("app", "qam", 2, hard_out=True)

    @tf.function(jit_compile=True)
    def call(self, batch_size, ebno_db):
        bits, no = self.source([batch_size, 16]), 10 ** (-ebno_db / 10)
        return bits, self.demapper(self.channel(self.mapper(bits), no), no)


@dataclass(frozen=True)
class OwnPulse(zs.RRCPulse):
    pass


class Scale(keras.layers.Layer):
    def __init__(self, factor=1.0):
        super().__init__()
        self.factor = factor

    def get_config(self):
        return {}  # a common slip, which must not change what the workers run

    def call(self, x):
        return self.factor * x


@keras.saving.register_keras_serializable("mine")
class NeuralDemapper(keras.layers.Layer):
    def __init__(self):
        super().__init__()
        features = keras.Input((None, 2))
        self.inner = keras.Model(features, keras.layers.Dense(2)(features) + Scale(-3.0)(features))
        self.outer = [keras.Sequential([keras.layers.Lambda(lambda x: x + 0.1), Scale()])]

    def call(self, x_hat, no_eff):
        features = tf.stack([tf.math.real(x_hat), tf.math.imag(x_hat)], -1)
        return tf.reshape(self.outer[0](self.inner(features)), [tf.shape(x_hat)[0], -1])


def main(scheduler):
    config.precision = "double"  # the workers' is single
    options = {"coderate": None, "precision": "single"}
    grid = zs.DDGrid(6, 2, pulse=OwnPulse())
    demapper = NeuralDemapper()
    demapper.inner.compile("adam", "mse")
    demapper.inner.fit(np.ones((2, 1, 2)), np.ones((2, 1, 2)), verbose=0)
    staged = zs.PrecodedLink(
        grid, TDL("A", 1e-7, 3.5e9, precision="single"), demapper=demapper, **options
    )
    links = {
        "function": from_all_generators,
        "closure": keeping_the_generators(),
        "graph": with_autograph,
        "block": Uncoded(),
        "method": Uncoded().__call__,
        "wrapped": lambda batch_size, ebno_db: staged(batch_size, float(ebno_db)),
        "link": staged,
        "users": zs.OFDMLink(grid, zs.EPA(10.0), num_tx_ant=2, num_users=2, **options),
    }
    for address in None, scheduler:
        rows = zs.sweep(links, ebno_db=3, frames=16, batch_size=8, scheduler=address).rows
        print(json.dumps({row["link"]: row["bit_errors"] for row in rows}), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
