"""What one scheme's LLRs foretell of another, against the decoder."""

from dataclasses import replace

import pytest

import zak_sionna as zs
from zak_sionna.studies.comparison.mcs import offered_mcs, predicted_bler, threshold_db
from zak_sionna.studies.comparison.search import first_guess
from zak_sionna.studies.comparison.systems import systems_for
from zak_sionna.studies.comparison.terms import Condition
from zak_sionna.studies.comparison.trials import Links, Trials
from zak_sionna.studies.setup import Setup
from zak_sionna.sweeps.engine import Run
from zak_sionna.sweeps.executors import LocalExecutor
from zak_sionna.sweeps.growing import GrowingSweep
from zak_sionna.sweeps.store import Store

SETUP = Setup(zs.DDGrid(12, 8), zs.VehicularA(10e3))
SCHEMES = {(mcs.table, mcs.index): mcs for mcs in offered_mcs()}


def test_only_the_iterative_receivers_are_credited_with_passes():
    guesses = [first_guess(system, SCHEMES[1, 5], 1e3) for system in systems_for(SETUP)]
    assert [guess.system.name for guess in guesses if guess.is_turbo] == ["ofdm", "iterative"]


@pytest.mark.slow
def test_frames_that_stop_after_one_pass_do_not_hide_a_higher_scheme(tmp_path):
    links, frames = Links(SETUP), 256
    low = first_guess(next(systems_for(SETUP)), SCHEMES[1, 5], 10e3)
    high = replace(low, mcs=SCHEMES[1, 12])
    with Store(tmp_path) as store:
        run = Run(frames, batch_size=128)
        trials = Trials(links, GrowingSweep(store, {}, run, lambda: LocalExecutor(links.live)))
        basis, truth = (trials.run(c, Condition(10e3, 15.4), frames) for c in (low, high))
    bler = truth.failed.mean()
    assert predicted_bler(basis.snrs_db, threshold_db(high.mcs)) > 3 * bler
    assert bler / 2 < basis.bler_with(high.mcs) < 2 * bler
