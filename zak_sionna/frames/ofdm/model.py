"""A frame on rectangular OFDM symbols, as the receiver and RZF see it.

No short delay-Doppler filter holds such a channel, so ``h`` is ``[..., terms, values]``. A term's
values are its gain over each FFT window as Legendre coefficients, then its frequency response, and
last its taps beyond the prefix. Their number is even, which tells ``h`` from a filter.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf
from numpy.polynomial import legendre

from zak_sionna.arguments.casting import as_array, as_tensor
from zak_sionna.channel.propagation import Propagation
from zak_sionna.channel.source import ChannelSource
from zak_sionna.dd.filters import as_filter, half_widths_of, tap_indices
from zak_sionna.dd.frame_model import Basis, FrameModel
from zak_sionna.dd.grid import DDSupport
from zak_sionna.dd.prior import Modes
from zak_sionna.frames.ofdm.channel import Cyclic, GridChannel, Late, Part
from zak_sionna.numerics.convolution import DELAY_TAIL, after, delay_taps
from zak_sionna.numerics.tensors import contracted, pad_axis, phasor, power, reshape_last, scaled

if TYPE_CHECKING:
    from zak_sionna.frames.ofdm.modem import OFDMModem

_SPARE_SUBCARRIERS, _INSTANTS_IN_A_TURN = 2, 4
_STRONG_ISI = 0.01  # as a share of the energy: the equalizer inverts more, and only cancels less


class GridModel(FrameModel):
    """With ``room``, it is a precoder's, which may send on so many subcarriers beside the band.

    Attributes:
        margin: The subcarriers to either side of the band into which Doppler moves the signal.
        isi_share: The mean share of the energy that a short prefix turns into interference.
    """

    def __init__(
        self, modem: "OFDMModem", source: ChannelSource, is_precoded: bool, room: int | None = None
    ) -> None:
        super().__init__(modem.placement, is_precoded)
        self._modem, self._layout, self._room = modem, modem.layout, room
        layout, self._axes, rate = modem.layout, modem.spreading.axes, modem.rate
        self.spreads, self.follows_doppler = bool(self._axes), modem.follows_doppler
        with tf.init_scope():
            turns = max(math.ceil(float(source.presumed_doppler()) / layout.spacing), 1)
        self.margin = min(turns + _SPARE_SUBCARRIERS, *layout.guard_carriers)
        self.margin = self.margin if room is None else min(self.margin, room)
        count = layout.num_subcarriers + 2 * self.margin
        self._subcarriers = np.arange(count) - self.margin + layout.subcarriers[0]

        # So many polynomials hold the fastest path to −65 dB.
        angle, size = math.pi * source.doppler_limit / layout.spacing, layout.fft_size
        self._orders = min(math.ceil(angle + 3 * angle ** (1 / 3) + 0.5), size // 2)
        shapes = self._legendre(size)
        nodes = np.cos(np.linspace(0, np.pi, 2 * self._orders))
        nodes = np.unique(np.round((size - 1) * (1 + nodes) / 2).astype(int))
        starts = np.arange(layout.num_symbols) * layout.symbol_length + layout.prefix
        self._samples, self._fit = starts[:, None] + nodes, np.linalg.pinv(shapes[:, nodes])
        instants = _INSTANTS_IN_A_TURN * turns
        self._at_instants = self._legendre(instants)
        times = starts[:, None] + (np.arange(instants) + 0.5) * size / instants - 0.5
        self._centre = times.mean() / rate + layout.times[0]
        self._instants = (times - times.mean()).ravel() / rate
        parts = np.array_split(shapes, modem.num_parts, 1)
        self._in_parts = np.stack([part.mean(1) for part in parts], 1)

        (powers, delays), self._late = source.profile, np.arange(0)
        self.routes: list[Cyclic | Late] = [Cyclic(shapes, count)]
        self.isi_share = 0.0
        if modem.has_isi(source):
            last = math.ceil(source.delay_range[1] * rate) + DELAY_TAIL
            self._late = np.arange(layout.prefix - layout.ramp + 1, last)
            self.routes.append(Late(shapes, layout, self._subcarriers, len(self._late)))
            beyond = np.maximum(delays - modem.guard, 0) * layout.spacing
            self.isi_share = float(2 * powers @ beyond / powers.sum())
        self.inverts_isi = self.isi_share > _STRONG_ISI
        sizes = [layout.num_symbols * self._orders, count, len(self._late)]
        self._sizes = [*sizes, sum(sizes) % 2]
        self.num_values = sum(self._sizes)

    def _legendre(self, count: int) -> np.ndarray:
        """The polynomials of unit mean square at evenly spaced instants of the window."""
        values = legendre.legvander((2 * np.arange(count) + 1) / count - 1, self._orders - 1)
        return (values * np.sqrt(2 * np.arange(self._orders) + 1)).T

    def modulate(self, frames: tf.Tensor) -> tf.Tensor:
        return pad_axis(self._modem.spread(frames), self.margin, self.margin, -1)

    def demodulate(self, signal: tf.Tensor) -> tf.Tensor:
        return self._modem.despread(self._in_band(signal))

    def _in_band(self, x: tf.Tensor) -> tf.Tensor:
        return x[..., self.margin : self.margin + self._layout.num_subcarriers]

    def received(self, y: tf.Tensor) -> tf.Tensor:
        return y

    def as_frames(self, name: str, y: object, dtype: tf.DType) -> tf.Tensor:
        layout, antennas = self._layout, self._modem.separated
        shape = [1, antennas.num_rx, layout.num_symbols, layout.fft_size]
        grids = as_array(name, y, shape, "the output of Sionna's OFDMDemodulator", dtype)
        first = layout.guard_carriers[0] - self.margin
        return antennas.shown(grids[:, 0, ..., first : first + len(self._subcarriers)])

    def as_channel(self, name: str, h: object, dtype: tf.DType) -> tf.Tensor:
        values = as_tensor(name, h, dtype)
        return values if values.shape[-1] == self.num_values else as_filter(name, h, dtype)

    def on_resources(self, values: tf.Tensor) -> tf.Tensor:
        """The data's pooled ``values`` on the resource elements that they are spread over."""
        if len(self._axes) == 2:
            grids = values[..., None] + tf.zeros(self._modem.spreading.resources, values.dtype)
        else:
            grids = self.placement.place(values)
        return pad_axis(grids, self.margin, self.margin, -1)

    def on_data(self, values: tf.Tensor) -> tf.Tensor:
        """For each data symbol or for all, the mean of the resource elements' ``values``."""
        values = self._in_band(values)
        if len(self._axes) == 2:
            return tf.reduce_mean(values, [-2, -1])[..., None]
        return self.placement.take(tf.reduce_mean(values, self._axes, True) + 0 * values)

    def pooled(self, values: tf.Tensor) -> tf.Tensor:
        return (
            self.on_data(self.on_resources(values))
            if len(self._axes) == 1
            else super().pooled(values)
        )

    def nearby(self, values: tf.Tensor) -> tf.Tensor:
        if len(self._axes) == 2:
            return super().nearby(values)
        counts = self.placement.data_mask.sum(1, keepdims=True)
        sums = tf.reduce_sum(self.placement.place(values), -1, keepdims=True)
        return tf.where(counts > 0, sums / np.maximum(counts, 1), super().nearby(values))

    def packed(self, gains: tf.Tensor, responses: tf.Tensor, late: tf.Tensor | None) -> tf.Tensor:
        """``h`` from ``[..., terms, symbols, orders]``, and two parts that broadcast with it."""
        gains = reshape_last(gains, 2, self._sizes[:1])
        zeros = tf.zeros_like(gains[..., :1]) + tf.zeros_like(responses[..., :1])
        parts = [x + zeros for x in (gains, responses, late) if x is not None]
        h = tf.concat(parts, -1)
        return pad_axis(h, 0, self.num_values - h.shape[-1], -1)

    def _unpacked(self, h: tf.Tensor) -> list[tf.Tensor]:
        h = h if h.shape[-1] == self.num_values else self.of_filter(h)
        gains, *filters, _ = tf.split(h, self._sizes, -1)
        return [reshape_last(gains, 1, [self._layout.num_symbols, self._orders]), *filters]

    def _gains_at(self, shifts: tf.Tensor | np.ndarray, origin: float) -> tf.Tensor:
        """Those of these Doppler shifts, ``[shifts, symbols, orders]``."""
        turns = shifts[:, None, None] * (self._layout.times[self._samples] - origin)
        return contracted(phasor(turns, tf.complex128), tf.constant(self._fit, tf.complex128))

    def _responses_at(self, delays: np.ndarray) -> np.ndarray:
        return np.exp(-2j * np.pi * np.outer(delays, self._subcarriers * self._layout.spacing))

    def of_paths(self, propagation: Propagation) -> tf.Tensor:
        """``h`` of the true channel, with both axes of antennas."""
        paths = propagation.in_time(self._layout.times, self._modem.rate)
        dtype, turns = paths.gains.dtype, np.outer(paths.lags, self._subcarriers)
        gains = contracted(
            tf.gather(paths.gains, self._samples, axis=-1), tf.constant(self._fit, dtype)
        )
        responses = contracted(paths.taps, phasor(-turns / self._layout.fft_size, dtype))
        late = paths.taps[..., -len(self._late) :] if len(self._late) else None
        if (matrix := self._modem.codebook) is None:
            return self.packed(gains, responses, late)
        # A layer's paths are those of all ports: [batch, antennas, layers, ports, paths, ...].
        gains = gains[:, :, None] * tf.constant(matrix.T[..., None, None, None], dtype)
        h = self.packed(gains, responses[:, :, None], None if late is None else late[:, :, None])
        return tf.concat(tf.unstack(h, axis=3), 3)

    def of_filter(self, h: tf.Tensor) -> tf.Tensor:
        """``h`` of a delay-Doppler filter, whose taps are taken for paths within the prefix."""
        grid, (k, l) = self._modem.config.grid, tap_indices(half_widths_of(h))
        in_time = tf.cast(self._gains_at(l / grid.duration, 0.0), h.dtype)
        gains = contracted(h * phasor(-k * l / grid.num_carriers, h.dtype), in_time)
        return self.packed(
            gains, tf.constant(self._responses_at(k / grid.bandwidth), h.dtype), None
        )

    def of_gains(self, gains: tf.Tensor) -> tf.Tensor:
        """``h`` of each resource element's gain, with a slope from the neighbouring symbols."""
        layout, count = self._layout, self._layout.num_symbols
        steps = np.gradient(np.eye(count), axis=0) if count > 1 else np.zeros((1, 1))
        steps *= layout.fft_size / layout.symbol_length / np.sqrt(12)
        in_time = np.stack([np.eye(count), steps.T], -1)
        in_time = pad_axis(tf.constant(in_time, gains.dtype), 0, self._orders - 2, -1)
        return self.packed(in_time, pad_axis(gains, self.margin, self.margin, -1), None)

    def response(self, h: tf.Tensor) -> tf.Tensor:
        """The mean of ``H(t, f)`` over each part of each window, ``[..., parts, subcarriers]``."""
        gains, responses, _ = self._unpacked(h)
        gains = contracted(gains, tf.constant(self._in_parts, h.dtype))
        gains = reshape_last(gains, 2, [gains.shape[-2] * gains.shape[-1]])
        return tf.matmul(gains, self._in_band(responses), transpose_a=True)

    def channel(
        self, h: tf.Tensor, support: DDSupport | None = None, num_known: int | None = None
    ) -> GridChannel:
        gains, *filters = self._unpacked(tf.transpose(h, [0, 2, 1, 3, 4]))
        tables = [tf.constant(route.table, h.dtype) for route in self.routes]
        parts = [
            Part(route, contracted(gains, table), route.filters(own))
            for route, table, own in zip(self.routes, tables, filters, strict=False)
        ]
        if self._orders < gains.shape[3]:  # the polynomials are then the fewer terms
            by_order = tf.einsum("btrdsq,btrdk->btrqsk", gains, filters[0])
            parts[0] = Part(self.routes[0], tables[0][None, None, None, :, None], by_order)
        at_instants = contracted(gains, tf.constant(self._at_instants, h.dtype))
        local = tf.einsum("btrdsi,btrdk->btrsik", at_instants, filters[0])
        ones = tf.ones([1, 1, 1, len(self._subcarriers)], h.dtype.real_dtype)
        heard = (
            ones
            if self._room is None
            else pad_axis(self._in_band(ones), self.margin, self.margin, -1)
        )
        return GridChannel(self, parts, local, ones, heard)

    def along_delay(self, delays: np.ndarray, half_width: int) -> np.ndarray:
        frequencies = self._layout.subcarriers * self._layout.spacing - self._modem.centre
        angles = 2 * np.pi * np.outer(frequencies, delays)
        return np.vstack([np.cos(angles), np.sin(angles)]) / len(frequencies) ** 0.5

    def along_doppler(self, shifts: tf.Tensor, half_width: int) -> tf.Tensor:
        waves = phasor(self._instants[:, None] * shifts, tf.complex128) / len(self._instants) ** 0.5
        return tf.concat([tf.math.real(waves), tf.math.imag(waves)], 0)

    def basis(self, modes: Modes, dtype: tf.DType) -> Basis:
        by_shift = tf.cast(modes.by_shift * modes.weights, tf.complex128)
        gains = contracted(by_shift, self._gains_at(modes.shifts, self._centre))
        # A path's own phase is arbitrary; this one makes the modes orthogonal.
        turns = np.exp(2j * np.pi * self._modem.centre * modes.delays)
        by_delay = tf.constant(modes.by_delay * modes.amplitudes * turns)
        late = delay_taps(tf.constant(modes.delays * self._modem.rate), self._late)
        filters = (by_delay @ x for x in (self._responses_at(modes.delays), late))
        return GridBasis(self, modes, *(tf.cast(x, dtype) for x in (gains, *filters)))


class GridBasis(Basis):
    """Each mode pairs one of the ``gains`` with one of the ``filters`` on each route."""

    def __init__(
        self, model: GridModel, modes: Modes, gains: tf.Tensor, *filters: tf.Tensor
    ) -> None:
        self._model, self._filters, self._delay = model, filters, modes.pairs[0]
        self._gains = tf.gather(gains, modes.pairs[1])
        self._energies = tf.cast(modes.energies, gains.dtype.real_dtype)
        self.rest = tf.cast(tf.reduce_sum(modes.rest), gains.dtype.real_dtype)
        self.energy = tf.reduce_sum(self._energies) + self.rest

    def images(self, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        model, images = self._model, []
        signal = model.modulate(after(x, y[:, :1, :1]))[:, :, None]
        for route, filters in zip(model.routes, self._filters, strict=False):
            terms = tf.gather(route.delayed(signal, route.filters(filters)), self._delay, axis=2)
            images.append(
                route.seen(terms * contracted(self._gains, tf.constant(route.table, x.dtype)))
            )
        columns = reshape_last(
            tf.add_n(images), 4, [x.shape[1] * self._delay.shape[0], *y.shape[2:]]
        )
        frames = model.demodulate(tf.concat([columns, y], 1))
        return reshape_last(frames, 2, [model.placement.data_mask.size])

    def channel(self, weights: tf.Tensor) -> tf.Tensor:
        responses, late = self._filters
        terms = tf.one_hot(self._delay, responses.shape[0], axis=0, dtype=self.rest.dtype)
        gains = contracted(scaled(weights[..., None, :], terms), self._gains)
        return self._model.packed(gains, responses, late)

    def error(self, root: tf.Tensor) -> tf.Tensor:
        """The total, shared out evenly over the values of ``h``."""
        total = contracted(tf.reduce_sum(power(root), -2), self._energies) + self.rest
        return total[..., None, None] / (self._filters[0].shape[0] * self._model.num_values)
