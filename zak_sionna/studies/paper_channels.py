"""The paper's results that are no error rates: its heat maps, and the PAPR."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.mapping import QAMSource

from zak_sionna.channel.effective import effective_channel
from zak_sionna.dd.filters import compose_filters, resize, twisted_convolution
from zak_sionna.dd.heat_maps import plot_filter
from zak_sionna.dd.pilot_patterns import Placement
from zak_sionna.dd.pilots import SinglePilot
from zak_sionna.layers.grid_mapper import DDGridMapper
from zak_sionna.layers.modulation import ZakModulator
from zak_sionna.layers.precoders import DDPrecoder
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID
from zak_sionna.numerics.signal_quality import papr_db
from zak_sionna.numerics.tensors import power
from zak_sionna.sweeps.executors import batch_seed
from zak_sionna.sweeps.files import write_csv
from zak_sionna.sweeps.plots import add_legend, new_figure, save_figure, styles_of
from zak_sionna.sweeps.statistics import ErrorCount

RHO_DB = 15.0
_PAPR_CURVES = ("precoded", "not precoded", "precoded, no pilot", "not precoded, no pilot")
_BATCH_SIZE = 128
_SHOWN = (9, 9)


@dataclass(frozen=True)
class ChannelStudy:
    """Veh-A at 1 kHz and ρ = 15 dB, with one value a frame.

    Attributes:
        h, h_a: The tap energies of a typical frame: the one whose ``h`` is of median spread.
        share_at_origin: ``|h_a[0, 0]|²`` over the energy of ``h_a``.
        energy: That of ``h_a``, the received energy of a unit symbol.
        papr_db: With and without precoding, and with and without the pilot.
    """

    h: np.ndarray
    h_a: np.ndarray
    share_at_origin: np.ndarray
    energy: np.ndarray
    papr_db: dict[str, np.ndarray]


def study_channels(frames: int, seed: int) -> ChannelStudy:
    grid = PAPER_GRID
    pilots, modulator = SinglePilot(grid), ZakModulator(grid, oversampling=4)
    support = grid.support(PAPER_CHANNEL.max_delay, PAPER_CHANNEL.max_doppler)
    mapper, precoder = DDGridMapper(pilots), DDPrecoder(grid, support)
    source = QAMSource(2)

    # A graph starts sooner than XLA compiles, and so few frames never make up for that.
    @tf.function(autograph=False)
    def batch() -> tuple[tf.Tensor, ...]:
        h = effective_channel(grid, PAPER_CHANNEL(_BATCH_SIZE), (11, 11))
        a = precoder.filter(h, 10 ** (-RHO_DB / 10))
        h_a = compose_filters(grid, h, a)
        symbols = source([_BATCH_SIZE, pilots.num_data_symbols])
        plain = tf.stack([mapper(symbols), Placement.of(pilots).place(symbols)])
        x = modulator(tf.stack([twisted_convolution(grid, a, plain), plain], 1))
        mean = tf.reduce_sum(power(x), -1) / (modulator.oversampling * grid.num_carriers)
        papr = tf.reshape(papr_db(x, mean), [4, -1])
        shown = (power(resize(taps, _SHOWN)) for taps in (h, h_a))
        return *shown, tf.reduce_sum(power(h_a), [1, 2]), tf.transpose(papr)

    batches = []
    for index in range(-(-frames // _BATCH_SIZE)):
        config.seed = batch_seed(seed, index)
        batches.append(batch())
    h, h_a, energy, papr = (np.concatenate(part)[:frames] for part in zip(*batches, strict=True))
    curves = dict(zip(_PAPR_CURVES, papr.T, strict=True))
    typical = np.argsort(h[:, *_SHOWN] / h.sum((1, 2)))[len(h) // 2]
    return ChannelStudy(h[typical], h_a[typical], h_a[:, *_SHOWN] / energy, energy, curves)


def write_heat_map(energy: np.ndarray, title: str, stem: Path) -> None:
    in_db = 10 * np.log10(np.maximum(energy, 1e-20))
    k, l = _SHOWN
    rows = [{"k": i - k, "l": j - l, "energy_db": value} for (i, j), value in np.ndenumerate(in_db)]
    write_csv(stem.with_suffix(".csv"), rows)
    figure, (axes,) = new_figure()
    plot_filter(np.sqrt(energy), title=title, limits_db=(-40, 0), ax=axes)
    save_figure(figure, stem.with_suffix(".png"))


def write_papr(curves: dict[str, np.ndarray], stem: Path) -> None:
    figure, (axes,) = new_figure()
    thresholds, rows = np.arange(5, 15.01, 0.25), []
    for (name, values), style in zip(curves.items(), styles_of(list(curves)), strict=True):
        rates = []
        for threshold in thresholds:
            count = ErrorCount(1)
            count.add(values > threshold)
            rates.append(rate := count.rate())
            rows.append({"signal": name, "papr_db": threshold, **rate.columns("ccdf")})
        value, low, high, bound = np.array(rates).T
        seen = bound == 0
        axes.semilogy(thresholds[seen], value[seen], label=name, markevery=4, **style)
        axes.fill_between(thresholds[seen], low[seen], high[seen], color=style["color"], alpha=0.2)
    axes.set(xlabel="PAPR (dB)", ylabel="CCDF", title="PAPR at 4× oversampling")
    axes.grid(True, which="both", alpha=0.3)
    add_legend(axes)
    write_csv(stem.with_suffix(".csv"), rows)
    save_figure(figure, stem.with_suffix(".png"))
