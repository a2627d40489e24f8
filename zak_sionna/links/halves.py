"""The two halves of a link, for a channel or a radio of the user's own."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import BinarySource

from zak_sionna.arguments.casting import as_tensor, without_autograph
from zak_sionna.channel.paths import DDPaths
from zak_sionna.layers.internals import call_scope
from zak_sionna.links.base import Link
from zak_sionna.links.parts import PerfectCSI
from zak_sionna.links.radio import Radio
from zak_sionna.numerics.batching import split_batch


class WaveformLink(Link):
    """Base of the links that can form their waveform."""

    def _keep_arguments(self, **own: Any) -> None:
        """Those of the radio and these. A user's subclass may use the names for its own purpose."""
        is_ours = type(self).__module__.startswith("zak_sionna.")
        for name, value in (self._parts.radio.arguments | own).items():
            if value or is_ours:
                setattr(self, name, value)

    @property
    def _radio(self) -> Radio:
        if self._parts.transmitter is None:
            raise NotImplementedError(
                f"{type(self).__name__} writes its own transmit, so it has no separate halves: "
                "compose them of ZakModulator(grid, 4) and ZakDemodulator(grid, 4)."
            )
        return self._parts.radio

    # These two are no plain properties, since a user's subclass may assign to their names.
    @functools.cached_property
    def sampling_frequency(self) -> float:
        """The sampling frequency of the oversampled waveform, in hertz."""
        return self._radio.shaping.rate

    @functools.cached_property
    def sample_times(self) -> np.ndarray:
        """The time of each sample of the waveform, in seconds from the frame's centre."""
        return self._radio.times

    def nominal_power(self) -> tf.Tensor:
        """The mean power of a sample at one transmit antenna, over the time that a frame occupies.

        It follows from :meth:`frame_energy`. Back-off and the SNR both refer to it.
        """
        return self._radio.nominal_power()

    @without_autograph
    def to_waveform(
        self, bits: Any, csit: Any = None, no: Any = None, training: bool | None = None
    ) -> tf.Tensor:
        """The transmitter, from information bits to the waveform behind ``tx_impairments``.

        The samples have the energy of the frame, so that white noise of the variance ``no`` in each
        sample is ``no`` on each carrier.

        Args:
            bits: The information bits, 0 or 1, shaped as in :class:`Transmission`.
            csit: For a link that precodes, the channel as for :meth:`send`, from which the link's
                own ``csit`` is derived. Zak-OTFS also takes a delay-Doppler filter, as it is,
                unless it synchronizes.
            no: For such a link, the noise variance that it precodes for.
            training: The mode of the stages, by default that of the calling model.

        Returns:
            Complex ``[batch, num_samples]``, or with the transmit antennas between the two.

        Example:
            >>> link = zs.ConventionalLink()
            >>> bits = np.random.default_rng(0).integers(2, size=(2, link.num_information_bits))
            >>> np.array_equal(link.from_waveform(0.5j * link.to_waveform(bits), no=1e-3), bits)
            True
        """
        parts, radio, bits = self._parts, self._radio, self._checked_bits(bits, None)
        frames = split_batch(bits, parts.antennas.stream_axis)
        batch_size, propagation = frames.shape[0] or tf.shape(frames)[0], None
        if {csit is not None, no is not None} != {parts.transmitter.uses_csit}:
            raise ValueError(
                "This link precodes: give to_waveform both csit, the channel, and no."
                if parts.transmitter.uses_csit
                else "csit and no have no effect, since this link does not precode: leave them out."
            )
        if csit is not None:
            no = self._checked_noise(no, batch_size)
            if isinstance(csit, DDPaths) or not (tf.is_tensor(csit) or np.ndim(csit)):
                csit = parts.channel.admit(csit, batch_size)
                propagation = self._for_transmitter(csit)
            else:
                propagation = parts.waveform.known_as(csit)
        with call_scope(self, training):
            coded_bits = parts.code.encode(bits, BinarySource(self.precision))
            with parts.mapping.sending(coded_bits) as symbols:
                return radio.send(parts.transmitter(symbols, propagation, no)[0], csit)[0]

    @without_autograph
    def from_waveform(self, samples: Any, no: Any, training: bool | None = None) -> tf.Tensor:
        """The receiver, from the waveform before ``rx_impairments`` to the information bits.

        Args:
            samples: Complex ``[batch, num_samples]`` at :attr:`sample_times`, or with the receive
                antennas or the users between the two. The channel should have unit mean gain. A
                link that synchronizes takes any number of samples that hold the frame.
            no: The variance of the noise in each sample; a number or one value a frame.
            training: The mode of the stages, by default that of the calling model.
        """
        parts, radio = self._parts, self._radio
        if isinstance(parts.estimator, PerfectCSI):
            raise ValueError(
                "perfect_csi=True needs the true channel, which samples do not tell: make the link "
                "without it."
            )
        samples = as_tensor("samples", samples, self.cdtype)
        shape = [*parts.antennas.axes[:1], len(radio.times)]
        if radio.acquisition is not None and samples.shape.rank:
            shape[-1] = max(samples.shape[-1] or 0, len(radio.acquisition.layer.preamble))
        if not samples.shape.is_compatible_with([None, *shape]):
            raise ValueError(
                f"samples has shape {samples.shape} but must be [batch, {str(shape)[1:]}: give "
                "each frame at the link's sample_times, and cut off what a channel has appended."
            )
        samples = tf.ensure_shape(samples, [None, *shape])
        no = self._checked_noise(no, samples.shape[0])
        with call_scope(self, training):
            y, no = self._demodulated(radio.receive(samples, no)[0], no)
            if self._has_receiver_stage:
                llr = self._by_receiver_stage(y, no)
            else:
                equalized = parts.receiver(y, no, parts.estimator.for_batch(None))
                llr = self.run_stage(self.demapper, *parts.mapping.checked(*equalized))
            return self.decode(split_batch(llr, parts.antennas.stream_axis))
