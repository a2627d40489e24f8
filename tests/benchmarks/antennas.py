"""Several antennas: python -m tests.benchmarks.antennas speed|growth|memory"""

import resource
import sys

import tensorflow as tf

import zak_sionna as zs
from tests.benchmarks.timing import job, race, report, to_llrs
from tests.helpers import PAPER_GRID, run_python
from zak_sionna.sweeps.batch_size import default_batch_size

LARGE = "--tx-antennas 32 --users 4 --link precoded --link precoded-rzf --link ofdm --frames 4"


def speed():
    """Coded, from bits to bits, at the total SNR and the batch size that the command takes."""
    down, up = {"num_tx_ant": 4, "num_users": 2}, {"num_rx_ant": 4, "num_tx_ant": 2}
    rzf = zs.RZFPrecoder(PAPER_GRID, num_rx_ant=2, num_tx_ant=4)
    links = {
        "ofdm": zs.OFDMLink(**down),
        "precoded": zs.PrecodedLink(**down),
        "precoded-rzf": zs.PrecodedLink(precoder=rzf, **down),
        "ofdm, uplink": zs.OFDMLink(**up),
        "iterative, uplink": zs.IterativeLink(**up),
    }
    size = default_batch_size(links.values(), None)

    def coded(link):
        def run(snr_db):
            return link.decode(link.send(size, link.total_snr_db_to_no(snr_db)).llr)

        return job(run, tf.constant(15.4), frames=size)

    ms = race({name: coded(link) for name, link in links.items()}, 7)
    speeds = {name: link.num_information_bits / ms[name] for name, link in links.items()}
    for name in links:
        ratio = speeds[name] / speeds["ofdm, uplink" if "uplink" in name else "ofdm"]
        report([(name, ms[name], f"{ratio:.2f} × OFDM's bits a second")])


def growth():
    links = {n: zs.PrecodedLink(coderate=None, num_tx_ant=n, num_users=2) for n in (4, 16, 64)}
    ms = race({n: to_llrs(link, default_batch_size([link], None)) for n, link in links.items()}, 5)
    report((f"{n} antennas, 2 users", t, f"{t / ms[4]:.1f} ×") for n, t in ms.items())


def memory():
    run_python("-m", "zak_sionna", "simulate", *LARGE.split()).check_returncode()
    unit = 2**30 if sys.platform == "darwin" else 2**20
    print(f"{LARGE}: {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / unit:.2f} GiB")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (memory, speed, growth)}
    for name in sys.argv[1:] or studies:
        studies[name]()
