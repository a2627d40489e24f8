"""The parts of a link. Each can be called, compiled and tested without the others.

    bits → code → mapping → transmitter → propagation → demodulation → receiver → demapper → code

They are plain objects, so that Keras finds each stage only under its own name in the link.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from zak_sionna.arguments.antennas import Antennas
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.channel.source import ChannelSource
from zak_sionna.links.codes.frame_code import FrameCode
from zak_sionna.links.mapping import Mapping
from zak_sionna.links.stages import StageRunner

Pair = tuple[tf.Tensor, Any]
TrueCSI = Callable[[Any], tf.Tensor]
"""From a ``Propagation`` to the channel between symbols and received frame, for perfect CSI."""


class Shaping(NamedTuple):
    """The oversampled waveform. It is ``[batch, samples]``, or has an axis of antennas between.

    Attributes:
        rate: The sampling frequency.
        times: Those of the samples, from the frame's centre.
        period: The samples from one frame's start to the next's.
        bandwidth: The width of the band that the carriers fill, without roll-off or guard band.
        centre: The middle of that band, in hertz.
        shape: From the modulator's output to the waveform.
        match: From the waveform to the demodulator's input.
        pilots: The modulator's output for one antenna's pilots alone.
        white: The modulator's output for white symbols, given a function of their shape.
        carriers: From the demodulator's input to values of the energy that reaches the carriers.
        follows: Whether ISI from the frame before outlasts its guard, and is simulated.
    """

    rate: float
    times: np.ndarray
    period: float
    bandwidth: float
    centre: float
    shape: Callable[[Any], Any]
    match: Callable[[Any], Any]
    pilots: Callable[[], Any]
    white: Callable[[Callable[..., np.ndarray]], Any]
    carriers: Callable[[Any], Any]
    follows: bool = False


class Propagation(abc.ABC):
    """A batch of channels, in the form in which they act on one waveform's samples."""

    channel: ChannelRealization

    @abc.abstractmethod
    def __call__(self, samples: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """The samples received, with noise."""


class Waveform(abc.ABC):
    """A modulation, with the energy, the bandwidth and the time that its frames take."""

    @property
    @abc.abstractmethod
    def time_bandwidth(self) -> float: ...

    @abc.abstractmethod
    def frame_energy(self) -> tf.Tensor: ...

    @abc.abstractmethod
    def modulate(self, frames: tf.Tensor) -> tf.Tensor: ...

    @abc.abstractmethod
    def propagation(self, channel: ChannelRealization) -> Propagation: ...

    def known_as(self, h: Any) -> Propagation:
        """For a transmitter that is given a delay-Doppler filter, and no channel."""
        raise TypeError(
            f"csit is a {type(h).__name__}: give this link what draw_channel returns, or DDPaths."
        )

    @abc.abstractmethod
    def demodulate(self, samples: tf.Tensor) -> tf.Tensor:
        """The frames received. The users of a downlink are merged into the batch."""

    @abc.abstractmethod
    def shaping(self) -> Shaping: ...


class Transmitter(abc.ABC):
    uses_csit = False

    @abc.abstractmethod
    def __call__(
        self, symbols: tf.Tensor, propagation: Any, no: tf.Tensor
    ) -> tuple[tf.Tensor, TrueCSI]:
        """The samples of symbols ``[batch · streams, n]``. Its CSIT comes from ``propagation``."""


class ChannelEstimator(abc.ABC):
    uses_data = False
    """Whether soft symbols improve its estimate, so that it runs in each turbo iteration."""

    def for_batch(self, true_csi: Callable[[], tf.Tensor]) -> "ChannelEstimator":
        return self

    @abc.abstractmethod
    def __call__(self, y: tf.Tensor, no: tf.Tensor, data: Any = None) -> Pair:
        """The estimate and its error variance. ``data`` are the symbols' means and variances."""


@dataclass
class PerfectCSI(ChannelEstimator):
    """An ``err_var`` above zero makes the equalizers measure what it leaves unexplained."""

    true_csi: Any = None
    err_var: float = 0.0

    def for_batch(self, true_csi: Callable[[], tf.Tensor]) -> ChannelEstimator:
        return PerfectCSI(true_csi, self.err_var)

    def __call__(self, y: tf.Tensor, no: tf.Tensor, data: Any = None) -> Pair:
        return self.true_csi(), self.err_var


class Receiver(abc.ABC):
    @abc.abstractmethod
    def __call__(self, y: tf.Tensor, no: tf.Tensor, estimator: ChannelEstimator) -> Pair:
        """The unbiased symbols ``[batch · streams, n]``, and the variance of their error."""


@dataclass
class Parts:
    """The parts from ``waveform`` on are ``None`` in a link that writes its own ``transmit``.

    Attributes:
        parameters: What can be assigned and swept, by name: a ``tf.Variable``, which Keras does not
            see, or a weight if it is trained.
        radio: The impairments, and the way over the oversampled waveform.
        loop: The ``TurboLoop`` of a receiver that has one.
        origin: How the link was made, so that it can be made again for another MCS.
        is_sized_for_doppler: Whether its estimator's size follows from the Doppler shift that it
            was built for.
    """

    stages: StageRunner
    code: FrameCode
    mapping: Mapping
    channel: ChannelSource
    parameters: dict[str, Any]
    radio: Any = None
    waveform: Any = None
    transmitter: Any = None
    estimator: Any = None
    receiver: Any = None
    loop: Any = None
    origin: Any = None
    is_sized_for_doppler: bool = False

    @property
    def antennas(self) -> Antennas:
        return self.channel.antennas


def parts_of(link: Any) -> Parts:
    """They are not an attribute without an underscore, which users would come to rely on."""
    return link._parts  # noqa: SLF001
