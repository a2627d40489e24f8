"""Every link on a slot of real size. Run alone: python -m tests.benchmarks.slot"""

import tensorflow as tf

import zak_sionna as zs
from tests.benchmarks.timing import job, race, report
from zak_sionna.studies.catalog import LINKS
from zak_sionna.studies.setup import Setup
from zak_sionna.sweeps.batch_size import default_batch_size

SLOT = Setup(zs.DDGrid(624, 14, 15e3), zs.TR38901Channel("tdl-c", 300e-9, 1e3))


def coded(link):
    frames = default_batch_size([link], None)
    return job(lambda ebno_db: link(frames, ebno_db), tf.constant(12.0), frames=frames)


def main():
    links = {name: SLOT.link(name) for name in LINKS}
    jobs = {name: coded(link) for name, link in links.items()}
    ms = race(jobs, rounds=5)
    speed = {name: link.num_information_bits / ms[name] for name, link in links.items()}
    for name, (_, frames, compiling) in jobs.items():
        ratio = f"{speed[name] / speed['ofdm']:.2f} × OFDM's bits a second"
        report([(name, ms[name], f"{ratio}; batch {frames}, compiles in {compiling:.0f} s")])


if __name__ == "__main__":
    main()
