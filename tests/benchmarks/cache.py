"""The command with an empty cache and with a filled one: python -m tests.benchmarks.cache"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

import matplotlib

CASES = ("", "--link precoded --link conventional --link ofdm")
ROUNDS = 3


def run(options, caches):
    """The seconds that the whole command takes, and its counts."""
    command = [sys.executable, "-m", "zak_sionna", "simulate", "--json", *options.split()]
    environment = {**os.environ, "XDG_CACHE_HOME": caches, "ZAK_SIONNA_CACHE": "1"}
    environment["MPLCONFIGDIR"] = matplotlib.get_cachedir()  # or the first run would list fonts too
    start = time.perf_counter()
    counts = subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    return time.perf_counter() - start, counts


def main():
    for options in CASES:
        runs = []
        for _ in range(ROUNDS):
            with tempfile.TemporaryDirectory() as caches:
                runs += [run(options, caches), run(options, caches)]
        times, counts = zip(*runs, strict=True)
        assert len(set(counts)) == 1
        first, second = statistics.median(times[::2]), statistics.median(times[1::2])
        line = f"simulate {options}".strip()
        print(f"| `{line}` | {first:.1f} s | {second:.1f} s | {second / first:.2f} |", flush=True)


if __name__ == "__main__":
    main()
