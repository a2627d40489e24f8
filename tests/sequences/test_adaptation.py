import numpy as np
import pytest
from scipy import special
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import db, eagerly
from zak_sionna.sweeps.mcs import mcs_table
from zak_sionna.sweeps.sequences.adaptation import Adaptation, effective_sinr_db, thresholds_db
from zak_sionna.sweeps.sequences.runner import Runner

GRID = zs.DDGrid(12, 10)


@pytest.mark.parametrize("table", [1, 2])
def test_each_threshold_lies_a_little_above_capacity(table):
    gaps = thresholds_db(table, 324, 0.1) - [db(2**mcs.bits - 1) for mcs in mcs_table(table)]
    assert (gaps > 0.7).all()
    assert (gaps < 4).all()
    assert np.allclose(effective_sinr_db(np.full((1, 8), 20.0), table), db(20))


@pytest.mark.parametrize(("target", "bias_db"), [(0.1, 4.0), (0.1, -2.0), (0.3, 0.0)])
def test_the_outer_loop_holds_its_target_whatever_the_reports_bias(target, bias_db):
    rng, needed, errors = np.random.default_rng(0), thresholds_db(1, 324, 0.5), []
    loop, first = Adaptation(mcs_table(1), 324, target, 64), np.ones(64, bool)
    for _ in range(200):
        sinr_db = rng.normal(10, 1, 64)
        index = np.array([mcs.index for mcs in loop.select(None)])
        ack = rng.random(64) < special.expit(4 * (sinr_db - needed[index]))
        loop.hear(10 ** ((sinr_db[:, None] + bias_db) / 10), index, first, ack)
        errors.append(~ack)
    assert np.mean(errors[50:]) == pytest.approx(target, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(("csit", "lag"), [(None, 2), ("perfect", 0)])
def test_the_mcs_follows_a_fade_as_soon_as_it_can_be_known_and_no_sooner(monkeypatch, csit, lag):
    link, draw = zs.OFDMLink(GRID, zs.DDPaths([1.0], [0.0], [0.0])), Runner._channels
    options = {"link_adaptation": True, "feedback_delay": 2, "num_startup_frames": 0}
    sequence, traces = zs.FrameSequence(link, 6, csit=csit, **options), []
    for gain in 1.0, 1e-3:

        def faded(runner, seed, time, gain=gain):
            channels = draw(runner, seed, time)
            gains, *rest = channels.arrays
            is_late = time > 3.5 * runner._period
            return channels._replace(arrays=[gains * (gain if is_late else 1), *rest])

        monkeypatch.setattr(Runner, "_channels", faded)
        config.seed = 1
        with eagerly():
            traces.append(sequence.run(1, 32.0))
    steady, fading = (trace["mcs"][0] for trace in traces)
    assert np.array_equal(steady[: 3 + lag], fading[: 3 + lag])
    assert fading[3 + lag] < steady[3 + lag] == 28
    assert np.array_equal(*(trace["sinr_db"][0, :3] for trace in traces))
