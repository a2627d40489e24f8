"""The iterative link: python -m tests.benchmarks.iterative efficiency|priors|outside|cost|large"""

import math
import resource
import sys
import time

import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests.benchmarks.timing import BATCH, job, race
from tests.helpers import db
from zak_sionna.channel.source import source_of
from zak_sionna.dd.filters import half_widths_of
from zak_sionna.numerics.tensors import power

GRID, TOTAL_SNR_DB = zs.DDGrid(18, 18, pulse=zs.RRCPulse(0.1, 0.05)), 14.8


def link_for(channel, coderate, **options):
    return zs.IterativeLink(GRID, channel, num_bits_per_symbol=4, coderate=coderate, **options)


def measure(name, link, frames=2048, **axes):
    for row in zs.sweep(
        {name: link}, total_snr_db=TOTAL_SNR_DB, frames=frames, seed=1, **axes
    ).rows:
        margin = (row["spectral_efficiency_high"] - row["spectral_efficiency_low"]) / 2
        print(
            f"| {name} | {getattr(link.pilots, 'guard', 'spread')} | {row['pdr_db']:g} dB "
            f"| {link.coderate} | {row['bler']:.3f} | {row['spectral_efficiency']:.3f} ± "
            f"{margin:.3f} |",
            flush=True,
        )


def efficiency():
    for shift, rate in (0, 0.55), (1e3, 0.55), (5e3, 0.52), (10e3, 0.5):
        measure(f"{shift:g} Hz", link_for(zs.VehicularA(shift), rate))
    measure("1000 Hz", link_for(zs.VehicularA(1e3), 0.5, pilots=zs.SpreadPilot(GRID, -6.0)))
    for passes in 1, 4, 8:
        measure(f"5000 Hz, {passes} passes", link_for(zs.VehicularA(5e3), 0.55, num_iter=passes))


def priors():
    """The estimate's error from the pilot alone and with the data known, and the link's result."""
    veh_a, tdl = zs.VehicularA(5e3), zs.TR38901Channel("tdl-c", 1e-6, 1e3)
    for name, truth, presumed in (
        ("Veh-A", veh_a, veh_a),
        ("twice", veh_a, zs.VehicularA(10e3)),
        ("half", veh_a, zs.VehicularA(2.5e3)),
        ("TDL-C", tdl, tdl),
        ("Veh-A on TDL-C", tdl, zs.VehicularA(1e3)),
    ):
        pilots = link_for(truth, None).pilots
        link = link_for(truth, 0.5, estimator=zs.LMMSEEstimator(pilots, presumed))
        config.seed, no = 1, link.total_snr_db_to_no(TOTAL_SNR_DB)
        h = link.dd_filter(source_of(truth, GRID).draw(256, tf.constant(truth.max_doppler)))
        symbols = link.mapper(tf.round(config.tf_rng.uniform([256, 4 * link.num_data_symbols])))
        y = zs.DDChannel(GRID)(link.grid_mapper(symbols), h, no)
        for soft in {}, {"data_mean": symbols, "data_var": 0.0}:
            h_hat, err_var = link.estimator(y, no, **soft)
            rows = half_widths_of(h)[0] - half_widths_of(h_hat)[0]
            error = power(tf.pad(h_hat, [(0, 0), (rows, rows), (0, 0)]) - h)
            measured, reported = (db(tf.reduce_sum(x) / 256) for x in (error, err_var))
            print(f"{name}: error {measured:.1f} dB, err_var {reported:.1f} dB")
        measure(name, link, 1024)


def outside():
    """Uncoded BPSK under a spread pilot, at a data SNR of 18 dB and a PDR of 5 dB."""
    grid = zs.DDGrid(31, 37, pulse=zs.GaussianSincPulse())
    options = {"pilots": zs.SpreadPilot(grid, 5.0), "num_bits_per_symbol": 1, "coderate": None}
    link = zs.IterativeLink(grid, zs.VehicularA(815.0), num_iter=2, **options)
    total_snr_db = 18 + 10 * math.log10(1 + 10**0.5)
    (row,) = zs.sweep({"iterative": link}, total_snr_db=total_snr_db, frames=1024, seed=1).rows
    print("BER {ber:.1e} ({ber_low:.1e} to {ber_high:.1e})".format(**row))


def cost():
    """At 0 dB few frames finish early, so nearly all run their four turbo iterations."""
    for shift in 1e3, 10e3:
        link = link_for(zs.VehicularA(shift), 0.5)
        llr = tf.random.normal([BATCH, 4 * link.num_data_symbols])
        jobs = {
            "link": job(lambda ebno_db, link=link: link(BATCH, ebno_db), tf.constant(0.0)),
            "decoder": job(link.decode, llr),
        }
        ms = race(jobs, 5)
        print(
            f"{shift:g} Hz: a pass takes {ms['link'] / 4:.2f} ms a frame, "
            f"{ms['link'] / 4 / ms['decoder']:.1f} × decoder; compiles in {jobs['link'][2]:.0f} s"
        )


def large():
    for grid, channel in (
        (zs.DDGrid(64, 64), zs.VehicularA(1e3)),
        (zs.DDGrid(624, 14, 15e3), zs.TR38901Channel("tdl-c", 300e-9, 1e3)),
    ):
        link, marks = zs.IterativeLink(grid, channel, num_bits_per_symbol=4), []

        def mark(*_, marks=marks):
            marks.append(time.perf_counter())

        start = time.perf_counter()
        results = zs.sweep({"iterative": link}, total_snr_db=15, frames=16, progress=mark)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        size = results.settings["batch_size"]
        print(
            f"{grid.shape}: {link.pilots.guard} at {link.pdr_db:g} dB, batches of {size}, "
            f"{results.rows[0]['block_errors']} of 16 frames lost, first batch after "
            f"{marks[1] - start:.0f} s, then {(marks[-1] - marks[1]) / (16 - size):.2f} s a frame, "
            f"peak so far {peak:.1f} GiB",
            flush=True,
        )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (efficiency, priors, outside, cost, large)}
    for name in sys.argv[1:] or studies:
        studies[name]()
