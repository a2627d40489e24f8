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
from tests.helpers import PAPER_GRID, db, run_python
from zak_sionna.studies.catalog import LINKS

CHANNELS = {
    "Veh-A": (zs.VehicularA(1e3, doppler_offset=60e3), [8, 10, 12.5]),
    "NTN-TDL-C": (zs.NTNChannel("ntn-tdl-c", 100e-9, 100.0, doppler_offset=29635.0), [3, 5, 7.5]),
}


def loss(*names):
    """At one noise level, so the preamble's charge is left aside. Both meet the same channels."""
    for name in names or ("conventional", "iterative", "ofdm", "precoded"):
        for title, (channel, snrs) in CHANNELS.items():
            links = [LINKS[name].build(PAPER_GRID, channel, synchronize=x) for x in (False, True)]
            found = []
            for link in links:
                charge = db(float(link.frame_energy() / links[0].frame_energy()))
                options = {"total_snr_db": np.add(snrs, charge), "frames": 1024, "seed": 1}
                results = zs.sweep({name: link}, **options)
                found.append((results.snr_at(0.1)[0]["total_snr_db"] or np.nan) - charge)
            cells = (f"{x:.2f} dB" for x in (found[0], found[1] - found[0], charge))
            print(f"| {name} | {title} | {' | '.join(cells)} |", flush=True)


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
