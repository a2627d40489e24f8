"""Training a link with ``model.fit``."""

import math
from typing import Any, cast

import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_tensor
from zak_sionna.frames.codes.frame_code import BlockCode
from zak_sionna.frames.codes.sionna_codes import ldpc_decoder
from zak_sionna.layers.internals import call_scope
from zak_sionna.layers.serialization import serializable
from zak_sionna.links.base import Link
from zak_sionna.links.storage import StoredModel


@serializable
class LinkTrainer(StoredModel):
    """End-to-end training of a link's weights, in place, on the binary cross-entropy of its LLRs.

    A link makes its own bits, channels and noise, so each training example is just the Eb/N0 of
    one frame. Eb/N0 counts the pilot's energy, so a trainable ``pdr_db`` shares out a fixed total
    energy.

    Args:
        link: The link whose weights are trained.
        decoder_iterations: 0 takes the loss on the coded bits, before the decoder. Otherwise it
            is taken on the information bits, after this many iterations of the LDPC decoder.
        name: The model's name.

    Inputs:
        ebno_db: Each frame's Eb/N0 in dB, ``[batch]``.

    Outputs:
        loss: Each frame's cross-entropy in bits per bit, ``[batch]``. Its mean is the model's
            loss, so ``compile`` needs only an optimizer.

    Example:
        >>> import keras
        >>> link = zs.PrecodedLink(pdr_db=10.0, train_pdr=True)
        >>> trainer = zs.LinkTrainer(link)
        >>> trainer.compile(keras.optimizers.Adam(0.5), run_eagerly=True)
        >>> history = trainer.fit(np.full(32, 10.0), batch_size=16, verbose=0)
        >>> round(link.pdr_db)
        9
    """

    def __init__(self, link: Link, decoder_iterations: int = 0, *, name: str | None = None) -> None:
        checks.instance("link", link, Link, "PrecodedLink(train_pdr=True)")
        super().__init__(link.precision, name=name)
        self.link, self._code = link, cast(BlockCode, link.coded_modulation.code)
        self.decoder_iterations = checks.integer("decoder_iterations", decoder_iterations, 0, 100)
        if self.decoder_iterations:
            if link.coderate is None:
                raise ValueError(
                    f"decoder_iterations={decoder_iterations} needs a coded link: give the link a "
                    "coderate, or leave this at 0."
                )
            self._decoder = ldpc_decoder(
                self._code.encoder, hard_out=False, num_iter=decoder_iterations
            )
        self.built = True

    def call(self, ebno_db: Any, training: bool | None = None) -> tf.Tensor:
        link, code = self.link, self._code
        ebno_db = tf.reshape(as_tensor("ebno_db", ebno_db, self.rdtype), [-1])
        with call_scope(self, training):
            sent = link.send(tf.shape(ebno_db)[0], link.ebno_db_to_no(ebno_db))
        bits, llr = sent.coded_bits, sent.llr
        if self.decoder_iterations:
            blocks, bits = code.blocks, code.code_blocks(sent.bits)
            llr = blocks.per_block(self._decoder, code.codewords(llr), blocks.n, blocks.k)
        entropies = tf.nn.sigmoid_cross_entropy_with_logits(bits, llr) / math.log(2)
        loss = tf.reduce_mean(entropies, list(range(1, llr.shape.rank)))
        self.add_loss(tf.reduce_mean(loss))
        return loss
