"""Theorem 1's mean SINR for each Doppler margin: python -m tests.benchmarks.support"""

import math

import numpy as np
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import PAPER_GRID, compiled, db
from zak_sionna.numerics.tensors import power

NO = 10**-1.5


def main():
    precoder = zs.DDPrecoder(PAPER_GRID, zs.DDSupport(-2, 4, 0))

    @compiled
    def sinr(h, l_max):
        taps = power(zs.compose_filters(PAPER_GRID, h, precoder.filter(h, NO, l_max)))
        useful = taps[:, taps.shape[1] // 2, taps.shape[2] // 2]
        return useful / (NO + tf.reduce_sum(taps, [1, 2]) - useful)

    for shift in 300, 1000, 2000, 3000, 5000, 7000:
        config.seed = 1
        h = zs.effective_channel(PAPER_GRID, zs.VehicularA(shift)(512), (9, 14))
        bins = math.ceil(round(shift * PAPER_GRID.duration, 6))
        means = [np.mean(db(sinr(h, tf.constant(bins + margin)))) for margin in (0, 1, 2)]
        print(f"{shift} Hz: {np.round(means, 1)} dB")


if __name__ == "__main__":
    main()
