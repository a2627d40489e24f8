"""What training achieves: python -m tests.benchmarks.training filter|pilot|precoder|constellation

Training draws its channels under seed 1. Settings are chosen under seed 2 and reported under 3.
"""

import sys
import time

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import PAPER_GRID, ROOT, compiled, db
from zak_sionna.dd.filters import restrict
from zak_sionna.numerics.tensors import power
from zak_sionna.sweeps.plots import draw_curves, new_figure, save_figure

SUPPORT = zs.DDSupport(-2, 4, 2)


def train(link, ebno_db, rate, steps):
    config.seed = 1
    trainer = zs.LinkTrainer(link)
    trainer.compile(
        keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(rate, steps)), jit_compile=True
    )
    trainer.fit(np.full(64 * steps, ebno_db), batch_size=64, verbose=0)


def measure(name, link, ebno_db, frames=4096, seed=3, **axes):
    return zs.sweep({name: link}, ebno_db=ebno_db, frames=frames, seed=seed, **axes).rows


def needed_for_bler_01(rows):
    """Eb/N0 where the curve, and each edge of its interval, crosses 0.1."""
    ebno_db = [row["ebno_db"] for row in rows]
    curves = ([-np.log10(row[c]) for row in rows] for c in ("bler", "bler_low", "bler_high"))
    return "{:.2f} dB ({:.2f} to {:.2f})".format(
        *(np.interp(1, c, ebno_db, np.nan, np.nan) for c in curves)
    )


def free_filter():
    config.seed = 3
    h = restrict(zs.effective_channel(PAPER_GRID, zs.VehicularA(1e3)(32), (9, 9)), SUPPORT)
    optimum = zs.DDPrecoder(PAPER_GRID, SUPPORT).filter(h, 10**-1.5)
    in_s_a = tf.cast(optimum != 0, optimum.dtype)
    parts = keras.Variable(
        np.stack([np.eye(1, 225, 112), np.zeros((1, 225))]).repeat(32, 1).reshape(2, 32, 15, 15),
        dtype="float32",
    )
    optimizer = keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.03, 1500))
    optimizer.build([parts])

    def sinr(a):
        taps = power(zs.compose_filters(PAPER_GRID, h, a))
        noise = 10**-1.5 * tf.reduce_sum(power(a), [1, 2])
        return taps[:, 11, 9] / (noise + tf.reduce_sum(taps, [1, 2]) - taps[:, 11, 9])

    @compiled
    def step():
        with tf.GradientTape() as tape:
            reached = sinr(tf.complex(parts[0], parts[1]) * in_s_a)
            loss = -tf.reduce_sum(tf.math.log(reached))
        optimizer.apply(tape.gradient(loss, [parts]))
        return reached

    gaps = db(sinr(optimum) / [step() for _ in range(1500)][-1])
    print(f"below Theorem 1 on 32 channels: mean {gaps.mean():.5f} dB, worst {gaps.max():.5f} dB")


def pilot():
    link = zs.PrecodedLink(pdr_db=10.0, train_pdr=True)
    train(link, 10.0, 0.3, 600)
    print(f"learned PDR {link.pdr_db:.2f} dB")
    for row in measure(
        "", link, 10.0, 8192, pdr_db=[-20, -16, -14, -12, -10, -8, -4, 10, link.pdr_db]
    ):
        print(
            "PDR {pdr_db:.1f} dB: BLER {bler:.4f} ({bler_low:.4f} to {bler_high:.4f})".format(**row)
        )


def precoder():
    learned, ebno_db = zs.LearnedPrecoder(PAPER_GRID, SUPPORT), [9, 11, 13, 15]
    link = zs.PrecodedLink(precoder=learned, csit=zs.NoisyCSIT(SUPPORT, -10.0))
    curves = [measure("precoded: Theorem 1", link, ebno_db)]

    blers = {}
    for share in 0.05, 0.1, 0.2, 0.4, 0.8:
        learned.error_share.assign(share)
        blers[share] = measure("", link, 12, seed=2)[0]["bler"]
    print(f"BLER for each fixed regularisation: {blers}")
    learned.error_share.assign(best := min(blers, key=blers.get))
    curves.append(measure(f"precoded: Theorem 1, regularised by {best}", link, ebno_db))

    learned.error_share.assign(0.0)
    train(link, 11.0, 0.02, 600)
    curves.append(measure("learned", link, ebno_db))
    curves.append(measure("precoded: Theorem 1, exact knowledge", zs.PrecodedLink(), ebno_db))
    for rows in curves:
        print(f"{rows[0]['link']}: {needed_for_bler_01(rows)}", flush=True)
    figure, (axes,) = new_figure()
    draw_curves(axes, [row for rows in curves for row in rows], "ebno_db", "bler")
    axes.set_title("NMSE −10 dB at the transmitter; 4-QAM, rate 1/2")
    save_figure(figure, ROOT / "docs" / "images" / "learned_precoder.png")


def constellation():
    link = zs.PrecodedLink(num_bits_per_symbol=4, constellation=zs.TrainableConstellation(4))
    print(f"16-QAM: {needed_for_bler_01(measure('', link, [14, 16, 18]))}")
    before = link.constellation()
    train(link, 11.0, 0.01, 600)
    print(f"learned: {needed_for_bler_01(measure('', link, [14, 16, 18]))}")
    print(f"the points moved by at most {np.abs(link.constellation() - before).max():.3f}")


if __name__ == "__main__":
    studies = {
        "filter": free_filter,
        "pilot": pilot,
        "precoder": precoder,
        "constellation": constellation,
    }
    for name in sys.argv[1:] or studies:
        start = time.perf_counter()
        studies[name]()
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)
