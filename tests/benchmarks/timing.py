"""Timing on a noisy machine: candidates take turns, and each is given its median."""

import time

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

BATCH = 256
NO = 10**-1.5


def job(function, *inputs, frames=BATCH, xla=True):
    """A compiled call that has run once, with the frames it handles and its first call's time."""
    compiled = tf.function(function, jit_compile=xla, autograph=False)
    start = time.perf_counter()
    compiled(*inputs)
    return (lambda: compiled(*inputs)), frames, time.perf_counter() - start


def race(jobs, rounds=15):
    """Milliseconds a frame for each job."""
    times = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, (call, frames, _) in jobs.items():
            start = time.perf_counter()
            call()
            times[name].append((time.perf_counter() - start) * 1e3 / frames)
    return {name: float(np.median(values)) for name, values in times.items()}


def yardstick():
    decoder = LDPC5GDecoder(LDPC5GEncoder(323, 646), num_iter=20)
    return job(decoder, tf.random.normal([BATCH, 646]))


def to_llrs(link, frames=BATCH):
    return job(lambda no: link.send(frames, no).llr, tf.constant(NO), frames=frames)


def to_bits(link):
    return job(lambda ebno_db: link(BATCH, ebno_db), tf.constant(15.0))


def report(rows):
    """Print ``(what, milliseconds, ratio)`` as rows of a Markdown table."""
    for what, milliseconds, ratio in rows:
        print(f"| {what} | {milliseconds:.3f} | {ratio} |", flush=True)
