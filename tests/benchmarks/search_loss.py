"""What the search of `compare` loses: python -m tests.benchmarks.search_loss FOLDER

OFDM on 12 × 8 at 8 kHz is offered few enough designs for all to be decoded. The search runs on
several sets of draws, and its choices meet the exhaustive one on yet others. FOLDER keeps the
counts, from which a run resumes.
"""

import functools
import hashlib
import importlib
import itertools
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import zak_sionna as zs
from zak_sionna.studies.comparison.candidates import Candidate, Links
from zak_sionna.studies.comparison.fading import Outage
from zak_sionna.studies.comparison.offers.base import Offer
from zak_sionna.studies.comparison.offers.ofdm import ofdm_offer
from zak_sionna.studies.comparison.search import Search, Trial
from zak_sionna.studies.comparison.terms import Case, Condition
from zak_sionna.studies.comparison.verdicts import difference
from zak_sionna.studies.comparison.workers import in_parallel
from zak_sionna.studies.setup import Setup
from zak_sionna.sweeps.executors import batch_seed, run_job
from zak_sionna.sweeps.tally import Job

CASE = Case(Setup(zs.DDGrid(12, 8), zs.VehicularA(8e3)), Condition(8e3, 15.4))
KEPT = [0, 2, 4, 6], [1, 3], [0], [3, 4, 5], [0, 1], [3]
BATCH, SCREENING, POOL, JUDGING = 128, 512, 4096, 8192


@functools.cache
def world():
    whole = ofdm_offer(CASE)
    pairs = zip(whole.parameters, KEPT, strict=True)
    parameters = [p._replace(values=[p.values[i] for i in own]) for p, own in pairs]
    arrays = (x[np.ix_(*KEPT)] for x in (whole.sinr_db, whole.share))
    return Offer(parameters, whole.make, *arrays), Outage(CASE.setup), Links("ofdm", CASE)


def decode(folder, candidate, frames, start=0, seed=3):
    """The frames from `start` on, around the pool's end."""
    links, parts = world()[2], []
    name = hashlib.sha256(repr(candidate.design).encode()).hexdigest()[:12]
    for index in range(start // BATCH, (start + frames) // BATCH):
        index %= max(POOL, frames) // BATCH
        path = Path(folder, f"{name}_{candidate.place}_{seed}_{index}.npy")
        if not path.exists():
            point = links.point(candidate)
            job = Job((point,), batch_seed(seed, index), BATCH, True)
            passed = run_job(links.live[point.link], job)[0].bit_errors == 0
            np.save(path, point.peak_efficiency * passed)
        parts.append(np.load(path))
    return Trial(delivered := np.concatenate(parts), np.mean(delivered == 0))


def with_best_mcs(folder, own, frames):
    def value(candidate):
        return decode(folder, candidate, frames).delivered.mean()

    own = replace(own, among=range(own.place - 2, own.place + 3))
    while (top := max((replace(own, place=own.place + x) for x in (0, 1, -1)), key=value)) != own:
        own = top
    print(own.at, f"MCS {own.mcs.index}: {value(own):.3f} over {frames} frames", file=sys.stderr)
    return own, value(own)


def exhaustive(folder):
    """The designs within 5 % of the best go on to more frames."""
    offer, outage, _ = world()
    designs = {offer.design(at): at for at in itertools.product(*map(range, offer.share.shape))}
    kept = [Candidate(x, at, outage.best(offer.sinr_db[at])) for x, at in designs.items()]
    for frames in SCREENING, POOL:
        values = dict(each(with_best_mcs, folder, kept, frames))
        kept = [x for x in values if values[x] > 0.95 * max(values.values())]
    return max(values, key=values.get), len(designs)


def searched(folder, start):
    """Its choice from the frames of the pool that begin at `start`, and the designs it decodes."""
    tried = set()

    def own(candidate, frames):
        tried.add(candidate.design)
        return decode(folder, candidate, frames, start)

    return Search(CASE, *world()[:2], own, SCREENING).highest_throughput(), len(tried)


def judged(folder, candidate):
    return decode(folder, candidate, JUDGING, seed=2).delivered


def each(function, folder, items, *more):
    tasks = [functools.partial(function, folder, item, *more) for item in items]
    return [result for _, result in sorted(in_parallel(tasks, 2), key=lambda pair: pair[0])]


def main(folder):
    Path(folder).mkdir(parents=True, exist_ok=True)
    best, count = exhaustive(folder)
    found, tried = zip(*each(searched, folder, range(0, POOL, SCREENING)), strict=True)
    distinct = [*dict.fromkeys([best, *found])]
    delivered = dict(zip(distinct, each(judged, folder, distinct), strict=True))
    most = delivered[best].mean()
    print(f"The best of {count} designs is {best.at} at MCS {best.mcs.index}: {most:.3f} bit/s/Hz.")
    for own, number in zip(found, tried, strict=True):
        loss = 1 - delivered[own].mean() / most
        print(f"A search of {number} finds {own.at} at MCS {own.mcs.index}, and loses {loss:.1%}.")
    gap = difference(delivered[best], np.mean([delivered[x] for x in found], 0))
    print("On average it loses {:.1%} ({:.1%} to {:.1%}).".format(*np.divide(gap, most)))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        # Workers find a function by its module's name, which __main__ is not.
        importlib.import_module(__spec__.name).main(sys.argv[1])
