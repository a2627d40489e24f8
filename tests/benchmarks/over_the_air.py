"""The figures of docs/over_the_air.md: python -m tests.benchmarks.over_the_air loss|stream"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import zak_sionna as zs
from tests.helpers import run_python
from tests.over_the_air.paired import Paired
from zak_sionna.links.catalog import LINKS

CHANNELS = zs.VehicularA, zs.ETU, lambda shift: zs.TR38901Channel("tdl-c", 300e-9, shift)
# Two links have floors of their own at higher shifts.
LOW, HIGH, HIGH_OF = 100.0, 14e3, {"precoded": 5e3, "conventional": 10e3}


def costs(paired):
    """The loss in dB at BLERs of 10 % and 1 %, and the percentage of frames more lost at 35 dB."""
    snr_db, points = 7.0, []
    for target, frames in (0.1, 1024), (0.01, 2560):
        while (excess := paired.told(snr_db, frames // 4) / target) > 1.3 and snr_db < 35:
            snr_db += max(round(1.4 * np.log(excess)), 1)
        points.append((snr_db, paired.told(snr_db, frames), paired.searching(snr_db, frames)))
    snrs, told, searching = np.transpose(points)
    slope = np.log(told[0] / told[1]) / (snrs[1] - snrs[0])
    floor = 100 * (paired.searching(35, 512) - paired.told(35, 512))
    return *np.log(searching / told) / slope, floor


def loss(*names):
    for name in names or LINKS:
        for shift in LOW, HIGH_OF.get(name, HIGH):
            found = np.transpose([costs(Paired(name, channel(shift))) for channel in CHANNELS])
            cells = (", ".join(f"{x:.1f}" for x in row.round(1) + 0) for row in found)
            print(f"| `{name}` | {shift / 1e3:g} | {' | '.join(cells)} |", flush=True)


def stream():
    """A transmission that repeats for 1 GB, with noise."""
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        (folder / "file").write_bytes(rng.bytes(20_000))
        command = "-m", "zak_sionna", "transmit", "file", "--link", "conventional", "--out", "tx"
        run_python(*command, cwd=folder).check_returncode()
        rate = json.loads((folder / "tx.sigmf-meta").read_text())["global"]["core:sample_rate"]
        parts = np.fromfile(folder / "tx.sigmf-data", "<f4")
        parts += 0.3 * parts.std() * rng.standard_normal(len(parts), np.float32)
        with (folder / "capture").open("wb") as file:
            while file.tell() < 1e9:
                parts.tofile(file)
        line = f"capture --settings tx.sigmf-meta --sample-rate {rate} --datatype cf32 --out out"
        command = [sys.executable, "-u", "-m", "zak_sionna", "receive", *line.split()]
        start = time.perf_counter()
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
            marks = [(x.split()[0], time.perf_counter()) for x in process.stdout if " of " in x]
        air, clock = np.array(marks, float).T
        for first, last in (len(air) // 50, len(air) // 2), (len(air) // 2, -1):
            print(f"{(air[last] - air[first]) / (clock[last] - clock[first]):.2f} × real time")
        is_right = (folder / "out").read_bytes() == (folder / "file").read_bytes()
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
        print(f"first burst after {clock[0] - start:.0f} s, {peak:.2f} GiB, right: {is_right}")


if __name__ == "__main__":
    {"loss": loss, "stream": stream}[sys.argv[1]](*sys.argv[2:])
