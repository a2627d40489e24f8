"""The loop of an iterative receiver."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import tensorflow as tf

from zak_sionna.links.base import Link
from zak_sionna.links.codes.soft_decoding import SoftDecoder
from zak_sionna.links.modes import is_training
from zak_sionna.links.parts import parts_of
from zak_sionna.links.trial import foreign_layers
from zak_sionna.numerics.loops import replaced_if
from zak_sionna.numerics.soft_symbols import UNKNOWN, point_logits, posterior
from zak_sionna.numerics.tensors import scaled

_MOST_RETAINED = 0.99


class Beliefs(NamedTuple):
    """What a pass hands to the next.

    Attributes:
        x_hat: The equalizer's symbols, ``[frames, n]``, for the frames of all streams.
        no_eff: The variance of their error.
        extrinsic: What the decoder adds to the LLR of each bit.
        done: Whether each frame meets its parity checks.
    """

    x_hat: tf.Tensor
    no_eff: tf.Tensor
    extrinsic: tf.Tensor
    done: tf.Tensor

    @classmethod
    def none(cls, like: tf.Tensor, num_bits_per_symbol: int) -> "Beliefs":
        """Before the first pass; of the symbols ``like``, only the shape is used."""
        zeros = tf.zeros_like(like, like.dtype.real_dtype)
        llr = tf.tile(zeros, [1, num_bits_per_symbol])
        return cls(tf.zeros_like(like), zeros + UNKNOWN, llr, zeros[:, 0] > 0)

    def soft_symbols(self, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Their means and variances, from all that the equalizer and the decoder have found."""
        logits = point_logits(self.extrinsic, points.shape[0])
        return posterior(self.x_hat, self.no_eff, points, logits)

    def extrinsic_symbols(self, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """What the decoder and the constellation add to the equalizer's own output.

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
Decode = Callable[[tf.Tensor, tf.Tensor], tuple[tf.Tensor, tf.Tensor]]


class Passes:
    """How often a link's receiver goes round, and its decoder's part in that."""

    def __init__(self, link: Link, count: int) -> None:
        self._count = count
        decodes = link.coderate is not None and count > 1
        code = parts_of(link).code
        self._decoder = SoftDecoder(code.blocks, link.decoder) if decodes else None
        code.stops_turbo_iterations = decodes

    def run(
        self, link: Link, symbols: tf.Tensor, equalize: Equalize, stages: Sequence[Any]
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The last ``x_hat`` and ``no_eff``. ``stages`` are those that ``equalize`` calls."""

        def decode(x_hat: tf.Tensor, no_eff: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            llr = tf.cast(link.run_stage(link.demapper, x_hat, no_eff), link.rdtype)
            return cast(SoftDecoder, self._decoder)(llr)

        start = Beliefs.none(symbols, link.num_bits_per_symbol)
        feedback = None if self._decoder is None else decode
        return _run(self._count, equalize, feedback, start, [*stages, link.demapper])[:2]


def _run(
    count: int, equalize: Equalize, decode: Decode | None, start: Beliefs, stages: Sequence[Any]
) -> Beliefs:
    """Equalize ``count`` times, and decode in between. The link decodes the last pass itself.

    A frame that is done keeps its symbols, so that this last decoding repeats its success.
    Gradients pass through all the equalizing, and take what the decoder adds for a constant.
    """

    def one_pass(index: Any, before: Beliefs) -> tuple[Any, Beliefs]:
        kept = before.done[:, None]
        x_hat, no_eff = map(tf.where, (kept, kept), before[:2], equalize(before))
        now = before._replace(x_hat=x_hat, no_eff=no_eff)
        fixed = tf.nest.map_structure(tf.stop_gradient, now)
        decoded: Any = fixed[2:]
        if decode is not None:
            decoded = replaced_if(tf.less(index + 1, count), decoded, decode, *fixed[:2])
        decoded = map(tf.stop_gradient, decoded)
        parts = zip((x_hat, no_eff, *decoded), before, strict=True)
        return index + 1, Beliefs(*(tf.ensure_shape(new, old.shape) for new, old in parts))

    # A loop compiles a pass only once, but the losses that a user's layer adds cannot leave it.
    if count == 1 or (is_training() and any(map(foreign_layers, stages))):
        for index in range(count):
            start = one_pass(index, start)[1]
        return start
    last = tf.while_loop(
        lambda _, beliefs: ~tf.reduce_all(beliefs.done),
        one_pass,
        (tf.constant(0), start),
        maximum_iterations=count,
    )[1]
    for stage in stages:
        stage._clear_losses()
    return last
