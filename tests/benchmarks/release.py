"""This checkout beside an earlier commit. Run alone: python -m tests.benchmarks.release [ROW ...]

Each measurement is a process of its own, which runs this file's ``measure`` on one of the two.
The environment variable ``BASELINE`` names another commit than release 0.3.0.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COMMIT, ROOT = os.environ.get("BASELINE", "7cface3"), Path(__file__).parents[2]
TURBO = {"iterative": ({}, [8.5, 14.2]), "ofdm": ({"num_iter": 4}, [8.5, 13.0])}
KINDS = {x: f"{x.capitalize()}Link" for x in ("precoded", "conventional", "iterative")}
KINDS |= {"ofdm": "OFDMLink"}


def measure(name, options, snrs, is_slot, batches):
    """Milliseconds a frame in a long sweep, which is interrupted after so many batches a point."""
    import zak_sionna as zs

    setup = zs.DDGrid(18, 18), zs.VehicularA(1e3)
    if is_slot:
        setup = zs.DDGrid(624, 14, 15e3), zs.TR38901Channel("tdl-c", 300e-9, 1e3)
    if name.endswith("rzf"):
        options = {"precoder": zs.RZFPrecoder(setup[0])}
    links = {name: getattr(zs, KINDS[name.removesuffix("-rzf")])(*setup, **options)}
    for snr in snrs:
        marks = []

        def mark(_, done, total, marks=marks):
            marks.append((time.perf_counter(), done))
            if len(marks) > batches + 1:
                raise KeyboardInterrupt

        with tempfile.TemporaryDirectory() as out:
            try:
                zs.sweep(links, total_snr_db=snr, frames=10**6, progress=mark, out=out)
            except KeyboardInterrupt:
                bler = zs.load_results(out).rows[0]["bler"]
        ms = 1e3 * (marks[-1][0] - marks[1][0]) / (marks[-1][1] - marks[1][1])
        print(json.dumps([ms, bler, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20]))


def run(source, *arguments):
    with tempfile.TemporaryDirectory() as empty:
        settings = {"PYTHONPATH": str(source), "ZAK_SIONNA_CACHE": "0", "TF_CPP_MIN_LOG_LEVEL": "3"}
        start, options = time.perf_counter(), {"cwd": empty, "env": os.environ | settings}
        output = subprocess.check_output([sys.executable, *arguments], text=True, **options)
    return time.perf_counter() - start, output


def command(source, line):
    return run(source, "-m", "zak_sionna", "simulate", *line.split())[0]


def both(old, *case):
    code = f"import runpy; runpy.run_path({__file__!r})['measure']{case!r}"
    before, now = (map(json.loads, run(x, "-c", code)[1].splitlines()) for x in (old, ROOT))
    for (then, _, _), (ms, bler, peak) in zip(before, now, strict=True):
        print(
            f"| {case[0]} at a BLER of {bler:.2g} | {then:.2f} ms | {ms:.2f} ms | {then / ms:.1f} "
            f"× | {peak:.1f} GiB |",
            flush=True,
        )


def mcs(old):
    line = "--link precoded-rzf --frames 1024"
    turns = [(command(ROOT, line), command(ROOT, f"{line} --mcs 0:27:3")) for _ in range(2)]
    one, ten = map(statistics.mean, zip(*turns, strict=True))
    before = command(old, line)
    print(f"| one MCS, and ten | {before:.0f} s | {one:.0f} s, {ten:.0f} s | {ten / one:.2f} |")


def short(old):
    before, now = (command(x, "--link iterative --frames 256") for x in (old, ROOT))
    print(f"| iterative, 256 frames | {before:.0f} s | {now:.0f} s | {now / before:.2f} |")


def turbo(old):
    for name, (options, snrs) in TURBO.items():
        both(old, name, options, snrs, False, 10)


def slot(old):
    for name in "ofdm", "iterative", "precoded-rzf":
        both(old, name, {}, [10.0], True, 4)


def paper(old):
    for name in "precoded", "conventional":
        both(old, name, {}, [15.4], False, 60)


def decoding(_):
    """Against Sionna's 20 fixed iterations, which is what the earlier commit runs."""
    import numpy as np
    import tensorflow as tf

    import zak_sionna as zs
    from tests.benchmarks.timing import race

    link, size, count = zs.PrecodedLink(), 128, 32
    send = tf.function(lambda no: link.send(size, no), autograph=False)
    ways = [tf.function(way, jit_compile=True) for way in (link.decoder, link.decode)]
    for snr in 9.2, 15.4:
        batches = [send(link.total_snr_db_to_no(snr)) for _ in range(count)]

        def errors(way, batches=batches):
            return sum(np.any(way(x.llr) != x.bits, -1).sum() for x in batches)

        fixed, stopped = map(errors, ways)
        ms = race({way: (lambda way=way: errors(way), size * count, 0) for way in ways}, 5)
        before, now = ms.values()
        print(
            f"| decoding at a BLER of {fixed / size / count:.2g} | {before:.3f} ms | {now:.3f} ms "
            f"| {before / now:.1f} × | {fixed} and {stopped} block errors |",
            flush=True,
        )


if __name__ == "__main__":
    rows = {row.__name__: row for row in (mcs, short, turbo, decoding, slot, paper)}
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", COMMIT, "zak_sionna"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", old], input=archive, check=True)
        for row in sys.argv[1:] or rows:
            rows[row](old)
