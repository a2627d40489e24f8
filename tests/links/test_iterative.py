import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.fec.polar import Polar5GDecoder, Polar5GEncoder
from sionna.phy.mapping import Constellation

import zak_sionna as zs
from tests.helpers import PAPER_GRID, compiled, db

GRID, CHANNEL = zs.DDGrid(10, 8, pulse=zs.RRCPulse(0.3, 0.3)), zs.VehicularA(3e3)
SPREAD = zs.SpreadPilot(GRID)


def link_with(**options):
    return zs.IterativeLink(GRID, CHANNEL, **{"pilots": SPREAD, "num_iter": 2} | options)


def sent_by(link, frames, no):
    config.seed = 1
    return link.send(frames, no)


@pytest.mark.slow
def test_more_passes_lose_no_frame_and_gain_some():
    lost = []
    for passes in 1, 4:
        link = link_with(num_iter=passes, num_bits_per_symbol=4)
        sent = sent_by(link, 96, 0.04)
        lost.append(np.any(link.decode(sent.llr) != sent.bits, -1))
    assert np.all(np.diff(np.array(lost, int), axis=0) <= 0)
    assert lost[1].sum() < 0.7 * lost[0].sum()
    assert abs(db(np.median(np.mean(np.abs(sent.x_hat - sent.symbols) ** 2 / sent.no_eff, -1)))) < 1


@pytest.mark.slow
def test_uncoded_passes_come_near_to_perfect_knowledge():
    first, third, perfect = (
        np.sum(link.symbol_errors(sent_by(link, 96, 0.03)))
        for link in (
            link_with(coderate=None, num_iter=1),
            link_with(coderate=None, num_iter=3),
            link_with(coderate=None, num_iter=1, perfect_csi=True),
        )
    )
    assert perfect < third < first / 2


@pytest.mark.slow
def test_the_receiver_sees_nothing_of_the_bits_or_the_channel_but_the_frame():
    class Replay(keras.layers.Layer):
        """Hands on the frames of its first batch of three, whatever is sent later."""

        def call(self, s, h, no):
            r = zs.DDChannel(GRID, "time")(s, h, no)
            return vars(self).setdefault("first", r) if len(s) == 3 else r

    link = link_with(dd_channel=Replay(), coderate=None)
    first, second = link.send(3, 0.2), link.send(3, 0.2)
    assert not np.array_equal(first.bits, second.bits)
    assert np.array_equal(first.llr, second.llr)


@pytest.mark.parametrize(
    ("grid", "channel", "guard"),
    [
        (PAPER_GRID, zs.VehicularA(0.0), (3, 3)),
        (PAPER_GRID, zs.VehicularA(5e3), (3, 9)),
        (PAPER_GRID, zs.VehicularA(10e3), (3, 18)),
        (zs.DDGrid(64, 30, 15e3), zs.ETU(300.0), (5, 5)),
        (zs.DDGrid(8, 4), zs.VehicularA(1e3), (3, 4)),
        (zs.DDGrid(4, 4), zs.VehicularA(1e3), None),
    ],
)
def test_the_default_pilots_suit_the_channel(grid, channel, guard):
    pilots = zs.IterativeLink(grid, channel, coderate=None).pilots
    assert getattr(pilots, "guard", None) == guard


@pytest.mark.slow
def test_under_xla_it_compiles_once_and_follows_snr_pilot_power_and_doppler():
    link = zs.IterativeLink(GRID, zs.VehicularA(100.0), pilots=SPREAD, num_iter=3)
    run = compiled(lambda ebno_db: link(128, ebno_db))

    def bler(ebno_db):
        return np.mean(np.any(np.not_equal(*run(tf.constant(ebno_db))), -1))

    assert bler(20.0) < 0.05 < 0.5 < bler(0.0)
    link.max_doppler = 6e3
    assert bler(20.0) < 0.05
    link.pdr_db = -40.0
    assert bler(20.0) > 0.5
    assert run.experimental_get_tracing_count() == 1


@pytest.mark.slow
def test_a_prior_follows_the_links_doppler_unless_it_was_wrong_on_purpose():
    def errors(presumed, wrap=lambda layer: layer):
        estimator = wrap(zs.LMMSEEstimator(SPREAD, zs.VehicularA(presumed)))
        link = zs.IterativeLink(
            GRID, zs.VehicularA(100.0), pilots=SPREAD, num_iter=1, estimator=estimator
        )
        link.max_doppler = 6e3
        return np.sum(link.symbol_errors(sent_by(link, 32, 0.01)))

    class Wrapper(keras.layers.Layer):
        def __init__(self, inner):
            super().__init__()
            self.inner = inner

        def call(self, y, no):
            return self.inner(y, no)

    assert errors(100.0) < errors(50.0) / 1.5
    with pytest.warns(UserWarning, match="goes on presuming 100 Hz"):
        errors(100.0, Wrapper)


def test_the_new_layers_improve_the_conventional_link():
    plain = zs.ConventionalLink(GRID, CHANNEL, coderate=None)
    stages = {
        "estimator": zs.LMMSEEstimator(plain.pilots, CHANNEL),
        "equalizer": zs.EPEqualizer(plain.pilots, 2),
    }
    better = zs.ConventionalLink(GRID, CHANNEL, coderate=None, **stages)
    before, after = (np.sum(x.symbol_errors(sent_by(x, 128, 0.1))) for x in (plain, better))
    assert after < 0.7 * before


@pytest.mark.slow
def test_fit_under_xla_reaches_the_pilot_power_and_the_constellation_through_the_turbo_loop():
    """The checklist compiles the default stages' gradients. In a loop that takes minutes."""
    pilots = zs.SpreadPilot(tiny := zs.DDGrid(5, 5, pulse=zs.RRCPulse(1, 1)))
    stages = {"estimator": zs.PilotEstimator(pilots), "equalizer": zs.OneTapEqualizer(pilots)}
    stages["constellation"] = zs.TrainableConstellation(2)
    channel = zs.PowerDelayProfile([0], [0], None, dopplers=[100.0])
    link = zs.IterativeLink(tiny, channel, pilots=pilots, num_iter=2, train_pdr=True, **stages)
    trainer, before = zs.LinkTrainer(link), [w.numpy() for w in link.trainable_weights]
    trainer.compile(keras.optimizers.Adam(0.01), jit_compile=True)
    trainer.fit(np.full(16, 8.0), batch_size=8, verbose=0)
    assert len(before) == 3
    for old, weight in zip(before, link.trainable_weights, strict=True):
        assert np.isfinite(weight.numpy()).all()
        assert np.any(weight.numpy() != old)


@pytest.mark.slow
def test_a_users_layer_inside_the_loop_trains_with_its_losses():
    class Rescaled(keras.layers.Layer):
        def __init__(self):
            super().__init__()
            self.one_tap = zs.OneTapEqualizer(SPREAD, constellation=Constellation("qam", 2))
            self.norm = keras.layers.BatchNormalization(activity_regularizer="l2")

        def call(self, y, h_hat, err_var, no):
            x_hat, no_eff = self.one_tap(y, h_hat, err_var, no)
            return x_hat, no_eff * tf.exp(0.1 * self.norm(no_eff[..., None])[..., 0])

    link = link_with(coderate=None, equalizer=Rescaled(), perfect_csi=True)
    trainer = zs.LinkTrainer(link)
    trainer.compile(keras.optimizers.Adam(0.01), jit_compile=False)
    trainer.fit(np.full(4, 8.0), verbose=0)
    assert link.equalizer.norm.moving_mean.numpy() > 0
    assert link.equalizer.norm.gamma.numpy() < 1


def test_a_decoder_that_is_given_is_the_one_in_the_loop():
    encoder = zs.SionnaLayer(LDPC5GEncoder, 80, 160)
    decoder = zs.SionnaLayer(LDPC5GDecoder, encoder, num_iter=5, cn_update="minsum")
    link = link_with(encoder=encoder, decoder=decoder, pilots=zs.SpreadPilot(GRID, 10.0))
    llr = np.random.default_rng(0).normal(size=(2, 160)).astype(np.float32)
    usual = link_with(pilots=link.pilots).coded_modulation.code.feedback(tf.constant(llr), None)[0]
    assert not np.allclose(
        link.coded_modulation.code.feedback(tf.constant(llr), None)[0], usual, atol=0.1
    )
    assert np.array_equal(*link(4, 30.0))


def polar():
    encoder = zs.SionnaLayer(Polar5GEncoder, 80, 160)
    return {"encoder": encoder, "decoder": zs.SionnaLayer(Polar5GDecoder, encoder)}


OTHER = zs.DDGrid(10, 8, 15e3)
MISTAKES = {
    "pilots are for .*15000": lambda: {"pilots": zs.SpreadPilot(OTHER)},
    "estimator has a prior for .*15000.* make it for": lambda: {
        "estimator": zs.LMMSEEstimator(zs.SpreadPilot(OTHER), CHANNEL)
    },
    "whose pilot is another": lambda: {
        "equalizer": zs.EPEqualizer(zs.PilotPattern(GRID, np.eye(10, 8), np.ones((10, 8))))
    },
    "no soft bits .* or num_iter=1": polar,
    "num_iter=0 is not valid": lambda: {"num_iter": 0},
    r"pilots=\(3, 5\) is not": lambda: {"pilots": (3, 5)},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises((ValueError, TypeError), match=message):
        link_with(**MISTAKES[message]())
