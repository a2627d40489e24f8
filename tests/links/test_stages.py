"""Links with stages of the user's own."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.fec.polar import Polar5GDecoder, Polar5GEncoder
from sionna.phy.mapping import Constellation, Mapper

import zak_sionna as zs
from tests.helpers import assert_close, compiled, eagerly

GRID, QPSK = zs.DDGrid(12, 6), Constellation("qam", 2)
LINKS = [zs.PrecodedLink, zs.ConventionalLink, zs.OFDMLink]


class Wrapper(keras.layers.Layer):
    """A plain Keras layer around an equalizer, which passes on no setting."""

    def __init__(self, equalizer, reduce=lambda no_eff: no_eff):
        super().__init__()
        self.equalizer, self.reduce = equalizer, reduce

    def call(self, y, h_hat, err_var, no):
        x_hat, no_eff = self.equalizer(y, h_hat, err_var, no)
        return x_hat, self.reduce(no_eff)


def sent_by(link, frames=8):
    config.seed = 1
    return link.send(frames, 0.003)


@pytest.mark.parametrize(
    ("make", "equalizer"),
    [(zs.PrecodedLink, zs.OneTapEqualizer), (zs.ConventionalLink, zs.JointEqualizer)],
)
def test_an_equalizer_that_is_given_measures_by_the_links_constellation(make, equalizer):
    default = make(GRID, num_bits_per_symbol=4)
    own = make(GRID, num_bits_per_symbol=4, equalizer=equalizer(default.pilots))
    assert_close(sent_by(own).no_eff, sent_by(default).no_eff, 1e-3)


@pytest.mark.parametrize(("make", "bits"), [*zip(LINKS, (2, 8, 8), strict=True)])
def test_the_receiver_follows_the_points_of_a_mapper_that_is_given(make, bits):
    """Turning the constellation, and numbering it backwards, changes no distance."""
    points = np.exp(0.6j) * Constellation("qam", bits).points.numpy()[::-1]
    mapper = zs.SionnaLayer(Mapper, constellation=Constellation("custom", bits, points=points))
    link = make(GRID, zs.DDPaths([1], [0], [0]), num_bits_per_symbol=bits, mapper=mapper)
    sent = link.send(16, 1e-5)
    assert np.sum(link.symbol_errors(sent)) == 0
    assert np.array_equal(link.decode(sent.llr), sent.bits)
    assert np.max(sent.no_eff) < 1e-3


@pytest.mark.parametrize("make", LINKS)
def test_a_plain_keras_equalizer_works_with_perfect_knowledge(make):
    default = make(GRID, perfect_csi=True)
    own = make(GRID, perfect_csi=True, equalizer=Wrapper(default.equalizer))
    assert_close(sent_by(own).llr, sent_by(default).llr, 1e-5)


def test_the_pilot_power_cannot_change_behind_a_wrapped_layer_that_needs_it():
    pilots = zs.ConventionalLink(GRID).pilots
    joint, one_tap = (
        Wrapper(zs.JointEqualizer(pilots, constellation=QPSK)),
        Wrapper(zs.OneTapEqualizer(pilots, constellation=QPSK)),
    )
    with pytest.raises(ValueError, match="pdr_db cannot change, because the equalizer"):
        zs.ConventionalLink(GRID, equalizer=joint).pdr_db = 5.0
    with pytest.raises(ValueError, match="pdr_db cannot change"):
        zs.ConventionalLink(GRID, equalizer=joint, train_pdr=True)
    link = zs.ConventionalLink(GRID, equalizer=one_tap)
    link.pdr_db = 5.0
    assert link.pdr_db == 5


def test_a_wrapped_equalizer_that_gets_no_points_is_right_for_16_qam():
    wrapped, flat = Wrapper(zs.OneTapEqualizer(zs.SinglePilot(GRID))), zs.DDPaths([1.0], 0.0, 0.0)
    sent = zs.PrecodedLink(GRID, flat, num_bits_per_symbol=4, equalizer=wrapped).send(32, 0.01)
    assert 0.8 < np.mean(sent.no_eff) / np.mean(np.abs(sent.x_hat - sent.symbols) ** 2) < 1.25


def test_the_user_is_told_of_a_prior_for_the_channel_before_precoding():
    estimator = zs.LMMSEEstimator(zs.SinglePilot(GRID), zs.VehicularA(300.0))
    with pytest.warns(UserWarning, match="before precoding.* use PilotEstimator") as caught:
        zs.PrecodedLink(GRID, zs.VehicularA(1e3), estimator=estimator)
    assert caught[-1].filename == __file__


def decoder_for(*code):
    return zs.SionnaLayer(LDPC5GDecoder, zs.SionnaLayer(LDPC5GEncoder, *code))


MISFITS = {
    "grid_mapper was made for EmbeddedPilot.* make it for SinglePilot": lambda: {
        "grid_mapper": zs.DDGridMapper(zs.EmbeddedPilot(GRID))
    },
    "dd_channel was made for .*GaussianPulse": lambda: {
        "dd_channel": zs.DDChannel(zs.DDGrid(12, 6, pulse=zs.GaussianPulse()), "time")
    },
    "csit was made for .*15000": lambda: {
        "csit": zs.UplinkCSIT(zs.DDGrid(12, 6, 15e3), zs.DDSupport(0, 1, 1))
    },
    "constellation has 4 bits a symbol": lambda: {"constellation": zs.TrainableConstellation(4)},
    "mapper has 4 bits a symbol": lambda: {"mapper": zs.SionnaLayer(Mapper, "qam", 4)},
    r"give SionnaLayer\(Mapper, ": lambda: {"mapper": Mapper("qam", 2)},
    "give mapper=SionnaLayer": lambda: {"constellation": Constellation("qam", 2)},
    r"\(60, 142\), but .* \(71, 142\)": lambda: {"encoder": zs.SionnaLayer(LDPC5GEncoder, 60, 142)},
    # The same code, but without the link's bit interleaver.
    r"\(71, 142, None\), but .*\(71, 142, 2\)": lambda: {"decoder": decoder_for(71, 142)},
}


@pytest.mark.parametrize("message", MISFITS)
def test_a_stage_that_was_made_for_another_link_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        zs.PrecodedLink(GRID, **MISFITS[message]())


def test_a_stage_for_another_strip_of_the_same_size_is_refused():
    shifted = zs.EmbeddedPilot(zs.DDGrid(18, 18), 9, support=zs.DDSupport(-3, 3, 2))
    with pytest.raises(ValueError, match=r"equalizer was made for .* make it for EmbeddedPilot"):
        zs.ConventionalLink(equalizer=zs.JointEqualizer(shifted))


def test_another_code_of_sionnas_decodes():
    encoder = zs.SionnaLayer(Polar5GEncoder, 71, 142)
    link = zs.PrecodedLink(GRID, encoder=encoder, decoder=zs.SionnaLayer(Polar5GDecoder, encoder))
    assert np.array_equal(*link(8, 30.0))


def test_a_sweep_does_not_count_soft_decisions_as_errors():
    link = zs.ConventionalLink(GRID)
    soft = zs.SionnaLayer(LDPC5GDecoder, link.encoder, hard_out=False)
    with eagerly(), pytest.raises(ValueError, match=r"other than 0 and 1.* hard_out=True"):
        zs.sweep({"a": zs.ConventionalLink(GRID, decoder=soft)}, ebno_db=20, frames=2, batch_size=2)


def test_one_variance_a_frame_lands_on_the_batch_axis():
    default = zs.PrecodedLink(GRID)
    per_frame = Wrapper(default.equalizer, lambda no_eff: no_eff[:, 0])
    frames = default.num_data_symbols
    own = sent_by(zs.PrecodedLink(GRID, equalizer=per_frame), frames)
    assert_close(own.llr, sent_by(default, frames).llr, 1e-5)


def test_a_stage_may_have_another_precision_than_its_link():
    equalizer = zs.OneTapEqualizer(zs.SinglePilot(GRID), precision="single")
    link = zs.PrecodedLink(GRID, precision="double", equalizer=equalizer)
    sent = sent_by(link)
    assert (sent.x_hat.dtype, sent.no_eff.dtype) == (tf.complex128, tf.float64)
    assert np.mean(link.symbol_errors(sent)) < 0.1 * link.num_data_symbols


def test_the_gradient_reaches_points_that_are_still_qam_in_every_mode():
    pilots, points = zs.SinglePilot(GRID), Constellation("qam", 4).points
    y = config.np_rng.normal(size=(3, 12, 6)) + 0.3j
    equalizer = zs.OneTapEqualizer(pilots)

    def gradient(points):
        with tf.GradientTape() as tape:
            tape.watch(points)
            no_eff = equalizer(y, [[1]], 0.0, 1e-3, points)[1]
        return tape.gradient(no_eff, points)

    assert_close(gradient(points), compiled(gradient)(points), 1e-3)
