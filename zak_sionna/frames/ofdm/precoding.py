"""Precoding over CP-OFDM: Sionna's RZF on each resource element, or a stage on all at once.

Both take the users' resource grids ``[batch, users, symbols, subcarriers]``, and return those of
the antennas. The pilots are precoded with the data, so a user estimates only the gain that reaches
it.
"""

from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf
from sionna.phy.mimo import rzf_precoder

from zak_sionna.arguments.casting import precision_of
from zak_sionna.channel.propagation import Propagation
from zak_sionna.dd.filters import resize
from zak_sionna.dd.frame_model import in_frame
from zak_sionna.dd.precoding import user_amplitudes
from zak_sionna.frames.modem import PrecodedChannel, TransmitterCSI, mean_gain
from zak_sionna.frames.ofdm.model import GridModel
from zak_sionna.frames.stages import StageRunner
from zak_sionna.numerics.batching import merge_batch
from zak_sionna.numerics.tensors import epsilon, pad_axis, power, scaled

if TYPE_CHECKING:
    from zak_sionna.frames.ofdm.modem import OFDMModem


def _known(model: GridModel, csit: TransmitterCSI) -> tf.Tensor:
    """A filter wraps around in time and OFDM's frame is longer, so only its error is taken."""
    true, source = csit.propagation, csit.propagation.source
    if csit.estimate is None:
        return model.of_paths(true)
    error = source.antennas.pairs("h", resize(csit.estimate, source.half_widths) - true.dd_filter)
    return tf.concat([model.of_paths(true), model.of_filter(error)], -2)


def across_subcarriers(
    modem: "OFDMModem", run: StageRunner, x: tf.Tensor, csit: TransmitterCSI
) -> tuple[tf.Tensor, PrecodedChannel]:
    """A Doppler shift carries the band's edge in from outside, so it may use the guard band."""
    source, guard_band, antennas = csit.propagation.source, modem.lowpass.guard_band, modem.antennas
    room = int(x.shape[-1] * guard_band / (2 - 2 * guard_band))
    model = GridModel(modem, source, False, room)
    no = csit.no + csit.distortion * source.profile.mean_gain * antennas.num_rx
    inputs = pad_axis(x, model.margin, model.margin, -1), _known(model, csit)
    with in_frame(model):
        sent = run("precoder", antennas.shown(inputs[0]), antennas.shown(inputs[1], count=2), no)
    sent = antennas.sent("The precoder's output", tf.cast(sent, x.dtype))

    def precoded_channel(true: Propagation) -> tf.Tensor:
        clean = model.demodulate(model.channel(model.of_paths(true)).apply(sent))
        data = (model.placement.take(merge_batch(v)) for v in (clean, modem.despread(x)))
        return mean_gain(*data)

    return sent, precoded_channel


def by_subcarrier(
    modem: "OFDMModem", run: StageRunner, x: tf.Tensor, csit: TransmitterCSI
) -> tuple[tf.Tensor, PrecodedChannel]:
    model, no = GridModel(modem, csit.propagation.source, False), csit.no
    known = model.response(_known(model, csit))
    amplitudes = user_amplitudes(tf.reduce_sum(tf.reduce_mean(power(known), [3, 4]), 2), no)
    x = scaled(tf.transpose(x, [0, 2, 3, 1]), amplitudes[:, None, None])
    known = tf.transpose(known, [0, 3, 4, 1, 2])
    # Without noise, two users on one channel would leave nothing to invert.
    least = 16 * epsilon(x.dtype) * tf.reduce_sum(power(known), [-2, -1])
    alpha = tf.maximum(no[:, None, None], least + np.finfo(np.float32).tiny ** 0.5)
    x, matrix = rzf_precoder(x, known, alpha, True, precision_of(x.dtype))

    def precoded_channel(true: Propagation) -> tf.Tensor:
        h = tf.transpose(model.response(model.of_paths(true)), [0, 3, 4, 1, 2])
        gains = tf.reduce_sum(h * tf.linalg.matrix_transpose(matrix), -1)
        return merge_batch(tf.transpose(scaled(gains, amplitudes[:, None, None]), [0, 3, 1, 2]))

    return tf.transpose(x, [0, 3, 1, 2]), precoded_channel
