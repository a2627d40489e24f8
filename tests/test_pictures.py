import keras
import matplotlib.pyplot as plt
import numpy as np
import pytest
import tensorflow as tf

import zak_sionna as zs
from tests.helpers import run_python
from zak_sionna.links.catalog import LINKS
from zak_sionna.studies.comparison.figures import plot_map
from zak_sionna.sweeps.plots import styles_of

GRID = zs.DDGrid(6, 4, doppler_period=50e3)


@pytest.fixture(autouse=True)
def _no_figure_stays_open():
    yield
    plt.close("all")


def brightest(figure):
    """Where the strongest cell is drawn, and its value."""
    (image,) = figure.axes[0].images
    values, (left, right, bottom, top) = image.get_array(), image.get_extent()
    assert image.origin == "lower"
    row, column = np.unravel_index(values.argmax(), values.shape)
    across, up = (column + 0.5) / values.shape[1], (row + 0.5) / values.shape[0]
    return left + across * (right - left), bottom + up * (top - bottom), values.max()


@pytest.mark.parametrize("kind", [np.array, tf.constant, tf.Variable, lambda x: x[None].tolist()])
def test_a_carrier_is_drawn_at_its_bin_with_its_energy(kind):
    x = np.zeros(GRID.shape, complex)
    x[4, 1] = 0.1j
    figure = zs.plot_frame(kind(x))
    assert brightest(figure) == pytest.approx((4, 1, -20))
    assert figure.axes[0].images[0].get_clim() == pytest.approx((-60, -20))
    assert figure.axes[1].get_ylabel() == "Energy (dB)"
    assert plt.gcf() is figure


def test_a_path_is_drawn_at_its_delay_and_doppler_shift():
    h = zs.effective_channel(GRID, zs.DDPaths([1.0], [10e-6], [-12.5e3]), (9, 8))
    assert brightest(zs.plot_filter(h))[:2] == pytest.approx((3, -1))
    assert brightest(zs.plot_filter(h, GRID))[:2] == pytest.approx((10, -12.5))


def test_given_axes_and_limits_are_used():
    figure = plt.figure()
    ax = figure.subfigures(1, 2)[1].subplots()
    assert zs.plot_frame(np.eye(2), title="I", limits_db=(-9, 3), ax=ax, colorbar=False) is figure
    assert (figure.axes, ax.get_title(), ax.images[0].get_clim()) == ([ax], "I", (-9, 3))


@pytest.mark.filterwarnings("error")
def test_an_empty_frame_is_dark():
    image = zs.plot_frame(np.zeros((3, 2))).axes[0].images[0]
    assert image.norm(image.get_array()).tolist() == [[0, 0, 0]] * 2


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: zs.plot_frame(np.ones((2, 1, 6, 4))), r"batch: draw one, such as x\[0, 0\]"),
        (lambda: zs.plot_frame(np.ones(24)), r"x has shape \(24,\): give one frame"),
        (lambda: zs.plot_frame(np.ones((4, 6)), GRID), r"the grid's frames are \(6, 4\)"),
        (lambda: zs.plot_frame([[1, np.nan]]), "NaN or infinite in 1 of 2"),
        (lambda: zs.plot_frame(keras.Input((6, 4))), "x is a KerasTensor"),
        (lambda: zs.plot_frame(GRID, np.ones((6, 4))), "x is a DDGrid"),
        (lambda: zs.plot_frame([[1]], limits_db=(0, -40)), r"limits_db=\(0, -40\)"),
        (lambda: zs.plot_frame([[1]], ax="left"), "ax='left'"),
        (lambda: zs.plot_filter(np.ones((6, 4))), "use plot_frame"),
        (lambda: zs.plot_filter(zs.DDPaths([1], [0], [0])), "DDPaths.*effective_channel"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(draw, message):
    plt.close("all")
    with pytest.raises((TypeError, ValueError), match=message):
        draw()
    assert plt.get_fignums() == []


def figure_of(names, shifts=(0.0,)):
    rows = [
        {"link": name, "ebno_db": snr, "max_doppler": shift}
        | dict.fromkeys(("ser", "ser_low", "ser_high"), 0.5 ** (snr + index))
        for index, name in enumerate(names)
        for shift in shifts
        for snr in (0, 5)
    ]
    return zs.SweepResults(rows, {"snr_axis": "ebno_db"}, {}).plot()


def looks(figure):
    legend = figure.axes[0].get_legend()
    return {
        text.get_text(): (
            line.get_color(),
            line.get_marker(),
            str(line._unscaled_dash_pattern),
            line.get_fillstyle(),
        )
        for text, line in zip(legend.get_texts(), legend.get_lines(), strict=True)
    }


def test_a_link_looks_the_same_in_any_company():
    names = [*LINKS, "precoded, perfect knowledge", "mine"]
    together = looks(figure_of(names[::-1]))
    assert {name: looks(figure_of([name]))[name] for name in names} == together
    assert together["precoded, perfect knowledge"][:2] == together["precoded"][:2]


def test_the_known_links_share_no_colour_and_no_marker():
    styles = styles_of(sorted({*LINKS, "predicted", "iterative", "precoded-thp"}))
    for part in "color", "marker":
        assert len({style[part] for style in styles}) == len(styles)


def test_no_two_curves_look_alike():
    names = [f"mine {index}" for index in range(20)]
    assert len(set(looks(figure_of(names)).values())) == 20
    by_shift = looks(figure_of(["OFDM"], np.arange(12.0))).values()
    assert len(set(by_shift)) == 12
    assert {look[:2] for look in by_shift} == {looks(figure_of(["ofdm"]))["ofdm"][:2]}


def test_a_users_name_looks_the_same_in_another_process():
    script = "from zak_sionna.sweeps.plots import styles_of; print(styles_of(['mine', 'yours']))"
    assert run_python("-c", script).stdout.strip() == str(styles_of(["mine", "yours"]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("names", [["ofdm"], ["long " * 40], [f"n{i}" for i in range(70)]])
def test_the_legend_is_whole_and_clear_of_the_axes(names):
    figure = figure_of(names)
    figure.draw_without_rendering()
    (axes,) = figure.axes
    box = axes.get_legend().get_window_extent()
    assert box.y1 <= axes.xaxis.label.get_window_extent().y0
    assert figure.bbox.count_contains(box.corners()) == 4
    assert axes.bbox.height > 3.4 * figure.dpi


@pytest.mark.parametrize(
    ("text", "is_formula"), [("$5 or _$6", False), ("_a $x_$ b", False), ("$h_a$", True)]
)
def test_text_that_is_no_valid_formula_is_shown_as_text(text, is_formula, tmp_path):
    spectrum = zs.plot_spectrum(np.arange(64), 1e6, label=text)
    zs.plot_spectrum(np.arange(64), 1e6, label="second", ax=spectrum.axes[0])
    cell = {"link": text, "winner": text, "max_doppler": 0, "delay_spread": 0, "over_ofdm": 0}
    plot_map(
        tmp_path / "map.png", [cell | {"spectral_efficiency": 1, "over_ofdm_percent": 0}], text
    )
    for shown in (
        zs.plot_frame(np.eye(4), title=text).axes[0].title,
        zs.plot_filter([[1]], title=text).axes[0].title,
        spectrum.axes[0].get_legend().get_texts()[0],
    ):
        shown.figure.savefig(tmp_path / "figure.png")
        assert (shown.get_text(), shown.get_parse_math()) == (text, is_formula)
