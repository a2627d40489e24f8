"""Each waveform against a dense reading of its formula, through the paper's equation (1)."""

import numpy as np
import pytest
from sionna.phy.ofdm import OFDMModulator

import zak_sionna as zs
from tests.helpers import assert_close, gaussian, noiseless
from tests.reference import cis
from zak_sionna.channel.propagation import Propagation
from zak_sionna.frames.ofdm.model import GridModel

M, N = 6, 4
GRID, SIZE = zs.DDGrid(M, N), M * N
PATHS = zs.DDPaths([0.8, 0.3 - 0.4j, -0.2j], [0, 1.7e-6, 4.3e-6], [2900.0, -1400.0, 650.0])


def dense(name, c1=0.0, c2=0.0):
    """``[OFDM symbols, subcarriers, carriers]``."""
    k, l = np.divmod(np.arange(SIZE), N)
    i = np.arange(SIZE)[:, None]
    if name == "zak-ofdm":
        return ((l == i % N) * cis(-i * k / SIZE) / M**0.5)[None]
    n, m = np.arange(N)[:, None, None], np.arange(M)[:, None]
    if name == "mc-otfs":
        return cis(n * l / N - m * k / M) / SIZE**0.5
    if name == "dft-s-ofdm":
        symbol, place = np.divmod(np.arange(SIZE), M)
        return (symbol == n) * cis(-m * place / M) / M**0.5
    samples = cis(c1 * i**2 + c2 * i.T**2 + i * i.T / SIZE) / SIZE**0.5
    return (cis(-(i - SIZE // 2) * i.T / SIZE) @ samples / SIZE**0.5)[None]


def tones(count, times):
    return cis(np.outer(times, np.arange(count) - count // 2))


LAYERS = {
    "zak-ofdm": (zs.ZakOFDMModulator, zs.ZakOFDMDemodulator, (GRID,), (M, N)),
    "mc-otfs": (zs.MCOTFSModulator, zs.MCOTFSDemodulator, (GRID,), (M, N)),
    "afdm": (zs.AFDMModulator, zs.AFDMDemodulator, (SIZE, 5 / 48, 0.01), (SIZE,)),
    "dft-s-ofdm": (zs.DFTsOFDMModulator, zs.DFTsOFDMDemodulator, (N, M), (N, M)),
}


@pytest.mark.parametrize("name", LAYERS)
def test_the_samples_are_the_formulas_and_the_demodulator_inverts_them(name):
    *kinds, arguments, shape = LAYERS[name]
    modulator, demodulator = (kind(*arguments, 3, 32) for kind in kinds)
    x = gaussian(0, 2, *shape)
    grids = np.einsum("ski,bi->bsk", dense(name, 5 / 48, 0.01), x.reshape(2, -1))
    expected = grids @ tones(grids.shape[-1], np.arange(-3, 32) / 32).T / 32**0.5
    assert_close(modulator(x), expected.reshape(2, -1), 1e-5)
    assert_close(demodulator(modulator(x)), x, 1e-5)


@pytest.mark.parametrize(("size", "c1"), [(24, 5 / 48), (15, 3 / 30), (15, 0.0713)])
def test_afdms_prefix_goes_on_with_its_chirps(size, c1):
    x, n, m = gaussian(1, size), np.arange(-4, size)[:, None], np.arange(size)
    expected = cis(c1 * n**2 + 0.02 * m**2 + n * m / size) @ x / size**0.5
    assert_close(zs.AFDMModulator(size, c1, 0.02, 4)(x), expected, 1e-5)


def test_with_one_delay_bin_zak_otfs_over_cp_ofdm_is_sionnas_ofdm():
    x = gaussian(2, 3, 1, 16).astype("complex64")
    assert_close(zs.ZakOFDMModulator(zs.DDGrid(1, 16), 4)(x), OFDMModulator(4)(x), 1e-6)


LINKS = {
    "zak-ofdm": zs.ZakOFDMLink,
    "mc-otfs": zs.MCOTFSLink,
    "afdm": lambda *x, **y: zs.AFDMLink(*x, pilots=zs.SpreadPilot(GRID, -3.0), **y),
    "dft-s-ofdm": lambda *x, **y: zs.OFDMLink(
        *x, transform_precoding=True, subcarrier_spacing=GRID.doppler_period, **y
    ),
}


@pytest.mark.parametrize("name", LINKS)
def test_a_link_and_its_receivers_model_follow_equation_1(name):
    link = LINKS[name](GRID, PATHS, coderate=None, cyclic_prefix=6e-6, oversampling=16)
    modem, sent, channel = link.frame_config.modem, link.send(1, 0.1), link.draw_channel(1)
    layout, placement = modem.layout, modem.placement
    x = placement.place(sent.symbols) + placement.pilot * 10 ** (link.pilots.pdr_db / 20)
    grid = dense(name, getattr(link, "c1", 0)) @ np.ravel(x)
    size, count = layout.fft_size, layout.num_subcarriers
    windows, within = layout.times.reshape(len(grid), -1)[:, -size:], np.arange(size) / size
    r = sum(
        gain
        * cis(shift * (windows - delay))
        * (grid @ tones(count, within - delay * layout.spacing).T)
        for gain, delay, shift in zip(*PATHS, strict=True)
    )
    expected = (r @ tones(count + 4, within).conj() / size)[None]
    y = noiseless(link, sent.symbols, channel).y
    model = GridModel(modem, link.channel_source, False)
    inner = slice(model.margin - 2, model.margin + count + 2)
    assert_close(model.as_frames("y", y, y.dtype)[..., inner], expected, 5e-3)
    operator = model.channel(model.of_paths(Propagation(link.channel_source, channel)))
    assert_close(operator.apply(model.modulate(x[None]))[:, 0, :, inner], expected, 1e-3)
