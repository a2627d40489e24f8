"""Runs the sequences of a batch, frame by frame."""

import functools
import math
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config

from zak_sionna.frames.codes.blocks import MIN_BLOCK
from zak_sionna.frames.codes.transport_block import can_code
from zak_sionna.links.frame_link import FrameLink
from zak_sionna.links.replacing import stages_of_one_modulation
from zak_sionna.links.storage import apply_settings
from zak_sionna.numerics.randomness import borrowed_generators
from zak_sionna.sweeps.batch_size import default_batch_size
from zak_sionna.sweeps.counter import Program
from zak_sionna.sweeps.mcs import MCS, mcs_table
from zak_sionna.sweeps.sequences.adaptation import Adaptation
from zak_sionna.sweeps.sequences.direction import Direction, Outcome
from zak_sionna.sweeps.sequences.modem import Channels, Formats
from zak_sionna.sweeps.sequences.tdd import Predictor, uplink_of
from zak_sionna.sweeps.sequences.transport import SHORT_CRC

_WIDEST_STEP = 32


def frame_period(link: FrameLink) -> float:
    """The seconds from one frame to the next."""
    config = link.frame_config
    return (
        config.modem.period
        / config.modem.rate
        * config.time_bandwidth
        / config.modem.time_bandwidth
    )


def offer_for(link: FrameLink, table: int) -> list[MCS]:
    """Those that leave bits beside the CRC, even if wider guards take half of the frame.

    A link with a stage for one modulation, such as a neural receiver, adapts only its code rate.
    """
    least, own = 2 * (SHORT_CRC + MIN_BLOCK // 2), link.num_bits_per_symbol
    offer = [mcs for mcs in mcs_table(table) if mcs.bits * link.num_data_symbols >= least]
    if (transport := link.frame_config.transport) is not None:
        offer = [x for x in offer if can_code(transport, x.num_bits_per_symbol, x.coderate)]
    return [x for x in offer if x.num_bits_per_symbol == own or not stages_of_one_modulation(link)]


class Runner:
    """It keeps its compiled steps, and the link as that was when it first needed each MCS.

    Attributes:
        time_bandwidth: All that one frame of the sequence takes, with the uplink that it needs.
    """

    def __init__(self, sequence: Any, batch_size: int, is_short: bool) -> None:
        self.sequence, self._size, self._is_short = sequence, batch_size, is_short
        link = self._link = sequence.link
        width = min(batch_size, _WIDEST_STEP, default_batch_size([link], None))
        is_incremental = sequence.max_transmissions > 1 and sequence.combining == "incremental"
        self._formats = Formats(link, is_incremental, width, is_short)
        self._period, self._predictor = frame_period(link), None
        share = getattr(getattr(link, "csit", None), "overhead", 0.0)
        pilot_frames = link.channel_source.antennas.num_streams * share / (1 - share)
        self.time_bandwidth = link.time_bandwidth * (1 + pilot_frames)
        self._period *= 1 + pilot_frames
        with borrowed_generators():
            drawn = link.draw_channel(1)
            if sequence.csit == "tdd":
                uplink = uplink_of(link)
                self._uplink = Formats(uplink.link, is_incremental, width, is_short)
                self.time_bandwidth += uplink.link.time_bandwidth
                self._period += frame_period(uplink.link)
                times = -self._period * (np.arange(sequence.num_uplink_frames)[::-1] + 0.5)
                self._predictor = Predictor(uplink, times, width, is_short)
        self._form = drawn.map(lambda _: 0)
        self._draw = Program(functools.partial(_draw, link), link)

    def __call__(
        self, snr_db: float, settings: Iterable[tuple[str, float]] = (), mcs: MCS | None = None
    ) -> Iterator[tuple[Outcome, Outcome | None]]:
        """Each frame after the start-up, and the uplink frame before it."""
        sequence, link, predictor = self.sequence, self._link, self._predictor
        apply_settings(link, settings)
        seed, antennas = config.np_rng.integers(2**62), link.channel_source.antennas
        self._formats.start(settings)
        forward = self._direction(self._formats, snr_db, sequence.link_adaptation, mcs)
        if predictor is not None:
            predictor.start(sequence.reciprocity_error)
            self._uplink.start([("max_doppler", link.max_doppler)])
            backward = self._direction(self._uplink, snr_db, True)
            errors = config.np_rng.standard_normal((self._size, *antennas.axes[1:], 2)) @ [1, 1j]
            mismatch = 1 + errors * sequence.reciprocity_error / math.sqrt(2)
        for index in range(sequence.num_startup_frames + sequence.num_frames):
            time, uplink = (index + 1) * self._period, None
            channels = self._channels(seed, time)
            known = channels if sequence.csit == "perfect" else None
            if predictor is not None:
                earlier = self._channels(seed, time - self._period / 2)
                uplink = backward(_reversed(earlier, antennas.has_axes, mismatch), None)
                known = predictor(backward.blocks)
            outcome = forward(channels, known)
            if index >= sequence.num_startup_frames:
                yield outcome, uplink

    def _direction(
        self, formats: Formats, snr_db: float, adapts: bool, mcs: MCS | None = None
    ) -> Direction:
        sequence, link, adaptation = self.sequence, formats.link, None
        if adapts:
            antennas, offer = link.channel_source.antennas, offer_for(link, sequence.mcs_table)
            count = self._size * antennas.num_streams // antennas.at_receiver.num_streams
            adaptation = Adaptation(offer, link.num_data_symbols, sequence.target_bler, count)
        harq = sequence.max_transmissions, sequence.feedback_delay
        return Direction(formats, adaptation, mcs, snr_db, *harq)

    def _channels(self, seed: int, time: float) -> Channels:
        """Each frame draws the same random numbers again, so nothing grows with the length."""
        state = config.tf_rng.state.numpy()
        config.tf_rng.reset_from_seed(int(seed))
        tensors = self._draw(self._size, tf.constant(time, tf.float64), is_short=self._is_short)
        config.tf_rng.reset(state)
        arrays = [np.broadcast_to(x, (self._size, *x.shape[1:])) for x in tensors]
        return Channels(arrays, self._form)


def _draw(link: FrameLink, batch_size: int, time: tf.Tensor) -> list[tf.Tensor]:
    drawn = link.channel_source.draw(batch_size, link.stage_settings()["max_doppler"], time)
    return list(tf.nest.flatten(drawn.tensors))


def _reversed(channels: Channels, has_axes: bool, mismatch: np.ndarray) -> Channels:
    """The uplink's, in which each antenna of the base station has a gain error."""
    gains, *rest = (np.swapaxes(x, 1, 2) if has_axes else x for x in channels.arrays)
    errors = mismatch.reshape(mismatch.shape + (1,) * (gains.ndim - mismatch.ndim))
    return Channels([gains * errors.astype(gains.dtype), *rest], channels.form)


_runners: weakref.WeakKeyDictionary[Any, dict[Any, Runner]] = weakref.WeakKeyDictionary()


def runner_of(owner: Any, sequence: Any, batch_size: int, is_short: bool) -> Runner:
    """Kept while ``owner`` lives."""
    known = _runners.setdefault(owner, {})
    if (key := (sequence.link, batch_size, is_short)) not in known:
        known[key] = Runner(sequence, batch_size, is_short)
    known[key].sequence = sequence
    return known[key]
