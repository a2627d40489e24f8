"""Independent frames from a Sionna model, in any mode and whatever batch size it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import CIRDataset

from zak_sionna.channel.bridge.stated import is_sionnas_own, topology
from zak_sionna.channel.cir import checked_cir
from zak_sionna.numerics.batching import merge_batch
from zak_sionna.numerics.randomness import borrowed_generators
from zak_sionna.numerics.tensors import scaled

Draw = tuple[tf.Tensor, tf.Tensor]
"""Gains and delays, as from :func:`checked_cir`."""

# Tracing one of Sionna's models takes about as long as this many eager calls.
_MOST_EAGER_CALLS = 16
_TRIAL_RATE = 1e6


@dataclass(frozen=True)
class Caller:
    """Calls ``model``.

    Attributes:
        own_batch_size: That of a model which ignores the one asked for.
        traceable: False for a model that draws in Python, whose first draw a graph would repeat.
    """

    model: Any
    own_batch_size: int = 0
    traceable: bool = True

    @classmethod
    def of(cls, model: Any) -> "Caller":
        """Finds out by trial calls, which use Sionna's generators."""
        if is_sionnas_own(model):
            return cls(model)
        plain = cls(model)
        first, second, third = (plain._once(n, 2, _TRIAL_RATE, tf.complex128) for n in (2, 2, 3))
        try:
            in_graph = _traced(lambda: plain._once(2, 2, _TRIAL_RATE, tf.complex128))
            traceable = _same(in_graph(), in_graph()) == _same(first, second)
        except Exception:  # it ran eagerly, so the graph is what it objects to
            traceable = False
        return cls(model, len(first[0]) if len(first[0]) == len(third[0]) else 0, traceable)

    @property
    def num_drops(self) -> int:
        """The frames that a call returns, or 0 if it returns as many as are asked for."""
        drops = topology(self.model)
        return drops[0].shape[0] if drops else self.own_batch_size

    def frames(
        self, count: Any, num_steps: int, rate: float, dtype: tf.DType, scale: Any = 1.0
    ) -> Draw:
        """``count`` frames. ``scale`` multiplies the gains: a number, or as in a ``Survey``."""
        scale = tf.constant(np.asarray(scale)[..., None, None], dtype.real_dtype)
        if not self.num_drops:
            gains, delay = self._once(count, num_steps, rate, dtype)
            return scaled(gains, scale), delay
        gains, delay = self.rounds(count, num_steps, rate, dtype)
        gains, delay = merge_batch(scaled(gains, scale)), merge_batch(delay)
        # Taking the first ones would leave some drops out of every batch.
        chosen = tf.math.top_k(config.tf_rng.uniform(tf.shape(delay)[:1]), count).indices
        return tf.gather(gains, chosen), tf.gather(delay, chosen)

    def rounds(self, count: Any, num_steps: int, rate: float, dtype: tf.DType) -> Draw:
        """At least ``count`` frames, as ``[calls, drops, ...]``."""

        num_calls = (count - 1) // self.num_drops + 1
        if not tf.is_tensor(num_calls) and num_calls == 1:
            gains, delay = self._once(count, num_steps, rate, dtype)
            return gains[None], delay[None]

        def draw_all() -> Draw:
            return tf.map_fn(
                lambda _: self._once(count, num_steps, rate, dtype),
                tf.range(num_calls),
                fn_output_signature=(dtype, dtype.real_dtype),
            )

        many = tf.executing_eagerly() and num_calls > _MOST_EAGER_CALLS
        return _traced(draw_all)() if many else draw_all()

    def _once(self, count: Any, num_steps: int, rate: float, dtype: tf.DType) -> Draw:
        def call(count: Any) -> Draw:
            return checked_cir(self.model(count, num_steps, rate), dtype)

        if tf.executing_eagerly() or isinstance(self.model, CIRDataset):
            gains, delay = call(count)
        elif self.traceable:
            # UMi, UMa and RMa need AutoGraph.
            in_graph = _traced(lambda: self.model(count, num_steps, rate)[:2], autograph=True)
            gains, delay = checked_cir(in_graph(), dtype)
        else:
            with tf.init_scope(), borrowed_generators():
                shapes = [part.shape for part in call(1 if tf.is_tensor(count) else count)]
            parts = tf.py_function(lambda n: call(int(n)), [count], [dtype, dtype.real_dtype])
            known = self.num_drops or not tf.is_tensor(count)
            gains, delay = (
                tf.ensure_shape(part, shape if known else [None, *shape[1:]])
                for part, shape in zip(parts, shapes, strict=True)
            )
        # Sionna pads with paths of gain 0 at delays of a second and more.
        return gains, tf.where(tf.reduce_all(tf.equal(gains, 0), -1), tf.zeros_like(delay), delay)


def _traced(draw: Callable[[], Draw], autograph: bool = False) -> Callable[[], Draw]:
    return tf.function(draw, autograph=autograph).get_concrete_function()


def _same(one: Draw, other: Draw) -> bool:
    return all(map(np.array_equal, one, other))
