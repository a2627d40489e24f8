"""A frame of pilots and data, and its way onto CP-OFDM."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import OFDMModulator

from zak_sionna.dd.spreading import Spreading
from zak_sionna.links.ofdm.waveform import OFDMWaveform, windowed
from zak_sionna.links.parts import Shaping, Transmitter, TrueCSI
from zak_sionna.links.spread.channel import GridChannel
from zak_sionna.numerics.tensors import pad_axis, reshape_last, scaled, scatter, with_energy

_NUM_PROBES, _SPARE_SUBCARRIERS = 32, 2


@dataclass
class Frame:
    """``pilot`` has unit energy, and like ``data_mask`` the spreading's shape.

    ``order`` gives each data symbol its place among those of the mask.
    """

    spreading: Spreading
    pilot: np.ndarray
    data_mask: np.ndarray
    pilot_energy: Callable[[], tf.Tensor]
    order: np.ndarray | None = None

    @property
    def _positions(self) -> np.ndarray:
        positions = np.flatnonzero(self.data_mask)
        return positions if self.order is None else positions[self.order]

    def placed(self, data: tf.Tensor) -> tf.Tensor:
        flat = scatter(data, self._positions, self.data_mask.size, -1)
        return reshape_last(flat, 1, self.data_mask.shape)

    def flat(self, frames: tf.Tensor) -> tf.Tensor:
        return reshape_last(frames, self.data_mask.ndim, [self.data_mask.size])

    def data_of(self, frames: tf.Tensor) -> tf.Tensor:
        return tf.gather(self.flat(frames), self._positions, axis=-1)

    def by_symbol(self, values: tf.Tensor) -> tf.Tensor:
        """The mean of the data's real ``values`` that each OFDM symbol meets, or else zero."""
        share = self.spreading.by_symbol(tf.constant(self.data_mask[None], values.dtype))
        return tf.math.divide_no_nan(self.spreading.by_symbol(self.placed(values)), share)

    def pooled(self, values: tf.Tensor) -> tf.Tensor:
        """For each data symbol, the mean of ``values`` over those that it is spread with."""
        return self.data_of(self.spreading.averaged(self.by_symbol(values)))

    def grid_of(self, data: tf.Tensor) -> tf.Tensor:
        """The resource grid of ``data`` and the pilot."""
        pilot = scaled(tf.constant(self.pilot, data.dtype), tf.sqrt(self.pilot_energy()))
        return self.spreading.spread(self.placed(data) + pilot)


@dataclass
class SpreadWaveform(OFDMWaveform):
    frame: Frame

    def __post_init__(self) -> None:
        """The pilot and its guard may lie in the cyclic prefix or outside it, so probes tell."""
        layout, mask = self.layout, self.frame.data_mask
        guards = ~mask * 1j ** np.random.RandomState(0).randint(4, size=(_NUM_PROBES, *mask.shape))
        with tf.init_scope():
            frames = tf.constant(np.concatenate([self.frame.pilot[None], guards]), tf.complex64)
            grids = self.padded(self.frame.spreading.spread(frames))
            samples = OFDMModulator(layout.prefix, precision="single")(grids)
            energies = np.sum(np.abs(windowed(layout, samples)) ** 2, -1, float)
            self._pilot = np.asarray(samples[0])
        self._energies = mask.size * layout.stretch - energies[1:].mean(), energies[0]

    def frame_energy(self) -> tf.Tensor:
        data, pilot = map(float, self._energies)
        return data + pilot * self.frame.pilot_energy()

    def padded(self, grids: tf.Tensor) -> tf.Tensor:
        margin = (grids.shape[-1] - self.layout.num_subcarriers) // 2
        below, above = self.layout.guard_carriers
        return pad_axis(grids, below - margin, above - margin, -1)

    def margin_for(self, max_doppler: float) -> int:
        """The subcarriers to either side of the band into which that shift moves the signal."""
        reach = math.ceil(max_doppler / self.layout.spacing) + _SPARE_SUBCARRIERS
        return min(reach, *self.layout.guard_carriers)

    def received(self, y: tf.Tensor, margin: int) -> tf.Tensor:
        """From Sionna's shape, the subcarriers and ``margin`` more to either side."""
        first, count = self.layout.guard_carriers[0], self.layout.num_subcarriers
        y = y[:, 0, 0, :, first - margin : first + count + margin]
        return tf.ensure_shape(y, [None, self.layout.num_symbols, count + 2 * margin])

    def shaping(self) -> Shaping:
        return super().shaping()._replace(pilots=lambda: tf.constant(self._pilot))


@dataclass
class SpreadTransmitter(Transmitter):
    """With CSIT it precodes by regularised zero forcing, as ``RZFPrecoder`` does on its filter."""

    waveform: SpreadWaveform
    uses_csit: bool = False
    distortion: Callable[[], tf.Tensor | float] = lambda: 0.0

    def __call__(
        self, symbols: tf.Tensor, propagation: Any, no: tf.Tensor
    ) -> tuple[tf.Tensor, TrueCSI]:
        x = self.waveform.frame.grid_of(symbols)
        if self.uses_csit:
            no += self.distortion() * self.waveform.source.profile.mean_gain
            x = self._precoded(x, propagation, tf.broadcast_to(no, tf.shape(x)[:1]))
        samples = self.waveform.modulate(self.waveform.padded(x)[:, None, None])
        return samples, lambda seen: seen.by_path()

    def _precoded(self, x: tf.Tensor, propagation: Any, no: tf.Tensor) -> tf.Tensor:
        """A Doppler shift carries the band's edge in from outside, so it uses the guard band."""
        waveform, count = self.waveform, x.shape[-1]
        room = int(count * waveform.lowpass.guard_band / (2 - 2 * waveform.lowpass.guard_band))
        margin = min(waveform.margin_for(waveform.source.model.max_doppler), room)
        x = pad_axis(x, margin, margin, -1)
        known = GridChannel.of(propagation.by_path(margin), x.shape[-1], 0, x)
        known = replace(known, heard=np.pad(np.ones(count), margin))
        return with_energy(known.regularised_inverse(x, no[:, None])[:, None], x[:, None])[:, 0]
