"""A link's accounts: what its energy, time and bandwidth buy."""

from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments.casting import as_tensor, require


def noise_for(name: str, ratio_db: Any, energy: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    """The noise variance that lies ``ratio_db`` below ``energy``."""
    ratio_db = as_tensor(name, ratio_db, dtype)
    ratio_db = require(ratio_db > -300, ratio_db, f"{name}={{}} is not valid: give decibels.")
    return energy * 10 ** (-ratio_db / 10)


def delivered(bler: Any, num_bits: int) -> Any:
    """The bits that a frame brings through on average."""
    if not np.all((np.asarray(bler) >= 0) & (np.asarray(bler) <= 1)):
        raise ValueError(f"bler={bler!r} is not a rate: give values from 0 to 1.")
    return (1 - np.asarray(bler)) * num_bits
