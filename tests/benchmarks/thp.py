"""The figures of docs/thp.md: python -m tests.benchmarks.thp formats knowledge papr

Run ``large`` alone, since it prints the peak memory of the whole process.
"""

import resource
import sys

import numpy as np
from sionna.phy import config
from sionna.phy.mapping import Constellation, QAMSource

import zak_sionna as zs
from tests.helpers import PAPER_GRID, compiled

CHANNEL = zs.VehicularA(5e3)
PRECODERS = {"rzf": zs.RZFPrecoder, "thp": zs.THPrecoder}


def show(title, snrs, frames, grid=PAPER_GRID, **options):
    for name, precoder in PRECODERS.items():
        link = zs.PrecodedLink(grid, CHANNEL, precoder=precoder(grid), **options)
        rows = zs.sweep({name: link}, total_snr_db=snrs, frames=frames).rows
        cells = (f"{r['bler']:.3f} ({r['bler_low']:.3f} to {r['bler_high']:.3f})" for r in rows)
        print(title, name, snrs, *cells, sep=" | ", flush=True)


def formats():
    for bits, rate, snrs in (2, 0.5, [6, 10]), (4, 0.5, [13, 15.4, 18]), (6, 0.6, [19, 22.4, 26]):
        show(f"{2**bits}-QAM, {rate}", snrs, 2048, num_bits_per_symbol=bits, coderate=rate)


def knowledge():
    noisy = {level: zs.NoisyCSIT(zs.DDSupport(-6, 7, 9), level) for level in (-30.0, -22.0)}
    for title, csit in (noisy | {"predicted": "predicted"}).items():
        show(title, [22.4, 26], 1024, num_bits_per_symbol=6, coderate=0.6, csit=csit)


def papr():
    config.seed = 0
    grid, pilots = PAPER_GRID, zs.SinglePilot(PAPER_GRID)
    x = zs.DDGridMapper(pilots)(QAMSource(6)([1024, pilots.num_data_symbols]))
    h = zs.effective_channel(grid, CHANNEL(1024), (11, 12))
    sent = {
        "none": x,
        "rzf": zs.RZFPrecoder(grid)(x, h, 10**-2.2),
        "thp": compiled(zs.THPrecoder(grid, constellation=Constellation("qam", 6)))(x, h, 10**-2.2),
    }
    for name, frames in sent.items():
        samples = zs.ZakModulator(grid, 4)(frames)
        ratios = zs.papr_db(samples, np.sum(np.abs(samples) ** 2, 1) / (4 * grid.num_carriers))
        print(name, np.round(np.percentile(ratios, [50, 99]), 1))


def large():
    show("64 × 16", [22.4], 128, zs.DDGrid(64, 16), num_bits_per_symbol=6, coderate=0.6)
    print(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GiB")


if __name__ == "__main__":
    for study in sys.argv[1:]:
        globals()[study]()
