"""Decoders of soft buffers. Each gives the bits, whether they meet the CRC, and the posterior."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.crc import CRCDecoder

from zak_sionna.links.base import Link
from zak_sionna.links.codes.early_stopping import BeliefPropagation
from zak_sionna.links.parts import parts_of
from zak_sionna.sweeps.counter import inference
from zak_sionna.sweeps.sequences.steps import Step

_WIDTH = 32


class Decoder:
    """The link's own, for any code."""

    def __init__(self, link: Link, check: CRCDecoder, is_short: bool) -> None:
        self._link, self._check, self._is_short = link, check, is_short
        self._num_blocks = parts_of(link).code.blocks.num_blocks
        self._step = Step(self._decode, link, max(_WIDTH // self._num_blocks, 1), is_short)

    def prepared_for(self, soft: np.ndarray) -> Any:
        """A function that decodes ``soft``. It is traced already, so any thread may call it."""
        self._step.trace(soft)
        return lambda: self._step(soft)

    def _decode(self, soft: tf.Tensor) -> Any:
        bits = parts_of(self._link).code.decode(soft)
        return bits > 0, self._check(bits)[1][:, 0], soft


class LDPCDecoder(Decoder):
    """For buffers of which only the bits at ``places`` have been sent.

    With link adaptation, most MCSs have only a few blocks in a frame. A plain graph of just their
    number is then as fast as XLA's fixed width, and takes a tenth of the time to set up.
    """

    def __init__(self, link: Link, check: CRCDecoder, is_short: bool, places: np.ndarray) -> None:
        super().__init__(link, check, is_short)
        self._ldpc, self._size = BeliefPropagation(link.decoder, places), len(places)
        self._plain: Any = None

    def prepared_for(self, soft: np.ndarray) -> Any:
        if not self._is_short and len(soft) * self._num_blocks > _WIDTH // 2:
            return super().prepared_for(soft)
        if self._plain is None:
            with inference(self._link):
                graph = tf.function(self._decode, autograph=False)
                shape = tf.TensorSpec([None, soft.shape[1]], soft.dtype)
                self._plain = graph.get_concrete_function(shape)
        return lambda: [np.asarray(x) for x in self._plain(tf.constant(soft))]

    def _decode(self, soft: tf.Tensor) -> Any:
        blocks = tf.reshape(soft, [-1, soft.shape[1] // self._num_blocks])
        width = _WIDTH if soft.shape[0] else tf.minimum(tf.shape(blocks)[0], _WIDTH)
        posterior, _, bits = self._ldpc.posterior(blocks[:, : self._size], width)
        posterior = tf.concat([posterior, blocks[:, self._size :]], 1)
        bits = tf.reshape(bits, [-1, self._link.num_information_bits])
        return bits > 0, self._check(bits)[1][:, 0], tf.reshape(posterior, tf.shape(soft))
