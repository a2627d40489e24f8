"""What a link can find out about the layers that it is given as stages."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.layers.adapter import SionnaLayer


def accepts(stage: Any, keyword: str) -> bool:
    """Whether ``stage`` has a use for this keyword in a call."""
    if isinstance(stage, SionnaLayer) and keyword == "points":
        return hasattr(stage.block, "constellation")
    return keyword in inspect.signature(stage.call).parameters


def points_sent_by(
    mapper: Callable[[tf.Tensor], tf.Tensor], num_symbols: int, num_bits: int, dtype: tf.DType
) -> tf.Tensor:
    """A mapper's constellation, from whole frames that run through the labels in Sionna's order."""
    num_points = 2**num_bits
    labels = np.arange(-(-num_points // num_symbols) * num_symbols) % num_points
    bits = labels[:, None] >> np.arange(num_bits)[::-1] & 1
    symbols = mapper(tf.constant(bits.reshape(-1, num_symbols * num_bits), dtype))
    return tf.reshape(symbols, [-1])[:num_points]
