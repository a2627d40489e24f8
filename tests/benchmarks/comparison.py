"""The checks of docs/comparison.md: python -m tests.benchmarks.comparison STUDY [FOLDER]

`exhaustive` measures what the search loses. `challengers` enters the settings made by hand into a
copy of a finished default comparison in FOLDER, and `long` searches and challenges a long channel.
"""

import itertools
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

import zak_sionna as zs
from zak_sionna.cli import app
from zak_sionna.studies.comparison import terms
from zak_sionna.studies.comparison.candidates import Candidate, Links
from zak_sionna.studies.comparison.fading import Outage
from zak_sionna.studies.comparison.offers.base import Offer
from zak_sionna.studies.comparison.offers.ofdm import ofdm_offer
from zak_sionna.studies.comparison.search import Search, Trial
from zak_sionna.studies.comparison.terms import Case, Condition
from zak_sionna.studies.comparison.verdicts import difference
from zak_sionna.studies.setup import Setup
from zak_sionna.sweeps.executors import batch_seed, run_job
from zak_sionna.sweeps.tally import Job

GRID = "--grid 20x20 --doppler-period 29454.545455"
OFDM = f"ofdm {GRID} --rolloff 0.1,0.05 --guard-band 0.0909091 --iterations 8"
ITERATIVE = "iterative --doppler-period 29454.545455 --iterations 8"


def ofdm(subcarriers, pilots, prefix, boost_db, attenuation_db, mcs, more=""):
    return (
        f"{OFDM} --subcarrier-spacing {648e3 / 1.1 / subcarriers - 1e-3:.3f} --pilot-spacing "
        f"{pilots} --cyclic-prefix {prefix}us --pilot-boost-db {boost_db} "
        f"--stopband-attenuation-db {attenuation_db} --mcs {mcs} {more}"
    )


# By the maximum Doppler shift. Each has been tried on behalf of the system that loses there.
CHALLENGERS = {
    "1kHz": [
        f"{ITERATIVE} --grid 20x21 --rolloff 0.1,0.005 --pilots 3x3 --pdr-db -8 --mcs 15",
        f"{ITERATIVE} --grid 20x21 --rolloff 0.1,0.005 --pilots 5x5 --pdr-db -9 --mcs 15",
    ],
    "5kHz": [
        ofdm(14, "3x7", 0.74, 3, 9, 14),
        f"{ITERATIVE} --grid 20x21 --rolloff 0.1,0.005 --pilots 3x13 --pdr-db -7 --mcs 14",
    ],
    "10kHz": [
        ofdm(10, "2x5", 0.7, 3, 10, 14),
        ofdm(6, "4x5", 0.3, 4, 13, 14),
        ofdm(4, "7x3", 0.2, 4, 14.5, 14),
    ],
}
# Vehicular A's delays times six, with stronger echoes, at 5 kHz.
LONG_CHANNEL = zip((0, 1.86, 4.26, 6.54, 10.38, 15.06), (0, -1, -3, -4, -6, -9), strict=True)
FOR_THE_LONG_CHANNEL = [
    ofdm(24, "3x3", 6.6, 2, 6.5, 12),
    ofdm(28, "2x4", 6.6, 1, 6, 12),
    ofdm(24, "2x3", 10.4, 0, 6.5, 13),
    ofdm(20, "3x2", 6.6, 0, 7, 12),
    ofdm(24, "2x3", 6.6, 0, 6.5, 12, "--iterations 32"),
]


def compare(folder, challengers, *more):
    entered = [word for text in challengers for word in ("--challenger", text)]
    line = (
        "compare",
        "--link",
        "iterative",
        "--workers",
        "1",
        "--out",
        folder,
        *entered,
        *map(str, more),
    )
    with mock.patch.multiple(terms, _SNR_STEPS_DB=(), _CURVE_STEPS_DB=()):
        app(line, standalone_mode=False)


def challengers(folder):
    for shift, own in CHALLENGERS.items():
        compare(folder, own, "--max-doppler", shift)


def long(folder):
    with tempfile.TemporaryDirectory() as scratch:
        rows = (f"{delay},{power}\n" for delay, power in LONG_CHANNEL)
        (path := Path(scratch) / "long.csv").write_text("delay (us),power (dB)\n" + "".join(rows))
        compare(folder, FOR_THE_LONG_CHANNEL, "--max-doppler", "5kHz", "--profile", path)


def exhaustive():
    """OFDM on 12 × 8 at 8 kHz, with few enough values for every design to be decoded."""
    case = Case(Setup(zs.DDGrid(12, 8), zs.VehicularA(8e3)), Condition(8e3, 15.4))
    whole, outage, links = ofdm_offer(case), Outage(case.setup), Links("ofdm", case)
    kept = [0, 2, 4, 6], [1, 3], [0], [3, 4, 5], [0, 1], [3]
    pairs = zip(whole.parameters, kept, strict=True)
    parameters = [p._replace(values=[p.values[i] for i in own]) for p, own in pairs]
    offer = Offer(parameters, whole.make, *(x[np.ix_(*kept)] for x in (whole.sinr_db, whole.share)))
    batches = {}

    def decode(candidate, frames, seed=3):
        point = links.point(candidate)
        for index in range(frames // 128):
            if (key := (candidate, seed, index)) not in batches:
                job = Job((point,), batch_seed(seed, index), 128, True)
                batches[key] = run_job(links.live[point.link], job)[0].bit_errors > 0
        failed = np.concatenate([batches[candidate, seed, i] for i in range(frames // 128)])
        return Trial(point.peak_efficiency * ~failed, failed.mean())

    def value(candidate, frames=512):
        return decode(candidate, frames).delivered.mean()

    found = Search(case, offer, outage, decode, 512).highest_throughput()
    tried = len({candidate.design for candidate, *_ in batches})
    designs = {offer.design(at): at for at in itertools.product(*map(range, offer.share.shape))}
    bests = []
    for design, at in designs.items():
        place = outage.best(offer.sinr_db[at])
        own = Candidate(design, at, place, among=range(place - 1, place + 2))
        while (
            top := max((replace(own, place=own.place + x) for x in (0, 1, -1)), key=value)
        ) != own:
            own = top
        bests.append(own)
        print(at, own.mcs.index, f"{value(own):.3f}", flush=True)
    best = max(sorted(bests, key=value)[-4:], key=lambda x: value(x, 2048))
    ours, theirs = (decode(x, 8192, seed=2).delivered for x in (found, best))
    gap, low, high, _ = np.divide(difference(theirs, ours), theirs.mean())
    print(
        f"The search decodes {tried} of {len(designs)} designs, and finds {found.at} at MCS "
        f"{found.mcs.index}: {ours.mean():.3f} bit/s/Hz. The best is {best.at} at MCS "
        f"{best.mcs.index}: {theirs.mean():.3f}. The loss is {gap:.1%} ({low:.1%} to {high:.1%})."
    )


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        {x.__name__: x for x in (exhaustive, challengers, long)}[sys.argv[1]](*sys.argv[2:])
