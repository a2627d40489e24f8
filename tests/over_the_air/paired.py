"""A link that is told the timing and one that searches, on the same bits, channels and noise."""

import functools

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.mapping import BinarySource
from sionna.phy.utils import complex_normal

from tests.helpers import PAPER_GRID
from zak_sionna.channel.propagation import Propagation
from zak_sionna.links.catalog import LINKS
from zak_sionna.numerics.chirps import shifted
from zak_sionna.numerics.tensors import pad_axis

BATCH, OFFSET = 64, 60e3
graph = functools.partial(tf.function, autograph=False, jit_compile=True)


class Paired:
    """``told`` and ``searching`` give a BLER. The SNR leaves the preamble's charge aside."""

    def __init__(self, name, channel, **options):
        told, searching = (
            LINKS[name].build(PAPER_GRID, channel, oversampling=4, synchronize=x, **options)
            for x in (False, True)
        )
        self._told, self._preamble = told, searching.frame_config.preamble_layout
        self._source = searching.channel_source  # whose channels also cover the preamble
        self.told, self.searching = (
            functools.partial(self._bler, graph(functools.partial(self._lost, link)))
            for link in (told, searching)
        )

    def _bler(self, lost, snr_db, frames):
        no = tf.fill([BATCH], self._told.total_snr_db_to_no(float(snr_db)))
        results = []
        for seed in np.random.default_rng(0).integers(2**62, size=frames // BATCH):
            config.tf_rng.reset_from_seed(int(seed))
            results.append(lost(no))
        return np.mean(results)

    def _lost(self, link, no):
        size, wait = len(self._preamble.times), len(self._told.sample_times)
        bits = BinarySource()(
            [BATCH, *link.channel_source.antennas.stream_axis, link.num_information_bits]
        )
        channel = self._source.draw(BATCH)
        noise = complex_normal([BATCH, size + 2 * wait], no[0])
        x = link.to_waveform(bits, *(channel, no) * link.tx.precodes)
        x = pad_axis(x, size - x.shape[-1], 0, -1)
        r = pad_axis(self._preamble.in_time(Propagation(self._source, channel))(x), wait, wait, -1)
        r += tf.reshape(noise, r.shape)
        if link is self._told:
            r = r[..., size : size + wait]
        else:
            early = config.tf_rng.uniform([BATCH], 0, wait, tf.float64)
            offset = tf.constant(OFFSET / link.sampling_frequency, tf.float64)
            r = shifted(r, -early, offset, size + wait)
        return tf.reduce_any(link.from_waveform(r, no) != bits, -1)
