"""The waveform, the transmitters, the estimator and the receivers of Zak-OTFS."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import tensorflow as tf

from zak_sionna.arguments.antennas import Antennas
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.dd.filters import as_filter, gain_at_origin
from zak_sionna.dd.pilots import Pilots, pilot_energy, take_data
from zak_sionna.dd.waveform import PulseShaper
from zak_sionna.dd.zak import inverse_zak
from zak_sionna.layers.internals import probing
from zak_sionna.layers.precoders import DDPrecoder
from zak_sionna.links.csit import TransmitterCSI, with_csit_error
from zak_sionna.links.mapping import Mapping
from zak_sionna.links.modulo import ModuloMapping
from zak_sionna.links.parts import (
    ChannelEstimator,
    Pair,
    Propagation,
    Receiver,
    Shaping,
    Transmitter,
    TrueCSI,
    Waveform,
)
from zak_sionna.links.radio import Radio
from zak_sionna.links.stages import StageRunner, accepts
from zak_sionna.links.turbo import Beliefs, Pick, TurboLoop
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.soft_symbols import without_bias
from zak_sionna.numerics.tensors import as_complex, power, scaled, swap_axes

Stage = Callable[..., Any]


@dataclass
class DDPropagation(Propagation):
    channel: Any
    h: tf.Tensor
    dd_channel: Stage

    def __call__(self, samples: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        return self.dd_channel(samples, self.h, no)


@dataclass
class ZakWaveform(Waveform):
    """Its modulator and demodulator serve one antenna, and get all of them as a batch."""

    pilots: Pilots
    pdr_db: Any
    antennas: Antennas
    modulator: Stage
    filter_of: Callable[[ChannelRealization], tf.Tensor]
    dd_channel: Stage
    demodulator: Stage
    dtype: tf.DType
    shaper: PulseShaper

    @property
    def time_bandwidth(self) -> float:
        return self.pilots.grid.occupied_duration * self.pilots.grid.occupied_bandwidth

    def frame_energy(self) -> tf.Tensor:
        pilot = pilot_energy(self.pilots, tf.convert_to_tensor(self.pdr_db))
        return self.pilots.num_data_symbols + pilot

    def modulate(self, frames: tf.Tensor) -> tf.Tensor:
        axis = self.antennas.axes[1:]
        return split_batch(self.modulator(merge_batch(frames, len(axis))), axis)

    def propagation(self, channel: ChannelRealization) -> DDPropagation:
        return DDPropagation(channel, self.filter_of(channel), self.dd_channel)

    def known_as(self, h: Any) -> DDPropagation:
        h = as_filter("csit", h, self.dtype)
        if h.shape.rank != len(self.antennas.axes) + 3:
            axes = ", ".join(["batch", *self.antennas.keywords, "2K+1", "2L+1"])
            raise ValueError(f"csit has shape {h.shape} but a filter is [{axes}]: reshape it.")
        return DDPropagation(None, h, self.dd_channel)

    def demodulate(self, samples: tf.Tensor) -> tf.Tensor:
        frames = self.demodulator(merge_batch(samples, self.antennas.has_axes))
        return split_batch(frames, self.antennas.at_receiver.axes[:1])

    def shaping(self) -> Shaping:
        grid, shaper = self.pilots.grid, self.shaper
        return Shaping(
            rate=shaper.sampling_frequency,
            times=shaper.sample_times,
            period=grid.occupied_duration * shaper.sampling_frequency,
            bandwidth=grid.bandwidth,
            centre=0.0,
            shape=shaper.synthesize,
            match=shaper.match,
            pilots=lambda: inverse_zak(grid, tf.constant(self.pilots.pilot, self.dtype)),
            white=lambda symbols: tf.constant(symbols(grid.num_carriers), self.dtype),
            carriers=lambda samples: samples,
        )


@dataclass
class ZakTransmitter(Transmitter):
    """Each antenna sends a stream of its own."""

    waveform: ZakWaveform
    grid_mapper: Stage

    def __call__(
        self, symbols: tf.Tensor, propagation: Any, no: tf.Tensor
    ) -> tuple[tf.Tensor, TrueCSI]:
        frames = self.grid_mapper(split_batch(symbols, self.waveform.antennas.axes[1:]))
        return self.waveform.modulate(frames), lambda seen: seen.h


@dataclass
class PrecodingTransmitter(Transmitter):
    """The antennas precode together, so that each user sees one tap."""

    waveform: ZakWaveform
    grid_mapper: Stage
    precoder: Any
    csit: TransmitterCSI
    run: StageRunner
    mapping: Mapping
    radio: Radio
    uses_csit = True

    def __call__(
        self, symbols: tf.Tensor, propagation: Any, no: tf.Tensor
    ) -> tuple[tf.Tensor, TrueCSI]:
        known = propagation.h  # without a channel, the caller's own estimate
        if propagation.channel is not None:
            known, no = self.csit(propagation.channel, known, no)
        if self.radio.is_used:
            gains = tf.reduce_sum(power(known), [-2, -1])
            gains = tf.reshape(gains, [-1, *self.waveform.antennas.shape])
            no = with_csit_error(no, self.radio.distortion() * gains)
        frames = split_batch(self.grid_mapper(symbols), self.waveform.antennas.axes[:1])
        samples = self.waveform.modulate(self.run(self.precoder, frames, known, no))
        if isinstance(self.precoder, DDPrecoder):
            return samples, lambda seen: self._centre_tap(seen.h, known, no)
        return samples, lambda seen: self._mean_gain(symbols, samples, seen, no)

    def _centre_tap(self, h: tf.Tensor, known: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """``h_a[0, 0]``."""
        antennas, l_max = self.waveform.antennas, self.run.state.get("l_max", lambda: None)()
        a = self.precoder.filter(known, no, l_max)
        a = swap_axes(a, 1, 2) if antennas.has_axes else a
        gains = gain_at_origin(self.waveform.pilots.grid, h, a)
        return tf.reduce_sum(tf.reshape(gains, [-1, antennas.num_tx, 1, 1]), 1)

    def _mean_gain(
        self, symbols: tf.Tensor, samples: tf.Tensor, propagation: Any, no: tf.Tensor
    ) -> tf.Tensor:
        """The mean gain of the data carriers, for a precoder that is no filter."""
        pilots: Any = self.waveform.pilots
        with probing():
            frames = self.waveform.demodulate(propagation(samples, 0 * no))
        clean = take_data(pilots, frames)
        if isinstance(self.mapping, ModuloMapping):
            # The pilot's gain is close enough to tell to which lattice point a symbol was moved.
            amplitude = tf.sqrt(self.waveform.frame_energy() - pilots.num_data_symbols)
            pilot = frames[(slice(None), *pilots.position, None)]
            rough = tf.math.divide_no_nan(scaled(clean, amplitude), pilot)
            symbols = rough - self.mapping.wrapped(rough - symbols)
        energy = as_complex(tf.reduce_sum(power(symbols), -1))
        return (tf.reduce_sum(clean * tf.math.conj(symbols), -1) / energy)[:, None, None]


class StageEstimator(ChannelEstimator):
    def __init__(self, run: StageRunner, stage: Any) -> None:
        self._run, self._stage, self.uses_data = run, stage, accepts(stage, "data_mean")

    def __call__(self, y: tf.Tensor, no: tf.Tensor, data: Any = None) -> Pair:
        soft = dict(zip(("data_mean", "data_var"), data or (), strict=False))
        return self._run(self._stage, y, no, **soft)


@dataclass
class ZakReceiver(Receiver):
    """Estimates and equalizes: once, or in each iteration of a ``loop``."""

    run: StageRunner
    equalizer: Any
    mapping: Mapping
    antennas: Antennas
    loop: TurboLoop | None = None
    may_be_biased: bool = False

    def __call__(self, y: tf.Tensor, no: tf.Tensor, estimator: ChannelEstimator) -> Pair:
        if self.loop is None:
            return self._equalize(y, *estimator(y, no), no)
        points, fixed = self.mapping.points(), None if estimator.uses_data else estimator(y, no)

        def by_stream(*arrays: tf.Tensor) -> tuple[tf.Tensor, ...]:
            return tuple(split_batch(x, self.antennas.axes[1:]) for x in arrays)

        def equalize(so_far: Beliefs, pick: Pick) -> Pair:
            own_y, own_no = pick(y), pick(tf.broadcast_to(no, tf.shape(y)[:1]))
            if fixed:
                estimate = tuple(map(pick, fixed))
            else:
                estimate = estimator(own_y, own_no, by_stream(*so_far.soft_symbols(points)))
            (prior,), previous = by_stream(so_far.extrinsic), by_stream(*so_far[:2])
            return self._equalize(own_y, *estimate, own_no, prior=prior, previous=previous)

        return self.loop(y, equalize)

    def _equalize(self, *inputs: Any, **optional: Any) -> Pair:
        x_hat, no_eff = self.mapping.checked(*self.run(self.equalizer, *inputs, **optional))
        if self.may_be_biased:
            x_hat, no_eff = without_bias(x_hat, no_eff, self.mapping.points())
        return merge_batch(x_hat, self.antennas.has_axes), merge_batch(
            no_eff, self.antennas.has_axes
        )
