"""The figures of docs/sequences.md: python -m tests.benchmarks.sequences STUDY [ARGUMENT ...]"""

import resource
import sys
import time

import numpy as np
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests.benchmarks.timing import job, race
from tests.helpers import PAPER_GRID
from zak_sionna.links.catalog import LINKS
from zak_sionna.studies.comparison.terms import in_band_snr_db, refitted, total_snr_db_of
from zak_sionna.sweeps.sequences.runner import Runner
from zak_sionna.sweeps.statistics import mean_interval

GRID, SHIFTS = refitted(PAPER_GRID, (0.1, 0.05)), [1e3, 5e3]
OWN = {
    "precoded-rzf": {"pdr_db": -14.0},
    "iterative": {},
    "ofdm": {"subcarrier_spacing": GRID.bandwidth / 14, "pilot_spacing": (3, 7), "iterations": 4},
}
OWN["ofdm"] |= {"cyclic_prefix": 0.74e-6, "guard_band": 1 / 11, "pilot_boost_db": 3.0}
COLUMNS = (
    "spectral_efficiency",
    "bler",
    "residual_bler",
    "mean_transmissions",
    "mean_mcs",
    "sinr_db",
)


def rows_of(link, sequence=None, **options):
    snr_db = total_snr_db_of(link, in_band_snr_db(PAPER_GRID, 15.4))
    return zs.sweep({"link": sequence or link}, total_snr_db=snr_db, seed=1, **options).rows


def show(title, rows):
    for row in rows:
        margin = row["spectral_efficiency_high"] - row["spectral_efficiency"]
        cells = (f"{x} {row[x]:.3f}" for x in (*COLUMNS, "uplink_spectral_efficiency") if x in row)
        print(f"{title}, {row['max_doppler']:g} Hz, ±{margin:.2f}:", *cells, flush=True)


def adaptation(name, shift, transmissions, count=32, csit=None):
    link = LINKS[name].build(GRID, zs.VehicularA(float(shift)), **OWN[name])
    options = {"link_adaptation": True, "max_transmissions": int(transmissions), "csit": csit}
    sequence = zs.FrameSequence(link, 24, num_startup_frames=36, **options)
    show(
        f"{name}, {options}", rows_of(link, sequence, frames=int(count) * 24, batch_size=int(count))
    )


def fixed(name, shift):
    """On the same channels, without HARQ."""
    link = LINKS[name].build(GRID, zs.VehicularA(float(shift)), **OWN[name])
    options = {"mcs": range(11, 16), "frames": 32 * 12, "batch_size": 32}
    for row in rows_of(link, zs.FrameSequence(link, 12), **options):
        show(f"{name}, MCS {row['mcs']}", [row])


def tdd(channel="veh-a", bins=20, name="precoded-rzf", users=None, error=0.0):
    """The SINR with perfect and with predicted CSIT, on the same channels at the same times."""
    grid = zs.DDGrid(20, int(bins), GRID.doppler_period, GRID.pulse)
    model = zs.VehicularA(5e3) if channel == "veh-a" else zs.TR38901Channel(channel, 300e-9, 5e3)
    antennas = {} if users is None else {"num_users": int(users), "num_tx_ant": 2 * int(users)}
    link = LINKS[name].build(grid, model, **antennas)
    snr_db = total_snr_db_of(link, in_band_snr_db(PAPER_GRID, 15.4))
    options = {"num_frames": 4, "num_startup_frames": 8}
    predicted = zs.FrameSequence(link, csit="tdd", reciprocity_error=float(error), **options)
    runners = [Runner(x, 24, True) for x in (zs.FrameSequence(link, **options), predicted)]
    runners[0]._period = runners[1]._period  # the same instants
    for shift in SHIFTS:
        sinr_db = []
        for runner in runners:
            config.seed = 1
            frames = [x.sinr_db for x, _ in runner(snr_db, [("max_doppler", shift)])]
            sinr_db.append(np.mean(frames, 0).reshape(24, -1).mean(1))
        loss, _, high, _ = mean_interval(sinr_db[0] - sinr_db[1])
        print(
            f"{name}, {channel}, {grid.shape}, {antennas}, {error}, {shift:g} Hz: "
            f"{sinr_db[0].mean():.1f} dB, less {loss:.1f} ± {high - loss:.1f}",
            flush=True,
        )


def cost(name="precoded-rzf", size=512):
    """Under XLA, once all is compiled, against lone frames with 16-QAM at rate 1/2."""
    link, size = LINKS[name].build(PAPER_GRID, zs.VehicularA(1e3), num_bits_per_symbol=4), int(size)

    def coded(snr_db):
        return link.decode(link.send(128, link.total_snr_db_to_no(snr_db)).llr)

    lone = job(coded, tf.constant(15.4), frames=128)
    for options in {"max_transmissions": 4}, {"max_transmissions": 4, "link_adaptation": True}:
        frames, times = Runner(zs.FrameSequence(link, 10**4, **options), size, False)(15.4), []
        for _ in range(20):
            start = time.perf_counter()
            next(frames)
            times.append(1e3 * (time.perf_counter() - start) / size)
        (alone,), ms = race({0: lone}).values(), np.median(times)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{name}, {options}: {ms:.2f} ms, {ms / alone:.1f} ×, {peak:.2f} GiB", flush=True)


if __name__ == "__main__":
    {study.__name__: study for study in (adaptation, fixed, tdd, cost)}[sys.argv[1]](*sys.argv[2:])
