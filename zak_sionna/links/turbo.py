"""The loop of a turbo receiver."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import tensorflow as tf

from zak_sionna.layers.internals import clear_losses, foreign_layers, is_training
from zak_sionna.links.codes.soft_decoding import SoftDecoder
from zak_sionna.links.parts import parts_of
from zak_sionna.numerics.loops import replaced_if
from zak_sionna.numerics.soft_symbols import UNKNOWN, point_logits, posterior
from zak_sionna.numerics.tensors import scaled

_MOST_RETAINED = 0.99


class Beliefs(NamedTuple):
    """The state that one turbo iteration hands to the next.

    Attributes:
        x_hat: The equalizer's symbols, ``[frames, n]``, for the frames of all streams.
        no_eff: The variance of their error.
        extrinsic: The decoder's extrinsic LLR of each bit.
        done: Whether each frame meets its parity checks.
    """

    x_hat: tf.Tensor
    no_eff: tf.Tensor
    extrinsic: tf.Tensor
    done: tf.Tensor

    @classmethod
    def none(cls, like: tf.Tensor, num_bits_per_symbol: int) -> "Beliefs":
        """Before the first iteration; of the symbols ``like``, only the shape is used."""
        zeros = tf.zeros_like(like, like.dtype.real_dtype)
        llr = tf.tile(zeros, [1, num_bits_per_symbol])
        return cls(tf.zeros_like(like), zeros + UNKNOWN, llr, zeros[:, 0] > 0)

    def soft_symbols(self, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Their means and variances, from all that the equalizer and the decoder have found."""
        logits = point_logits(self.extrinsic, points.shape[0])
        return posterior(self.x_hat, self.no_eff, points, logits)

    def extrinsic_symbols(self, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The extrinsic means and variances that the decoder and the demapper feed back.

        This is the posterior divided by the equalizer's Gaussian, as in expectation propagation.
        Where that says less than the decoder alone, the decoder's is taken.
        """
        mean, variance = self.soft_symbols(points)
        retained = tf.minimum(variance / self.no_eff, _MOST_RETAINED)
        mean = scaled(mean - scaled(self.x_hat, retained), 1 / (1 - retained))
        variance /= 1 - retained
        decoded = self._replace(no_eff=tf.zeros_like(variance) + UNKNOWN).soft_symbols(points)
        is_surer = variance < decoded[1]
        return tf.where(is_surer, mean, decoded[0]), tf.where(is_surer, variance, decoded[1])


Equalize = Callable[[Beliefs], tuple[tf.Tensor, tf.Tensor]]


class TurboLoop:
    """Equalizes ``num_iter`` times, and decodes in between. The link decodes the last time itself.

    A frame that is done keeps its symbols, so that this last decoding repeats its success.
    Gradients flow through every equalization, and treat the extrinsic LLRs as constants.

    Args:
        stages: Those that run in each iteration, beside the demapper.
    """

    def __init__(self, link: Any, num_iter: int, stages: Sequence[Any]) -> None:
        code, self._num_iter = parts_of(link).code, num_iter
        code.stops_turbo_iterations = link.coderate is not None and num_iter > 1
        self._decoder = (
            SoftDecoder(code.blocks, link.decoder) if code.stops_turbo_iterations else None
        )
        self._stages, self._dtype = [*stages, link.demapper], link.cdtype
        self._demap = functools.partial(link.run_stage, link.demapper)
        self._sizes = link.num_data_symbols, link.num_bits_per_symbol
        self._streams = parts_of(link).antennas.at_receiver.num_streams

    def __call__(self, y: tf.Tensor, equalize: Equalize) -> tuple[tf.Tensor, tf.Tensor]:
        """The last ``x_hat`` and ``no_eff``. Of the frames ``y``, only their number is used."""
        size, num_bits = self._sizes
        frames = (y.shape[0] or tf.shape(y)[0]) * self._streams
        beliefs = Beliefs.none(tf.zeros([frames, size], self._dtype), num_bits)
        iterate = functools.partial(self._iterate, equalize)
        # A loop compiles an iteration once, but the losses of a user's layer cannot leave it.
        if self._num_iter == 1 or (is_training() and any(map(foreign_layers, self._stages))):
            for index in range(self._num_iter):
                beliefs = iterate(index, beliefs)[1]
            return beliefs[:2]
        beliefs = tf.while_loop(
            lambda _, beliefs: ~tf.reduce_all(beliefs.done),
            iterate,
            (tf.constant(0), beliefs),
            maximum_iterations=self._num_iter,
        )[1]
        for stage in self._stages:
            clear_losses(stage)
        return beliefs[:2]

    def _iterate(self, equalize: Equalize, index: Any, before: Beliefs) -> tuple[Any, Beliefs]:
        kept = before.done[:, None]
        x_hat, no_eff = map(tf.where, (kept, kept), before[:2], equalize(before))
        fixed = tf.nest.map_structure(tf.stop_gradient, before._replace(x_hat=x_hat, no_eff=no_eff))
        decoded: Any = fixed[2:]
        if self._decoder is not None:
            is_needed = tf.less(index + 1, self._num_iter)
            decoded = replaced_if(is_needed, decoded, self._decode, *fixed[:2])
        parts = zip((x_hat, no_eff, *map(tf.stop_gradient, decoded)), before, strict=True)
        return index + 1, Beliefs(*(tf.ensure_shape(new, old.shape) for new, old in parts))

    def _decode(self, x_hat: tf.Tensor, no_eff: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        llr = tf.cast(self._demap(x_hat, no_eff), self._dtype.real_dtype)
        return cast(SoftDecoder, self._decoder)(llr)
