"""Each error names the value and the remedy."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.mapping import Mapper

import zak_sionna as zs
from tests.helpers import PAPER_GRID, compiled

GRID, H, X = zs.DDGrid(7, 5), np.ones((3, 3)), np.ones((7, 5))
HUGE, WIDE = zs.DDSupport(-(10**6), 10**6, 10**6), zs.DDSupport(-400, 400, 400)
MICROSECONDS = zs.DDPaths([1, 1], [0, 0.31], [0, 0])

MISTAKES = {
    "num_delay_bins=7.5 .* an integer": lambda: zs.DDGrid(7.5, 5),
    "num_delay_bins=100000 .* to 4096": lambda: zs.DDGrid(100_000, 5),
    "4194304 carriers.* 2 to 262144": lambda: zs.DDGrid(4096, 1024),
    "doppler_period=nan": lambda: zs.DDGrid(7, 5, float("nan")),
    "pulse='rrc' .* RRCPulse": lambda: zs.DDGrid(7, 5, pulse="rrc"),
    "delay_rolloff=1.5 .* from 0 to 1": lambda: zs.RRCPulse(1.5, 0.2),
    "k_min=1 .* at most 0": lambda: zs.DDSupport(1, 2, 0),
    "max_delay=2.51 s .* in seconds": lambda: GRID.support(2.51, 0),
    "max_doppler=20000 Hz .* raise doppler_period": lambda: GRID.support(0, 20e3),
    "k_max=5.* wider than the 7 × 5 grid": lambda: zs.DDPrecoder(GRID, zs.DDSupport(-2, 5, 1)),
    "l_max=3.* below 2.5": lambda: zs.DDPrecoder(GRID, zs.DDSupport(0, 1, 3)),
    "k_max=1000000.* in bins": lambda: zs.EPEqualizer(zs.SpreadPilot(GRID), support=HUGE),
    "k_min=-1000000.* in bins": lambda: zs.JointEqualizer(zs.SpreadPilot(GRID), support=HUGE),
    "l_max=1000000.* in bins": lambda: zs.NoisyCSIT(HUGE, -10.0),
    "csit has support=.* narrow it": lambda: zs.PrecodedLink(csit=zs.NoisyCSIT(WIDE, -10.0)),
    "guard_width=9 .* below 7": lambda: zs.EmbeddedPilot(GRID, 9),
    "wider than the strip": lambda: zs.EmbeddedPilot(GRID, 2, 0.0, zs.DDSupport(-1, 1, 1)),
    r"\(5, 7\) .* transpose": lambda: zs.ZakModulator(GRID)(X.T),
    r"y has shape \(5, 7\)": lambda: zs.PilotEstimator(zs.SinglePilot(GRID))(X.T, 0.1),
    r"\(35,\) but must be \[..., 34\]": lambda: zs.DDGridMapper(zs.SinglePilot(GRID))(X.ravel()),
    r"h has shape \(2, 3\).* odd": lambda: zs.twisted_convolution(GRID, H[:2], X),
    "domain='frequency' .* 'dd', 'time'": lambda: zs.DDChannel(GRID, "frequency"),
    "no is complex.* argument order": lambda: zs.DDChannel(GRID)(X, H, H + 0j),
    "oversampling=1 .* from 2": lambda: zs.WaveformChannel(GRID, 1),
    "precision='half'": lambda: zs.ZakModulator(GRID, precision="half"),
    "delay=0.31 s .* not µs": lambda: zs.effective_channel(GRID, MICROSECONDS),
    "delay=0.31 .* seconds": lambda: zs.PrecodedLink(channel=MICROSECONDS),
    "delay=0.31 .* seconds .not µs": lambda: zs.OFDMLink(
        channel=zs.PowerDelayProfile([0, 0.31], [0, -3], 0.0)
    ),
    "20000 paths: keep": lambda: zs.effective_channel(GRID, zs.DDPaths(np.ones(20_000), 0.0, 0.0)),
    "paths is a VehicularA": lambda: zs.effective_channel(GRID, zs.VehicularA(1e3)),
    "coderate=0.01 .* from 0.02 to 0.95": lambda: zs.PrecodedLink(coderate=0.01),
    "leaves 7 information bits.* larger grid": lambda: zs.PrecodedLink(zs.DDGrid(4, 2)),
    "num_bits_per_symbol=3 .* 2, 4, 6, 8": lambda: zs.PrecodedLink(num_bits_per_symbol=3),
    "no argument code_rate=0.5.* coderate": lambda: zs.ConventionalLink(code_rate=0.5),
    "no argument precoder=": lambda: zs.IterativeLink(precoder=zs.RZFPrecoder(PAPER_GRID)),
    "perfect_csi='false' .* True or False": lambda: zs.PrecodedLink(perfect_csi="false"),
    "csit='old' .* 'stale'": lambda: zs.PrecodedLink(csit="old"),
    "channel='veh-a' .* VehicularA": lambda: zs.PrecodedLink(channel="veh-a"),
    "csit=.* frame_times": lambda: zs.PrecodedLink(csit=keras.layers.Identity()),
    "bler=5 is not a rate": lambda: zs.PrecodedLink(coderate=None).spectral_efficiency(5),
    r"points has shape \(2, 2\)": lambda: zs.OneTapEqualizer(zs.SinglePilot(GRID))(
        X, H, 0.0, 0.1, points=np.eye(2)
    ),
    "2 values for batch_size=1": lambda: zs.PrecodedLink(coderate=None)(1, [5.0, 10.0]),
    "batch_size=0": lambda: zs.PrecodedLink(coderate=None)(0, 10.0),
    "ebno_db=nan": lambda: zs.PrecodedLink(coderate=None)(1, float("nan")),
    r"pilot_spacing=\(1, 1\) leaves no data": lambda: zs.OFDMLink(pilot_spacing=(1, 1)),
    r"finished Mapper.* SionnaLayer\(Mapper": lambda: zs.SionnaLayer(Mapper("qam", 2)),
    "format 2.* upgrade": lambda: zs.ZakModulator.from_config({"format_version": 2}),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def test_a_negative_variance_known_only_at_run_time_raises_in_a_graph_and_is_nan_under_xla():
    def receive(no):
        return zs.DDChannel(GRID)(np.stack([X, X]), H, no)

    no = tf.constant([0.1, -0.1])
    with pytest.raises(tf.errors.InvalidArgumentError, match="is not a variance"):
        compiled(receive, xla=False)(no)
    assert np.isnan(compiled(receive)(no)).all((1, 2)).tolist() == [False, True]


def test_a_variance_that_an_outer_model_has_rounded_to_half_precision_is_refused():
    class Outer(keras.layers.Layer):
        def call(self, no):
            return channel(X, H, no)

    channel = zs.DDChannel(GRID)
    with pytest.raises(TypeError, match="no arrived as float16"):
        Outer(dtype="mixed_float16")(tf.constant(1e-9))


@pytest.mark.parametrize("equalizer", [zs.JointEqualizer, zs.EPEqualizer])
def test_a_support_beyond_the_filter_is_the_whole_filter(equalizer):
    wide, whole = (equalizer(zs.SpreadPilot(GRID), support=s)(X, H, 0.0, 0.1) for s in (WIDE, None))
    assert np.allclose(wide[0], whole[0], atol=1e-4)


def test_a_warning_points_at_the_users_line_however_deep_its_cause():
    with pytest.warns(UserWarning, match="crystallize|mean gain") as caught:
        zs.IterativeLink(channel=zs.DDPaths([2.0], 0.0, 13e3), coderate=None)
    assert len(caught) > 1
    assert {warning.filename for warning in caught} == {__file__}
