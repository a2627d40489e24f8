"""OFDM's transmit filter, and what a short cyclic prefix lets in."""

import numpy as np
import pytest
from sionna.phy.ofdm import OFDMModulator

import zak_sionna as zs
from tests.helpers import PAPER_GRID, db
from zak_sionna.studies.comparison.offers.prefix import intersymbol_interference


def white(link, frames=64):
    """OFDM symbols with a random phase on each subcarrier."""
    modem = link.frame_config.modem
    layout = modem.layout
    phases = np.random.default_rng(0).random((frames, layout.num_symbols, layout.num_subcarriers))
    grids = np.pad(np.exp(2j * np.pi * phases), [(0, 0), (0, 0), layout.guard_carriers])
    return modem, OFDMModulator(layout.prefix)(grids.astype("complex64"))


@pytest.mark.parametrize("kind", [zs.OFDMLink, zs.MCOTFSLink])
def test_the_filter_adds_its_attenuation_to_the_aclr_and_keeps_the_energy(kind):
    found = []
    for attenuation_db in 0, 20:
        link = kind(coderate=None, stopband_attenuation_db=attenuation_db)
        shaping, samples = white(link)
        x = shaping.shape(samples)
        band = {"spacing": 600e3, "centre": shaping.centre, "taper": 1}
        found.append((float(zs.aclr_db(x, shaping.rate, 540e3, **band)), db(np.var(x))))
    assert np.subtract(*found[::-1]) == pytest.approx([20, 0], abs=0.3)
    assert found[1][1] == pytest.approx(found[0][1], abs=0.01)
    assert kind.from_config(link.get_config()).stopband_attenuation_db == 20


@pytest.mark.filterwarnings("ignore:The pilots lie")
@pytest.mark.parametrize("window_length", [0.0, 3e-6])
def test_the_first_symbol_suffers_from_the_frame_before_as_the_others_do(window_length):
    channel = zs.DDPaths([0.8, 0.6], [0.0, 8e-6], 0.0)
    options = {"cyclic_prefix": 1e-6, "window_length": window_length}
    link = zs.OFDMLink(PAPER_GRID, channel, coderate=None, **options)
    shaping, samples = white(link, 256)
    received = shaping.match(link.propagation(shaping.shape(samples), link.draw_channel(256), 0.0))
    x, y = (np.asarray(shaping.carriers(s)) for s in (samples, received))
    errors = np.mean(np.abs(y - x * np.mean(y * x.conj(), (0, 1))) ** 2, (0, 2))
    # A windowed frame has faded out before the next begins.
    assert errors[0] / errors[1:].mean() == pytest.approx(0.65 if window_length else 1, abs=0.1)
    expected = intersymbol_interference(shaping.layout, link.channel_source.profile)
    assert errors.mean() == pytest.approx(expected, rel=0.12)


def test_a_negative_attenuation_is_refused():
    with pytest.raises(ValueError, match="stopband_attenuation_db=-20"):
        zs.OFDMLink(stopband_attenuation_db=-20)
