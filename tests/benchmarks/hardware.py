"""The figures of docs/hardware.md: python -m tests.benchmarks.hardware cost|slot|pilots|emission"""

import resource
import sys

import numpy as np
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests.benchmarks.timing import job, race

SLOT = zs.DDGrid(624, 14, 15e3, zs.RRCPulse(0.07, 0.07)), zs.TR38901Channel("tdl-c", 300e-9, 1e3)
MCS = {"num_bits_per_symbol": 4, "coderate": 553 / 1024}


def hardware():
    return {"tx_impairments": [zs.RappAmplifier(6.0)], "rx_impairments": [zs.PhaseNoise(28e9)]}


def waveform(link, frames):
    config.seed, known = 0, {}
    if isinstance(link, zs.PrecodedLink):
        known = {"csit": link.draw_channel(frames), "no": link.total_snr_db_to_no(15.0)}
    bits = config.np_rng.integers(2, size=(frames, link.num_information_bits))
    return link.to_waveform(bits, **known)


def cost():
    """Coded, from bits to bits, on the paper's set-up."""
    for kind in zs.IterativeLink, zs.PrecodedLink, zs.ConventionalLink, zs.OFDMLink:

        def coded(link):
            def run(snr_db):
                return link.decode(link.send(128, link.total_snr_db_to_no(snr_db)).llr)

            return job(run, tf.constant(15.4), frames=128)

        fast, sampled = race({0: coded(kind()), 1: coded(kind(**hardware()))}).values()
        print(
            f"| {kind.__name__} | {fast:.2f} | {sampled:.2f} | {sampled / fast:.1f} |", flush=True
        )


def slot():
    link = zs.IterativeLink(*SLOT, **MCS, low_papr=True, **hardware())
    results = zs.sweep({"iterative": link}, total_snr_db=15, frames=320, target_errors=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"batches of {results.settings['batch_size']}, {peak:.1f} GiB", flush=True)


def pilots():
    """The median PAPR, and the SNR at a BLER of 10 %."""

    def median(link):
        return np.median(zs.papr_db(waveform(link, 32), link.nominal_power()))

    print(f"OFDM: {median(zs.OFDMLink(*SLOT, **MCS)):.1f} dB")
    qpsk = MCS | {"num_bits_per_symbol": 2}
    for kind, mcs, snrs in (zs.IterativeLink, MCS, [12.5, 14]), (zs.PrecodedLink, qpsk, [7, 9.5]):
        for low_papr in False, True:
            link = kind(*SLOT, **mcs, low_papr=low_papr)
            results = zs.sweep({"link": link}, total_snr_db=snrs, frames=192, seed=1)
            (row,) = results.snr_at(0.1)
            print(link.pilots, f"{median(link):.1f} dB", row, [x["bler"] for x in results.rows])
        link.pdr_db = -100.0
        print(f"without a pilot: {median(link):.1f} dB", flush=True)


def emission():
    """The paper's set-up in a channel of 648 kHz, through filters of 540 kHz."""
    links = {f"span {span}": zs.IterativeLink(pulse_span=span, **MCS) for span in (6, 12, 24)}
    links |= {f"{t:g} s": zs.OFDMLink(window_length=t, **MCS) for t in (0.0, 2e-6, 4e-6, 8e-6)}
    for name, link in links.items():
        centre = -15e3 if isinstance(link, zs.OFDMLink) else 0.0
        x, rate = waveform(link, 64), link.sampling_frequency
        ratio = zs.aclr_db(x, rate, 540e3, spacing=648e3, centre=centre)
        print(f"| {name} | {ratio:.0f} dB | {link.spectral_efficiency(0):.2f} |", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (slot, cost, pilots, emission)}
    for name in sys.argv[1:] or studies:
        studies[name]()
