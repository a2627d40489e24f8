"""The information bits of a linear code, for Sionna's decoders that return whole codewords."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPCBPDecoder
from sionna.phy.fec.linear import OSDecoder

from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.links.codes.blocks import Segmentation


def codeword_reader(code: Segmentation, encoder: Any, decoder: Any) -> np.ndarray | None:
    """``[n, k]``: a codeword times this, modulo 2, is its information. ``None`` if not needed."""
    if not (isinstance(decoder, SionnaLayer) and type(decoder.block) in (OSDecoder, LDPCBPDecoder)):
        return None
    k, n = code.k, code.n
    generator = np.reshape(encoder(tf.eye(k)[:, None]), (k, n))
    # Gauss-Jordan elimination over GF(2); the appended identity records the row operations.
    rows, pivots = np.hstack([generator, np.eye(k)]).astype(bool), []
    for index, row in enumerate(rows):
        if not row[:n].any():
            raise ValueError(
                "encoder's generator matrix has dependent rows: give one of full rank."
            )
        pivots.append(row.argmax())
        rows[rows[:, pivots[-1]] & (np.arange(k) != index)] ^= row
    reader = np.zeros((n, k), np.uint8)
    reader[pivots] = rows[:, n:]
    return reader
