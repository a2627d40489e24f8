"""The pilots of several streams: one layout's pilot, moved along delay to tell them apart."""

import numpy as np
import tensorflow as tf

from zak_sionna.dd.pilot_patterns import GuardedPilot
from zak_sionna.dd.pilots import Pilots
from zak_sionna.numerics.tensors import as_complex


def stream_pilots(pilots: Pilots, count: int) -> np.ndarray:
    """``[count, M, N]``, each of unit energy. All streams keep the layout's data carriers."""
    m, n = pilots.grid.shape
    rows = np.arange(m) - _delays(pilots, count)[:, None]
    return pilots.pilot[rows % m] * np.exp(2j * np.pi * (rows // m)[..., None] * np.arange(n) / n)


def pilot_frames(pilots: Pilots, count: int, energy: tf.Tensor) -> tf.Tensor:
    """Frames ``[..., count, M, N]`` that hold the pilots alone, for energies ``[...]``."""
    amplitude = as_complex(tf.sqrt(energy))[..., None, None, None]
    return amplitude * tf.constant(stream_pilots(pilots, count), amplitude.dtype)


def share_under_data(pilots: Pilots, count: int = 1) -> float:
    """The share of the pilots' energy that lies on data carriers."""
    return float(np.sum(np.abs(stream_pilots(pilots, count)[:, pilots.data_mask]) ** 2)) / count


def _delays(pilots: Pilots, count: int) -> np.ndarray:
    """The streams share out the rows of a guard, and else those of the whole period."""
    rows = pilots.guard[0] if isinstance(pilots, GuardedPilot) else pilots.grid.num_delay_bins
    if rows < count:
        raise ValueError(
            f"num_tx_ant={count} pilots do not fit the {rows} delay rows that {pilots} has for "
            "them: give each stream as many rows as one alone would need."
        )
    share = rows // count
    first = (share - 1) // 2 - (rows - 1) // 2 if isinstance(pilots, GuardedPilot) else 0
    return first + share * np.arange(count)
