"""The loop of a turbo receiver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from zak_sionna.numerics.batching import merge_batch, split_batch
from zak_sionna.numerics.loops import until_done
from zak_sionna.numerics.soft_symbols import UNKNOWN, point_logits, posterior

TURBO_ITERATIONS = 4
_MOST_FRAMES, _MOST_SYMBOLS = 32, 2**17


class Beliefs(NamedTuple):
    """The state that one turbo iteration hands to the next.

    Attributes:
        x_hat: The equalizer's symbols, ``[frames, n]``, for the frames of all streams.
        no_eff: The variance of their error.
        extrinsic: The decoder's extrinsic LLR of each bit.
        learned: What a sparse estimator has learned of the channel, if there is one.
        done: Whether each frame meets its parity checks.
    """

    x_hat: tf.Tensor
    no_eff: tf.Tensor
    extrinsic: tf.Tensor
    learned: tf.Tensor
    done: tf.Tensor

    @classmethod
    def before(cls, prior: tf.Tensor, num_symbols: int, num_atoms: int) -> "Beliefs":
        """Before the first iteration, from the LLRs ``[rows, bits]`` of earlier transmissions."""
        zeros = tf.zeros_like(prior[:, :num_symbols])
        learned = tf.tile(zeros[:, :1], [1, max(num_atoms, 1)])  # no axis may be empty
        return cls(tf.complex(zeros, zeros), zeros + UNKNOWN, prior, learned, zeros[:, 0] > 0)

    def soft_symbols(self, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Their means and variances, from all that the equalizer and the decoder have found."""
        logits = point_logits(self.extrinsic, points.shape[0])
        return posterior(self.x_hat, self.no_eff, points, logits)


class Equalized(NamedTuple):
    """Unbiased symbols, the variance of their error, and the channel estimate behind them."""

    x_hat: tf.Tensor
    no_eff: tf.Tensor
    h_hat: tf.Tensor | None = None
    learned: tf.Tensor | None = None


Equalize = Callable[[Beliefs, tf.Tensor | None], Equalized]
"""One iteration's channel estimation and equalization, of these frames of the batch or of all."""
Feedback = Callable[[Equalized, tf.Tensor, tf.Tensor | None], tuple[tf.Tensor, tf.Tensor]]
"""From its symbols, which rows go on, and their places in the batch, to extrinsic and done."""


def at_frames(frames: tf.Tensor | None, *values: Any) -> list[Any]:
    """The frames under way of each tensor that has the whole batch. A number serves all."""
    return [tf.gather(x, frames) if frames is not None and tf.is_tensor(x) else x for x in values]


def num_slots(num_symbols: int) -> int:
    """The frames side by side: enough for vector operations, and few to idle beside a lost one."""
    fits = max(_MOST_SYMBOLS // num_symbols, 1)
    return min(2 ** (fits.bit_length() - 1), _MOST_FRAMES)


def turbo_loop(
    equalize: Equalize,
    feedback: Feedback | None,
    start: Beliefs,
    num_iter: int,
    num_streams: int,
    h_like: tf.Tensor | None = None,
    slots: tuple[int, tf.Tensor] | None = None,
    is_unrolled: bool = False,
) -> Equalized:
    """Equalizes up to ``num_iter`` times, and decodes in between. The caller decodes the last time.

    A frame that is done keeps its symbols, so that this last decoding repeats its success.
    Gradients flow through every equalization, and treat the extrinsic LLRs as constants.

    Args:
        start: Of all frames, with a row for each stream.
        h_like: Shaped as their channel estimates, if ``equalize`` gives any.
        slots: How many frames are under way at a time, and each frame's energy. A frame that is
            done then makes room for the next, and the weakest go first. By default all are.
        is_unrolled: A loop compiles an iteration once, but a stage's losses cannot leave it.
    """
    count, streams = (start.done.shape[0] or tf.shape(start.done)[0]) // num_streams, [num_streams]

    def rows_of(frames: tf.Tensor) -> tf.Tensor | None:
        return merge_batch(num_streams * frames[:, None] + tf.range(*streams)) if slots else None

    def step(frames: tf.Tensor, ages: tf.Tensor, before: Beliefs) -> tuple[Any, ...]:
        ages, rows = merge_batch(tf.tile(ages[:, None], [1, *streams])), rows_of(frames)
        before = Beliefs(*map(_where(tf.equal(ages, 0)), at_frames(rows, *start), before))
        x_hat, no_eff, h_hat, learned = equalize(before, frames if slots else None)
        symbols = [*map(_where(before.done), before[:2], (x_hat, no_eff))]
        decoded, goes_on = (before.extrinsic, before.done), ages + 1 < num_iter
        if feedback and not (tf.executing_eagerly() and not tf.reduce_any(goes_on)):
            decoded = feedback(Equalized(*map(tf.stop_gradient, symbols)), goes_on, rows)
        extrinsic, done = map(tf.stop_gradient, decoded)
        learned = before.learned if learned is None else learned
        parts = zip((*symbols, extrinsic, learned, done), before, strict=True)
        after = Beliefs(*(tf.ensure_shape(new, old.shape) for new, old in parts))
        x_hat, no_eff, done = (split_batch(x, streams) for x in (*after[:2], after.done))
        return after, [x_hat, no_eff, *[h_hat] * (h_like is not None)], tf.reduce_all(done, 1)

    if is_unrolled or num_iter == 1:
        beliefs = start
        for index in range(num_iter):
            beliefs, results, _ = step(None, tf.fill([count], index), beliefs)
    else:
        width, energies = slots or (count, None)
        state = Beliefs(*at_frames(rows_of(tf.zeros([width], tf.int32)), *start))
        results = [*(split_batch(x, streams) for x in start[:2]), *[h_like] * (h_like is not None)]
        results = until_done(step, state, results, width, num_iter, energies)
    return Equalized(merge_batch(results[0]), merge_batch(results[1]), *results[2:])


def _where(rows: tf.Tensor) -> Callable[[tf.Tensor, tf.Tensor], tf.Tensor]:
    return lambda a, b: tf.where(rows[(..., *[None] * (a.shape.rank - 1))], a, b)
