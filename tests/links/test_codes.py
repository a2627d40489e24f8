import numpy as np
import pytest
from sionna.phy.fec.conv import BCJRDecoder, ConvEncoder, ViterbiDecoder
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.fec.linear import LinearEncoder, OSDecoder
from sionna.phy.fec.polar import Polar5GDecoder, Polar5GEncoder
from sionna.phy.fec.turbo import TurboDecoder, TurboEncoder
from sionna.phy.nr import TBDecoder, TBEncoder
from sionna.phy.utils import sim_ber

import zak_sionna as zs
from zak_sionna import SionnaLayer
from zak_sionna.frames.codes.blocks import Segmentation
from zak_sionna.frames.codes.sionna_codes import decodes_without_noise, ldpc_encoder

GRID, IDENTITY = zs.DDGrid(8, 4), zs.DDPaths([1.0], [0.0], [0.0])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def coded_link(encoder, decoder_type, coderate, **options):
    """Its frame has 62 bits."""
    decoder = SionnaLayer(decoder_type, encoder=encoder, **options)
    return zs.PrecodedLink(GRID, IDENTITY, coderate=coderate, encoder=encoder, decoder=decoder)


def convolutional(rate, terminate=True):
    return SionnaLayer(ConvEncoder, rate=rate, constraint_length=5, terminate=terminate)


def turbo():
    encoder = SionnaLayer(TurboEncoder, rate=1 / 3, constraint_length=4, terminate=True)
    return coded_link(encoder, TurboDecoder, 1 / 3, num_iter=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "k"), [(lambda: coded_link(convolutional(0.5), ViterbiDecoder, 0.5), 27), (turbo, 16)]
)
def test_terminated_codes_run_in_a_sweep(make, k):
    link = make()
    assert link.num_information_bits == k
    rows = zs.sweep({"a": link}, ebno_db=[-10, 50], frames=4, batch_size=4).rows
    assert [row["bit_errors"] > 0 for row in rows] == [True, False]


def test_bcjr_runs_in_the_graph_of_sim_ber():
    link = coded_link(convolutional(1 / 3, terminate=False), BCJRDecoder, 1 / 3)
    assert link.num_information_bits == 20
    ber, _ = sim_ber(link, [-10.0, 50.0], 4, 1, graph_mode="graph", verbose=False)
    assert ber[0] > 0.1
    assert ber[1] == 0


def test_a_decoder_that_returns_codewords_gives_the_information_bits():
    generator = np.hstack([np.random.default_rng(0).integers(2, size=(31, 31)), np.tri(31)])
    link = coded_link(SionnaLayer(LinearEncoder, generator), OSDecoder, 0.5, t=1)
    assert np.array_equal(*link(2, 20.0))


def test_a_code_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"fits 16 bits into a block of 62.* coderate=0.333"):
        coded_link(convolutional(1 / 3), ViterbiDecoder, 0.5)
    unterminated = SionnaLayer(ViterbiDecoder, rate=0.5, constraint_length=5)
    link = zs.PrecodedLink(GRID, IDENTITY, encoder=convolutional(0.5), decoder=unterminated)
    with pytest.raises(ValueError, match=r"makes 31 bits of 62.* \(27, 62\)"):
        link(1, 20.0)


def test_the_highest_rate_decodes_on_a_small_grid():
    link = zs.PrecodedLink(zs.DDGrid(10, 10), IDENTITY, coderate=0.95)
    assert link.num_information_bits == 188
    assert np.array_equal(*link(8, 60.0))


@pytest.mark.parametrize(("k", "n"), [(13, 14), (97, 104), (157, 166), (181, 196), (243, 258)])
def test_the_prediction_is_what_sionnas_decoder_does(k, n):
    """The last three need 21, 19 and 19 iterations."""
    encoder, bits = LDPC5GEncoder(k, n), np.random.default_rng(0).integers(2, size=(16, k)) * 1.0
    decoded = LDPC5GDecoder(encoder)(40 * encoder(bits) - 20)
    assert np.array_equal(decoded, bits) == decodes_without_noise(encoder)


@pytest.mark.parametrize("rate", [0.2, 0.9, 0.93, 0.95])
def test_every_accepted_rate_decodes_without_noise(rate):
    for count in [*range(14 if rate > 0.2 else 60, 330, 17), 4000]:
        assert decodes_without_noise(
            ldpc_encoder(Segmentation.of(count, 1, rate), 1, "single").block
        )


def test_an_ldpc_code_that_is_given_and_cannot_decode_is_warned_of():
    encoder = SionnaLayer(LDPC5GEncoder, 188, 198)
    with pytest.warns(UserWarning, match='even without noise: give it bg="bg1"'):
        zs.PrecodedLink(zs.DDGrid(10, 10), coderate=0.95, encoder=encoder)


def transport_block():
    encoder = SionnaLayer(TBEncoder, 48, 96, 0.5, 2)
    return encoder, SionnaLayer(TBDecoder, encoder)


def polar():
    encoder = SionnaLayer(Polar5GEncoder, 48, 96)
    return encoder, SionnaLayer(Polar5GDecoder, encoder, return_crc_status=True)


def ldpc_with_state():
    encoder = SionnaLayer(LDPC5GEncoder, 48, 96)
    return encoder, SionnaLayer(LDPC5GDecoder, encoder, return_state=True)


@pytest.mark.parametrize(
    ("make", "num_iter"), [(transport_block, 1), (polar, 1), (ldpc_with_state, 2)]
)
def test_a_decoder_may_return_more_than_its_bits(make, num_iter):
    encoder, decoder = make()
    options = {"pilot_spacing": (8, 13), "cyclic_prefix": 0.0, "num_iter": num_iter}
    link = zs.OFDMLink(zs.DDGrid(13, 4), IDENTITY, encoder=encoder, decoder=decoder, **options)
    assert np.array_equal(*link(2, 30.0))
