import numpy as np
import pytest
import tensorflow as tf
from matplotlib import pyplot as plt

import zak_sionna as zs
from tests.helpers import db, gaussian


def test_the_papr_of_white_gaussian_samples_has_the_textbook_ccdf():
    x, thresholds = gaussian(0, 20_000, 64), np.array([5.0, 7.0, 9.0])
    ratios = zs.papr_db(x, np.mean(np.abs(x) ** 2))
    expected = 1 - (1 - np.exp(-(10 ** (thresholds / 10)))) ** 64
    np.testing.assert_allclose(zs.ccdf(ratios, thresholds), expected, rtol=0.15)


def test_the_aclr_of_a_rectangle_is_that_of_its_sinc_and_has_a_gradient():
    f = np.linspace(-6, 6, 120_001)
    own, adjacent = (np.sum(np.sinc(f[np.abs(f - c) < 2]) ** 2) for c in (0, 4))
    x = tf.constant(np.pad(np.ones(200), 2000) * np.exp(0.1j * np.pi * np.arange(4200)))
    with tf.GradientTape() as tape:
        tape.watch(x)
        ratio = zs.aclr_db(x, 200.0, 4.0, centre=10.0)
    assert float(ratio) == pytest.approx(db(own / adjacent), abs=0.02)
    assert np.abs(tape.gradient(ratio, x)).max() > 0


def test_the_spectrum_shows_a_tone_at_its_frequency():
    figure = zs.plot_spectrum(np.exp(-0.5j * np.pi * np.arange(2048)), 8e6, label="tone")
    frequencies, levels = figure.axes[0].lines[0].get_data()
    plt.close(figure)
    assert (frequencies[levels.argmax()], levels.max()) == (-2, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: zs.papr_db(np.zeros(4)), "not silent"),
        (lambda: zs.ccdf([np.nan], [1]), "NaN"),
        (lambda: zs.aclr_db(np.ones(9), 2e6, 1e6), r"oversample to at least 3e\+06"),
        (lambda: zs.aclr_db(np.full(9, np.nan), 4e6, 1e6), "energy of nan"),
        (lambda: zs.evm(np.ones(3), np.ones((2, 3))), "give one for each"),
        (lambda: zs.plot_spectrum(np.zeros(9), 1e6), "silent"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
