"""The search, in a made-up world whose best settings the model gets wrong."""

import functools
import itertools

import numpy as np
import pytest

import zak_sionna as zs
from tests.helpers import PAPER_GRID
from zak_sionna.studies.comparison.candidates import RefusalError
from zak_sionna.studies.comparison.fading import Outage, offered_mcs
from zak_sionna.studies.comparison.offers.base import PDR, Design, Offer, Parameter
from zak_sionna.studies.comparison.search import Search, Trial
from zak_sionna.studies.comparison.terms import Case, Condition
from zak_sionna.studies.setup import Setup

CASE = Case(Setup(PAPER_GRID, zs.VehicularA(1e3)), Condition(1e3, 15.4))
VALUES = np.arange(7)
FADES_DB = 10 * np.log10(np.random.default_rng(0).gamma(3, 1 / 3, 4096))
outage = functools.cache(lambda: Outage(CASE.setup))


def sinr_db(a, b, pdr, best, steepness):
    return 13 - steepness * ((a - best[0]) ** 2 + (b - best[1]) ** 2 + (pdr - best[2]) ** 2)


def offer():
    parameters = [
        Parameter("a", VALUES),
        Parameter("b", VALUES, (True, True)),
        Parameter(PDR, VALUES),
    ]
    predict = sinr_db(*np.ix_(VALUES, VALUES, VALUES), (3, 3, 3), 0.03)
    return Offer(parameters, lambda a, b, c: Design.of(PAPER_GRID, c, a=a, b=b), predict, 1.0)


def trial(at, place, best, loss_db=0.0, frames=4096):
    bits = offered_mcs()[place].bits
    passed = sinr_db(*at, best, 0.3) - loss_db + FADES_DB[:frames] > 10 * np.log10(2**bits - 1) + 2
    return Trial(bits * passed, 1 - passed.mean())


def search(best, loss_db=0.0, case=CASE, refused=()):
    tried = set()

    def decode(candidate, frames):
        if candidate.at in refused:
            raise RefusalError("It does not fit.")
        tried.add((candidate.at, candidate.place))
        if candidate.target_bler:
            return Trial(np.full(8, 2 - abs(candidate.target_bler - 0.2)), 0.1)
        return trial(candidate.at, candidate.place, best, loss_db, frames)

    return Search(case, offer(), outage(), decode, 4096), tried


@pytest.mark.parametrize(("best", "loss_db"), [((3, 3, 3), 0), ((5, 1, 4), -4), ((0, 6, 1), 11)])
def test_it_loses_little_to_an_exhaustive_search_and_decodes_few(best, loss_db):
    own, tried = search(best, loss_db)
    found = own.highest_throughput()
    trials = [trial(best, place, best, loss_db) for place in range(len(offered_mcs()))]
    delivered = trial(found.at, found.place, best, loss_db).delivered.mean()
    assert delivered >= 0.98 * max(x.delivered.mean() for x in trials)
    assert len(tried) < 90
    reliable = own.reliable(found).place
    blers = [trial(found.at, x, best, loss_db).bler for x in (reliable, reliable + 1)]
    assert blers[0] < 0.1
    assert blers[1] > 0.095


def test_it_steps_over_a_design_that_cannot_be_built_and_says_why_if_none_can():
    assert search((3, 3, 3), refused={(3, 3, 3)})[0].highest_throughput().at != (3, 3, 3)
    with pytest.raises(RefusalError, match="does not fit"):
        search((3, 3, 3), refused={*itertools.product(VALUES, repeat=3)})[0].highest_throughput()


def test_a_quick_search_keeps_the_models_design_and_its_mcs_trials_can_be_limited():
    own, tried = search((4, 2, 3), 0, Case(CASE.setup, CASE.condition, is_searched=False))
    own.highest_throughput()
    assert {at for at, _ in tried} == {(3, 3, 3)}
    assert len(tried) > 2
    own, tried = search((5, 1, 4), 0, Case(CASE.setup, CASE.condition, "fixed", 30, False, 0))
    own.highest_throughput()
    assert len(tried) == 1


def test_a_quick_search_goes_on_where_the_model_has_promised_far_too_much():
    own, _ = search((0, 6, 1), 0, Case(CASE.setup, CASE.condition, is_searched=False))
    assert own.highest_throughput().at == (0, 6, 1)


@pytest.mark.parametrize("csit", [None, "perfect"])
def test_the_outer_loops_target_is_searched_for(csit):
    own, _ = search((3, 3, 3))
    assert own.adaptive(own.highest_throughput(), csit).target_bler == 0.2


def test_an_edge_counts_unless_physics_or_a_rule_puts_it_there():
    assert offer().edges((0, 6, 3)) == ["a"]
    assert offer().edges((3, 0, 6)) == [PDR]
