"""The loop of a turbo receiver."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from zak_sionna.layers.internals import clear_losses, foreign_layers, is_training
from zak_sionna.links.codes.early_stopping import is_5g_decoder
from zak_sionna.links.parts import parts_of
from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.loops import until_done
from zak_sionna.numerics.soft_symbols import UNKNOWN, point_logits, posterior
from zak_sionna.numerics.tensors import power, scaled

_MOST_RETAINED = 0.99
# Equalized side by side: enough for vector operations, and few to idle beside a lost frame.
_MOST_FRAMES, _MOST_SYMBOLS = 32, 2**17
_SURE_ZERO = -100.0


def equalizer_steps(coderate: float | None) -> int:
    """In each turbo iteration. Without a decoder, only soft demapping can refine the symbols."""
    return 3 if coderate is None else 1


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


Pick = Callable[[Any], Any]
"""Takes the frames under way from a tensor that has one for each of the batch."""
Equalize = Callable[[Beliefs, Pick], tuple[tf.Tensor, tf.Tensor]]


class TurboLoop:
    """Equalizes up to ``num_iter`` times, and decodes in between. The link decodes the last time.

    A frame that is done keeps its symbols, so that this last decoding repeats its success, and it
    makes room for the next. Gradients flow through every equalization, and treat the extrinsic LLRs
    as constants.

    Args:
        stages: Those of the receiver, beside the demapper.
    """

    def __init__(self, link: Any, num_iter: int, stages: Sequence[Any]) -> None:
        self._parts, self.num_iter = parts_of(link), num_iter
        self._parts.loop, self._given = self, list[Beliefs]()
        self._decodes = link.coderate is not None and num_iter > 1
        if self._decodes and not is_5g_decoder(link.decoder):
            raise TypeError(
                f"decoder={link.decoder!r} gives no soft bits and parity checks to iterate with: "
                "use SionnaLayer(LDPC5GDecoder, ...), or num_iter=1."
            )
        self._parts.code.stops_turbo_iterations = self._decodes
        self._stages, self._dtype = [*stages, link.demapper], link.cdtype
        self._demap = functools.partial(link.run_stage, link.demapper)
        self._sizes = link.num_data_symbols, link.num_bits_per_symbol
        self._streams = self._parts.antennas.at_receiver.num_streams

    @contextlib.contextmanager
    def once_from(self, beliefs: Beliefs) -> Iterator[None]:
        """Within, the receiver equalizes once, for a caller that does the decoding."""
        self._given.append(beliefs)
        try:
            yield
        finally:
            self._given.pop()

    def __call__(self, y: tf.Tensor, equalize: Equalize) -> tuple[tf.Tensor, tf.Tensor]:
        """The last ``x_hat`` and ``no_eff``. The frames ``y`` are taken weakest first."""
        if self._given:
            return equalize(self._given[-1], lambda x: x)
        (size, num_bits), streams = self._sizes, [self._streams]
        count, is_foreign = y.shape[0] or tf.shape(y)[0], any(map(foreign_layers, self._stages))
        # A user's stage may hold something of its own for each frame of the batch.
        is_whole = is_foreign or is_training() or tf.executing_eagerly() or not self._decodes
        width = count if is_whole else min(y.shape[0] or _MOST_FRAMES, self._width())
        nothing = Beliefs.none(tf.zeros([width * self._streams, size], self._dtype), num_bits)

        def step(frames: Any, ages: tf.Tensor, before: Beliefs) -> tuple[Any, ...]:
            def pick(x: Any) -> Any:
                return x if is_whole or not tf.is_tensor(x) else tf.gather(x, frames)

            ages = merge_batch(tf.tile(ages[:, None], [1, *streams]))
            before = tf.nest.map_structure(_where(tf.equal(ages, 0)), nothing, before)
            after = self._iterate(before, *equalize(before, pick), ages + 1 < self.num_iter)
            x_hat, no_eff, _, done = (split_batch(x, streams) for x in after)
            return after, (x_hat, no_eff), tf.reduce_all(done, 1)

        # A loop compiles an iteration once, but the losses of a user's layer cannot leave it.
        if self.num_iter == 1 or (is_training() and is_foreign):
            beliefs = nothing
            for index in range(self.num_iter):
                beliefs = step(None, tf.fill([count], index), beliefs)[0]
            return beliefs[:2]
        x_hat = tf.zeros([count, *streams, size], self._dtype)
        ease = None if is_whole else tf.reduce_sum(power(y), list(range(1, y.shape.rank)))
        results = x_hat, tf.math.real(x_hat)
        results = until_done(step, nothing, results, width, self.num_iter, ease)
        for stage in self._stages:
            clear_losses(stage)
        return merge_batch(results[0]), merge_batch(results[1])

    def _width(self) -> int:
        fits = max(_MOST_SYMBOLS // (self._streams * self._sizes[0]), 1)
        return min(2 ** (fits.bit_length() - 1), _MOST_FRAMES)

    def _iterate(
        self, before: Beliefs, x_hat: tf.Tensor, no_eff: tf.Tensor, goes_on: tf.Tensor
    ) -> Beliefs:
        x_hat, no_eff = map(_where(before.done), before[:2], (x_hat, no_eff))
        decoded: Any = before[2:]
        if self._decodes:
            llr = self._demap(tf.stop_gradient(x_hat), tf.stop_gradient(no_eff))
            # After the last iteration the decoder gets a codeword, which takes it one step.
            llr = tf.where(goes_on[:, None], tf.cast(llr, no_eff.dtype), _SURE_ZERO)
            decoded = self._parts.code.feedback(tf.stop_gradient(llr))
        parts = zip((x_hat, no_eff, *map(tf.stop_gradient, decoded)), before, strict=True)
        return Beliefs(*(tf.ensure_shape(new, old.shape) for new, old in parts))


def _where(rows: tf.Tensor) -> Callable[[tf.Tensor, tf.Tensor], tf.Tensor]:
    return lambda a, b: tf.where(rows[(..., *[None] * (a.shape.rank - 1))], a, b)
