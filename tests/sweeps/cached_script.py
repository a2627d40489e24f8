"""A script for test_cache.py. It prints results, each with whether a program was saved for it."""

import json
import sys

import numpy as np
import tensorflow as tf

import zak_sionna as zs
from tests.helpers import single
from zak_sionna.sweeps.cache import folder
from zak_sionna.sweeps.cache.session import Program
from zak_sionna.sweeps.compiled import Releasable


def power(weight=1.0, factor=2.0, table=(1, 2), steps=3):
    """``1 + sum(table) * weight * factor**steps``, each held in another way."""
    weight, table = tf.Variable(weight), tf.constant(single(np.array(table)))
    steps = tf.constant(steps)

    @tf.custom_gradient
    def scale(x):
        return factor * x, lambda dy: factor * dy

    def function(_, x):
        scaled = tf.while_loop(
            lambda _: True, lambda y: [scale(y)], [table], maximum_iterations=steps
        )
        return x + weight * tf.reduce_sum(scaled)

    return float(Releasable(function, jit_compile=True)(1, tf.ones([])))


def eigenvalues():
    function = Releasable(lambda _, x: tf.linalg.eigvalsh(x), jit_compile=True)
    return function(1, tf.constant([[2.0, 1.0], [1.0, 2.0]])).numpy().tolist()


def counts():
    link = zs.ConventionalLink(zs.DDGrid(8, 4, 30e3), zs.EPA(100.0), coderate=None)
    return zs.sweep({"link": link}, ebno_db=[0, 5], frames=32, batch_size=16).rows


def main():
    saved, report = [], {}
    save, unpack = folder.save, Program.unpack
    folder.save = lambda key, content: (saved.append(key), save(key, content))

    def note(name, run, **arguments):
        saved.clear()
        report[name] = [run(**arguments), bool(saved)]

    if "later" in sys.argv:  # which also shifts TensorFlow's serial numbers
        note("other constant", power, factor=3.0)
        note("other weight", power, weight=5.0)
        note("other table", power, table=(3, 4))
        note("other steps", power, steps=4)
    note("function", power)
    note("link", counts)
    note("eigenvalues", eigenvalues)
    if "later" in sys.argv:
        for part in "name", "code", "graph", "results":  # faults that no checksum shows
            Program.unpack = lambda content, part=part: unpack(content)._replace(**{part: b"?"})
            note(f"wrong {part}", power)
        noise = Releasable(lambda _, x: x * tf.random.normal([]), jit_compile=True)
        note("own draws", lambda: float(noise(1, tf.zeros([]))))
    print(json.dumps(report))


if __name__ == "__main__":
    main()
