"""How a frame gets on the air: on a pulse, or on rectangular OFDM symbols."""

import abc
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from zak_sionna.channel.propagation import Propagation
from zak_sionna.channel.source import ChannelSource
from zak_sionna.channel.time_domain import TimeChannel
from zak_sionna.frames.coded_modulation import CodedModulation
from zak_sionna.frames.codes.transport_block import TransportFormat
from zak_sionna.frames.stages import StageRunner, Stages
from zak_sionna.frames.turbo import Equalize
from zak_sionna.numerics.tensors import as_complex, power

if TYPE_CHECKING:
    from zak_sionna.frames.config import FrameConfig

_DENSE_BITS = 5

PrecodedChannel = Callable[[Propagation], tf.Tensor]
"""From the true channel to the gain that each user's receiver sees after precoding."""


class TransmitterCSI(NamedTuple):
    """What a precoder knows of the channel.

    Attributes:
        propagation: The paths, unless only a filter is known.
        estimate: The delay-Doppler filter that is known, if that is not the paths' own.
        no: The noise variance, plus the interference that the estimate's error will cause.
        distortion: The interference that the hardware adds, at unit power and channel gain.
    """

    propagation: Propagation
    estimate: tf.Tensor | None
    no: tf.Tensor
    distortion: tf.Tensor | float


class ReceiverSetup(NamedTuple):
    """What a detector is made from.

    Attributes:
        source: The channel's statistics, with the tolerances of the hardware.
        num_iter: The turbo iterations, or ``None`` for a receiver that has no loop.
        given: The stages that the user gave.
        distorts: Whether the hardware is other than ideal.
        compresses: Whether any of it may be nonlinear.
        is_sparse: Whether the default estimator is ``SBLEstimator``.
    """

    source: ChannelSource
    coded_modulation: CodedModulation
    num_iter: int | None
    perfect_csi: bool
    given: Stages
    precision: str
    distorts: bool
    compresses: bool
    is_precoded: bool
    is_sparse: bool

    @property
    def is_dense(self) -> bool:
        """Whether the MCS needs so high an SINR that small approximations would show."""
        modulation = self.coded_modulation
        return modulation.code.num_information_bits > _DENSE_BITS * modulation.num_symbols


class Detector(abc.ABC):
    """Channel estimation and equalization of the demodulated frames.

    Attributes:
        stages: Its estimator and equalizer, if they are layers.
        h_shape: That of a frame's channel estimate in a turbo loop.
        is_biased: Whether a compressed pilot may leave a gain on the symbols.
        is_sized_for_doppler: Whether its size follows from the model's Doppler shift.
        is_turbo: Whether it is the turbo receiver's, even if that has one iteration.
        num_atoms: The size of what its estimator hands from one turbo iteration to the next.
    """

    stages: Stages
    h_shape: tuple[int, ...]
    is_biased = False
    is_sized_for_doppler = False
    is_turbo = False
    num_atoms = 0

    @abc.abstractmethod
    def __call__(
        self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, h: tf.Tensor | None
    ) -> Equalize:
        """``h`` is perfect CSI. What all turbo iterations share is computed here, once."""

    @abc.abstractmethod
    def perfect_csi(self, propagation: Propagation) -> tf.Tensor: ...

    @abc.abstractmethod
    def response(self, propagation: Propagation) -> tf.Tensor:
        """The true channel, in the form in which it shows its estimate."""


class Modem(abc.ABC):
    """A frame's waveform. Samples are ``[batch, samples]``, or have an axis of antennas between.

    Attributes:
        rate: The sampling frequency of the oversampled waveform.
        times: Those of its samples, from the frame's centre.
        period: Its samples from one frame's start to the next's.
        bandwidth: The width of the band that the carriers fill, without roll-off or guard band.
        centre: The middle of that band, in hertz.
        guard: The longest delay that keeps the frame before out of this one.
        is_on_pulse: Whether it has the grid's pulse, and the channel a delay-Doppler filter.
        precodes: Whether it precodes without a ``precoder`` stage.
        follows_doppler: Whether it serves a faster channel than the one it was made for.
        separated: The antennas of one receiver, and the streams or layers that it separates.
        usual_iterations: Those of the turbo receiver that suits its pilots, if one does.
    """

    rate: float
    times: np.ndarray
    period: float
    bandwidth: float
    num_data_symbols: int
    time_bandwidth: float
    centre, guard, precodes, follows_doppler = 0.0, math.inf, False, True
    usual_iterations: int | None = None
    is_on_pulse = False

    def __init__(self, config: "FrameConfig") -> None:
        self.config, self.antennas = config, config.antennas
        self.separated = config.antennas.at_receiver
        self.channel_grid = config.grid  # as long as the channel must last

    @abc.abstractmethod
    def frame_energy(self, pdr_db: tf.Tensor | float) -> tf.Tensor | float: ...

    @abc.abstractmethod
    def transmitter_stages(self, given: Stages, precision: str) -> Stages:
        """Those given that it has a use for, and the defaults."""

    @abc.abstractmethod
    def modulate(
        self, run: StageRunner, symbols: tf.Tensor, csit: TransmitterCSI | None
    ) -> tuple[tf.Tensor, PrecodedChannel | None]:
        """From symbols ``[batch · streams, n]`` to the modulator's output."""

    @abc.abstractmethod
    def shape(self, samples: tf.Tensor) -> tf.Tensor:
        """From the modulator's output to the oversampled waveform."""

    @abc.abstractmethod
    def match(self, r: tf.Tensor, timing_tolerance: float = 0.0) -> tf.Tensor:
        """From the oversampled waveform to the demodulator's input."""

    @abc.abstractmethod
    def demodulator(self, precision: str) -> keras.Layer: ...

    @abc.abstractmethod
    def demodulate(self, run: StageRunner, samples: tf.Tensor) -> tf.Tensor:
        """The frames received. The users of a downlink are merged into the batch."""

    @abc.abstractmethod
    def detector(self, setup: ReceiverSetup) -> Detector: ...

    @abc.abstractmethod
    def pilot_samples(self, dtype: tf.DType) -> tf.Tensor:
        """The modulator's output for one antenna's pilots alone."""

    def time_channel(self, propagation: Propagation) -> TimeChannel:
        return propagation.in_time(self.times, self.rate)

    def transport_format(self) -> TransportFormat:
        return TransportFormat(self.num_data_symbols, self.num_data_symbols)

    def carriers(self, samples: tf.Tensor) -> tf.Tensor:
        """From the demodulator's input to values of the energy that reaches the carriers."""
        return samples

    def interleaved(self, x: tf.Tensor, inverse: bool = False) -> tf.Tensor:
        """Values ``[..., n · k]`` of the data symbols, from the code's order to the carriers'."""
        count = self.num_data_symbols
        if not (self.config.waveform and self.config.waveform.interleave) or x.shape[-1] == 1:
            return x
        # Rows and columns could keep a code block to a part of the band, for some frame sizes.
        order, k = np.random.RandomState(0).permutation(count), x.shape[-1] // count
        order = order if inverse else np.argsort(order)
        return tf.gather(x, (k * order[:, None] + np.arange(k)).ravel(), axis=-1)

    @property
    def needs_precoder(self) -> bool:
        return self.antennas.is_downlink and not self.precodes

    def has_isi(self, source: ChannelSource) -> bool:
        """Whether the channel is longer than the guard."""
        return self.guard < 0.999 * source.profile.significant_delay

    def cut_off(self, source: ChannelSource) -> float:
        """The share of a path's energy that lies beyond the taps of ``response``."""
        return 0.0


def mean_gain(received: tf.Tensor, symbols: tf.Tensor) -> tf.Tensor:
    """The tap that best explains noiseless data carriers ``[rows, n]``, as ``[rows, 1, 1]``."""
    energy = as_complex(tf.reduce_sum(power(symbols), -1))
    return (tf.reduce_sum(received * tf.math.conj(symbols), -1) / energy)[:, None, None]
