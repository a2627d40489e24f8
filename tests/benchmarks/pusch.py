"""NR's uplink: python -m tests.benchmarks.pusch [requirements [RECEIVER] [case ...]|stock|memory]

The SNRs of TS 38.104 are second-hand, from OpenAirInterface's list of tests.
"""

import resource
import sys
import warnings

import numpy as np
import tensorflow as tf
from sionna.phy import SPEED_OF_LIGHT, config
from sionna.phy.channel.tr38901 import TDL

import zak_sionna as zs
from tests.pusch.plain import plain_program, pusch_config

CARRIER, TARGET, STEP_DB = 3.5e9, 0.7, 1.5
RECEIVERS = {"turbo": {}, "once": {"num_iter": 1}, "sionna": {"receiver": "sionna"}}
# PRBs, mapping type, layers, receive antennas, the SNR required, and the sequences to run
CASES = [
    (24, "B", 1, 2, 12.5, 192),
    (24, "B", 1, 4, 8.6, 96),
    (24, "B", 1, 8, 5.6, 64),
    (106, "A", 1, 2, 12.4, 64),
    (106, "A", 1, 4, 8.5, 32),
    (106, "A", 1, 8, 5.4, 24),
    (106, "B", 2, 2, 18.7, 12),
    (106, "B", 2, 4, 11.2, 12),
]


def link_for(prbs, mapping, layers, antennas, **options):
    """Two DMRS symbols without data, in a slot with the normal prefix."""
    name, spread, shift, mcs = ("A30", 30e-9, 10, 20) if layers == 1 else ("C300", 300e-9, 100, 16)
    own = pusch_config(prbs, mcs, layers=layers, mapping_type=mapping)
    own.carrier.slot_number = 1
    arrays = {"num_rx_ant": antennas, "num_tx_ant": layers}
    tdl = TDL(name, spread, CARRIER, min_speed=shift * SPEED_OF_LIGHT / CARRIER, **arrays)
    return zs.PUSCHLink(own, tdl, num_rx_ant=antennas, **options)


def share_at(sequence, count, snrs_db):
    """By SNR, the share of the highest throughput, and half its 95 % interval."""
    link = sequence.link
    # The standard's SNR is that of a resource element, and ours counts the prefixes too.
    total_db = np.add(snrs_db, 10 * np.log10(1 + link.grid.pulse.doppler_rolloff))
    run = {"frames": count * sequence.num_frames, "batch_size": 4, "seed": 1}
    rows = zs.sweep({"pusch": sequence}, total_snr_db=total_db, **run).rows
    mean, high = (
        np.array([row[name] for row in rows]) / link.spectral_efficiency(0)
        for name in ("spectral_efficiency", "spectral_efficiency_high")
    )
    return dict(zip(snrs_db, zip(mean, high - mean, strict=True), strict=True))


def requirements(receiver="turbo", *numbers):
    for *case, required, count in [CASES[int(x)] for x in numbers] or CASES:
        link = link_for(*case, **RECEIVERS[receiver])
        # At 10 Hz the channel hardly changes, so many short sequences tell more than a few long.
        harq = {"max_transmissions": 4, "feedback_delay": 1, "num_startup_frames": 0}
        sequence = zs.FrameSequence(link, 2 if case[2] == 1 else 6, **harq)
        found = share_at(sequence, count, [required - 3, required - 3 + STEP_DB])
        while found[min(found)][0] > TARGET:
            found |= share_at(sequence, count, [min(found) - STEP_DB])
        while found[max(found)][0] < TARGET:
            found |= share_at(sequence, count, [max(found) + STEP_DB])
        shares, margins = np.transpose([found[x] for x in sorted(found)])
        ours = np.interp(TARGET, shares, sorted(found))
        margin = margins.mean() / np.polyfit(sorted(found), shares, 1)[0]
        print(
            receiver, case, required, f"{ours:.1f} ± {margin:.1f} dB", shares.round(2), flush=True
        )


def stock():
    """The share of 384 blocks that Sionna's receiver loses, in a plain program and in the link."""
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})  # as in a sweep
    for prbs, mcs, speed in (4, 10, 500), (4, 14, 30), (12, 10, 500):
        own = pusch_config(prbs, mcs, dmrs_symbols=4 if speed > 100 else 2)
        tdl = TDL("C", 300e-9, 4e9, min_speed=speed / 3.6)
        link = zs.PUSCHLink(own, tdl, receiver="sionna")
        runs = [tf.function(x) for x in (plain_program(own, tdl), link.__call__)]
        for ebno_db in 10.0, 25.0:
            config.seed = 1
            lost = [[np.not_equal(*run(64, ebno_db)).any(-1) for _ in range(6)] for run in runs]
            print(prbs, mcs, speed, ebno_db, [f"{np.mean(x):.2f}" for x in lost], flush=True)


def memory(layers="4"):
    """Of a sweep at its defaults, with 106 PRBs and four receive antennas."""
    link = link_for(106, "B", int(layers), 4)
    (row,) = zs.sweep({"pusch": link}, total_snr_db=20, frames=16).rows
    print(row["bler"], f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GiB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, *arguments = sys.argv[1:] or ["requirements"]
    {study.__name__: study for study in (requirements, stock, memory)}[name](*arguments)
