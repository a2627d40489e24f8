"""Whole links against Sionna's LDPC decoder. Run alone: python -m tests.benchmarks.links"""

import tempfile
import time

import numpy as np
import tensorflow as tf

import zak_sionna as zs
from tests.benchmarks.timing import BATCH, NO, job, race, report, to_bits, to_llrs, yardstick
from zak_sionna.sweeps.counter import error_counter


def forward_and_backward():
    grid = zs.DDGrid(18, 18)
    link = zs.PrecodedLink(
        coderate=None,
        train_pdr=True,
        constellation=zs.TrainableConstellation(2),
        precoder=zs.LearnedPrecoder(grid, grid.support(2.51e-6, 1e3)),
    )

    def gradients(no):
        with tf.GradientTape() as tape:
            sent = link.send(BATCH, no)
            loss = tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(sent.bits, sent.llr))
        return tape.gradient(loss, link.trainable_weights)

    return {"forward": to_llrs(link), "backward": job(gradients, tf.constant(NO))}


def engine_overhead(link, batches=36):
    """A stored sweep against a bare loop over the same compiled function."""

    def swept():
        with tempfile.TemporaryDirectory() as folder:
            marks = []
            options = {"out": folder, "progress": lambda *_: marks.append(time.perf_counter())}
            zs.sweep(
                {"link": link}, ebno_db=15, frames=batches * BATCH, batch_size=BATCH, **options
            )
        return marks[-1] - marks[0]

    def bare():
        start = time.perf_counter()
        for _ in range(batches):
            error_counter(link)(BATCH, tf.constant(15.0))[0].numpy()
        return time.perf_counter() - start

    error_counter(link)(BATCH, tf.constant(15.0))
    return np.median([swept() / bare() for _ in range(5)])


def main():
    rzf = {"precoder": zs.RZFPrecoder(zs.DDGrid(18, 18))}
    coded = {
        "precoded": zs.PrecodedLink(),
        "conventional": zs.ConventionalLink(),
        "precoded-rzf": zs.PrecodedLink(**rzf),
        "precoded-thp": zs.PrecodedLink(precoder=zs.THPrecoder(zs.DDGrid(18, 18))),
        "predicted": zs.PrecodedLink(**rzf, csit="predicted"),
        "ofdm": zs.OFDMLink(),
    }
    uncoded = ["precoded", "conventional", "precoded-rzf"]
    jobs = {f"{name}, coded": to_bits(link) for name, link in coded.items()}
    jobs |= {name: to_llrs(coded[name]) for name in uncoded}
    jobs |= {"decoder": yardstick()} | forward_and_backward()
    ms = race(jobs)

    report(
        (name, ms[name], f"{ms[name] / ms['decoder']:.2f} × decoder")
        for name in ["decoder", *uncoded]
    )
    ratio = f"{ms['backward'] / ms['forward']:.1f} × forward"
    report([("forward and backward", ms["backward"], ratio)])
    speed = {name: link.num_information_bits / ms[f"{name}, coded"] for name, link in coded.items()}
    for name in coded:
        ratio = f"{speed[name] / speed['ofdm']:.2f} × OFDM's bits a second"
        compiling = jobs[f"{name}, coded"][2]
        report(
            [(f"{name}, coded", ms[f"{name}, coded"], f"{ratio}; compiles in {compiling:.0f} s")]
        )
    print(f"sweep engine over a bare loop: {engine_overhead(coded['conventional']):.3f}")


if __name__ == "__main__":
    main()
