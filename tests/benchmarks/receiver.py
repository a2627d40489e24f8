"""The sparse prior: python -m tests.benchmarks.receiver [zak|ofdm|rich|mismatch ...]

Bandwidth, time, power and turbo iterations are those of ``compare``. Each link takes the better of
two pilot powers on some draws, and is measured on others.
"""

import sys
import time
import warnings

import numpy as np
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import PAPER_GRID, compiled
from zak_sionna.dd.zak import inverse_zak
from zak_sionna.studies.comparison import terms
from zak_sionna.studies.setup import named_channel

GRID, BATCH = terms.refitted(PAPER_GRID, (0.1, 0.09)), 64
SNR_DB, CHIRP = terms.in_band_snr_db(PAPER_GRID, 15.4), zs.SpreadPilot(GRID, -4.0)


def stretched(spread, shift):
    return named_channel("veh-a", spread, None, [shift])


def measure(name, channel, bits, rate, pilots=CHIRP, frames=768, pdrs_db=(), xla=True, **options):
    options |= {"num_bits_per_symbol": bits, "coderate": rate, "num_iter": terms.TURBO_ITERATIONS}
    link = zs.IterativeLink(GRID, channel, pilots=pilots, **options)

    def lost():
        sent = link.send(BATCH, link.total_snr_db_to_no(terms.total_snr_db_of(link, SNR_DB)))
        return tf.reduce_any(link.decode(sent.llr) != sent.bits, -1)

    def bler(seed, count, pdr_db, run=compiled(lost, xla)):  # noqa: B008
        link.pdr_db = pdr_db
        config.tf_rng.reset_from_seed(seed)
        return np.mean([run() for _ in range(count // BATCH)])

    best = min(pdrs_db, key=lambda x: bler(1, 192, x)) if pdrs_db else pilots.pdr_db
    bler(1, BATCH, best)
    start, share = time.process_time(), bler(1000, frames, best)
    full, ms = link.spectral_efficiency(0.0), (time.process_time() - start) * 1e3 / frames
    margin = 1.96 * full * (share * (1 - share) / frames) ** 0.5
    print(
        f"| {name} | {bits} bits, {rate} | {best:g} dB | {share:.3f} | {full * (1 - share):.2f} ± "
        f"{margin:.2f} | {ms:.0f} ms |",
        flush=True,
    )


def zak():
    options = {"pdrs_db": (-4.0, -2.5)}
    measure("10 kHz, sparse", stretched(4e-6, 1e4), 4, 0.5, estimator="sbl", **options)
    measure("5 kHz, sparse", stretched(4e-6, 5e3), 4, 0.52, estimator="sbl", **options)
    measure("10 kHz, Jakes", stretched(4e-6, 1e4), 2, 0.7, **options)


def ofdm():
    waveform = zs.CPFreeOFDM(GRID.num_delay_bins)
    chirp = waveform.demodulate(inverse_zak(GRID, tf.constant(CHIRP.pilot)))
    pilots = zs.PilotPattern(GRID, np.reshape(chirp, GRID.shape), CHIRP.data_mask)
    options = {"pilots": pilots, "waveform": waveform, "pdrs_db": (-4.0, -2.5)}
    measure("OFDM, 10 kHz, Jakes", stretched(4e-6, 1e4), 2, 0.7, **options)
    measure("OFDM, 10 kHz, sparse", stretched(4e-6, 1e4), 4, 0.5, estimator="sbl", **options)


def rich():
    for name in "tdl-a", "cdl-c":
        channel = zs.TR38901Channel(name, 1e-6, 5e3)
        for estimator in "lmmse", "sbl":
            options = {"frames": 512, "xla": False, "estimator": estimator}
            measure(f"{name}, {estimator}", channel, 4, 0.45, **options)


def mismatch():
    """The estimator is told a uniform profile of twice the channel's length."""
    channel = stretched(1.5e-6, 5e3)
    uniform = zs.PowerDelayProfile(np.linspace(0, 2 * channel.max_delay, 32), np.zeros(32), 5e3)
    for kind in zs.SBLEstimator, zs.LMMSEEstimator:
        for name, presumed in ("right", channel), ("uniform", uniform):
            options = {"frames": 192, "xla": False, "estimator": kind(CHIRP, presumed)}
            measure(f"{kind.__name__}, {name}", channel, 4, 0.45, **options)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {study.__name__: study for study in (zak, ofdm, rich, mismatch)}
    for name in sys.argv[1:] or studies:
        studies[name]()
