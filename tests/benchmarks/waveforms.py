"""The figures of docs/waveforms.md: python -m tests.benchmarks.waveforms cost|errors"""

import sys

import tensorflow as tf

import zak_sionna as zs
from tests.benchmarks.timing import job, race
from tests.helpers import PAPER_GRID, db
from zak_sionna.links.catalog import LINKS

NAMES = "iterative", "zak-ofdm", "mc-otfs", "afdm", "dft-s-ofdm", "zak-ofdm-rzf"


def cost():
    """Coded, from bits to bits, with 16-QAM at rate 1/2 and 15.4 dB."""

    def coded(name):
        link = LINKS[name].build(PAPER_GRID, zs.VehicularA(1e3), num_bits_per_symbol=4)

        def run(snr_db):
            return link.decode(link.send(128, link.total_snr_db_to_no(snr_db)).llr)

        return job(run, tf.constant(15.4), frames=128)

    times = race({name: coded(name) for name in NAMES}, 7)
    for name, ms in times.items():
        print(f"| {name} | {ms:.2f} | {ms / times['iterative']:.2f} |", flush=True)


def errors(shift=5e3, *names):
    """The uncoded BER of QPSK with perfect CSI, and the SNR for a BLER of 10 % with 16-QAM."""
    channel, options = zs.VehicularA(float(shift)), {"frames": 512, "batch_size": 128}
    for name in names or (*NAMES, "precoded-rzf"):
        cells = [name]
        if "rzf" not in name:
            link = LINKS[name].build(PAPER_GRID, channel, coderate=None, perfect_csi=True)
            snr_db = 10 + db(float(link.total_snr_db_to_no(0.0)))  # an Es/N0 of 10 dB
            cells.append(
                f"{zs.sweep({name: link}, total_snr_db=snr_db, **options).rows[0]['ber']:.2e}"
            )
        link = LINKS[name].build(PAPER_GRID, channel, num_bits_per_symbol=4)
        results = zs.sweep({name: link}, total_snr_db=[15, 18], **options)
        cells += [f"{row['bler']:.3f}" for row in results.rows]
        cells += [f"{results.snr_at(0.1)[0]['total_snr_db']} dB"]
        print("|", " | ".join(cells), f"| {link.spectral_efficiency(0.0):.2f} |", flush=True)


if __name__ == "__main__":
    {"cost": cost, "errors": errors}[sys.argv[1]](*sys.argv[2:])
