"""Bit-interleaved coded modulation: from information bits to symbols, and from their LLRs back."""

import functools

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from sionna.phy.mapping import Constellation, Demapper, Mapper
from sionna.phy.nr import TBEncoder

from zak_sionna.arguments.casting import as_array, as_tensor
from zak_sionna.frames.codes.blocks import Segmentation
from zak_sionna.frames.codes.frame_code import BlockCode, FrameCode
from zak_sionna.frames.codes.harq import CircularBuffer
from zak_sionna.frames.codes.sionna_codes import ldpc_decoder, ldpc_encoder
from zak_sionna.frames.codes.transport_block import (
    TransportBlockCode,
    TransportFormat,
    check_block,
    transport_decoder,
)
from zak_sionna.frames.stage_checks import check_modulation_order, check_modulo_stages
from zak_sionna.frames.stages import Stages, accepts, with_defaults
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.constellation import check_bits_per_symbol, standard_constellation
from zak_sionna.layers.internals import call_scope, probing
from zak_sionna.layers.thp import FoldingDemapper
from zak_sionna.numerics.batching import align_leading, broadcast_to
from zak_sionna.numerics.modulo import modulo, period_of
from zak_sionna.numerics.tensors import power


class CodedModulation:
    """For frames of ``num_symbols``, as rows: the streams are merged into the batch.

    Args:
        given: The stages that the user gave.
        is_modulo: Whether the symbols arrive with the lattice offsets of THP.
        decodes: False at a transmitter, which has no demapper and no decoder.
        transport: That of a frame which is coded as a transport block.

    Attributes:
        standard: The BPSK or QAM that is sent unless a stage says otherwise.
        stages: From the constellation to the decoder, with the defaults.
    """

    def __init__(
        self,
        num_symbols: int,
        num_bits_per_symbol: int,
        coderate: float | None,
        given: Stages,
        precision: str,
        is_modulo: bool = False,
        decodes: bool = True,
        transport: TransportFormat | None = None,
    ) -> None:
        kind = standard_constellation(check_bits_per_symbol(num_bits_per_symbol))
        self.standard = Constellation(*kind, precision=precision)
        self.num_symbols, self.is_modulo = num_symbols, is_modulo
        for name in "constellation", "mapper", "demapper":
            check_modulation_order(name, given.get(name), num_bits_per_symbol)
        blocks = Segmentation.of(num_symbols, num_bits_per_symbol, coderate)
        if coderate is None and given.keys() & {"encoder", "decoder"}:
            raise ValueError(
                "coderate=None leaves no place for an encoder or decoder: give a rate."
            )
        defaults = {
            "constellation": lambda: None,
            "mapper": lambda: SionnaLayer(Mapper, *kind, precision=precision),
        }
        if decodes:
            soft = (FoldingDemapper,) if is_modulo else (SionnaLayer, Demapper, "app", *kind)
            defaults["demapper"] = lambda: soft[0](*soft[1:], precision=precision)
        if coderate is not None:
            defaults["encoder"] = lambda: (
                transport.encoder(num_bits_per_symbol, coderate, precision)
                if transport
                else ldpc_encoder(blocks, num_bits_per_symbol, precision)
            )
        self.stages = stages = with_defaults(given, defaults)
        self.code = FrameCode(blocks)
        if transport is not None:
            encoder = check_block("encoder", stages["encoder"], TBEncoder)
            if decodes:
                stages |= with_defaults(given, {"decoder": lambda: transport_decoder(encoder)})
            self.code = TransportBlockCode(self.code.size, encoder, stages.get("decoder"))
        elif coderate is not None:
            if decodes:
                stages |= with_defaults(given, {"decoder": lambda: ldpc_decoder(stages["encoder"])})
            self.code = BlockCode(blocks, coderate, stages["encoder"], stages.get("decoder"))
        if is_modulo:
            check_modulo_stages(given, self.points())

    def code_for(self, redundancy_version: object) -> FrameCode:
        """A redundancy version needs the whole circular buffer."""
        return self.code if redundancy_version is None else self._circular_buffer

    @functools.cached_property
    def _circular_buffer(self) -> CircularBuffer:
        return CircularBuffer(self.code)

    def map(self, coded_bits: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The symbols, and the points that they were taken from."""
        offered = self._offered_points()
        return self._map(coded_bits, offered), self._points_sent(offered)

    def points(self) -> tf.Tensor:
        """The constellation that is really sent, by which errors are measured and counted."""
        with probing():
            return self._points_sent(self._offered_points())

    def wrapped(self, x: tf.Tensor) -> tf.Tensor:
        """``x`` after the modulo operation, if there is one."""
        return modulo(x, period_of(self.points())) if self.is_modulo else x

    def count_errors(self, symbols: tf.Tensor, x_hat: tf.Tensor) -> tf.Tensor:
        points = self.points()[(slice(None), *[None] * symbols.shape.rank)]
        decided, sent = (tf.argmin(power(x - points), 0) for x in (self.wrapped(x_hat), symbols))
        return tf.math.count_nonzero(tf.not_equal(decided, sent), -1)

    def squared_errors(self, symbols: tf.Tensor, x_hat: tf.Tensor) -> tf.Tensor:
        """What ``no_eff`` should be the mean of. Two points differ only along their line."""
        points, error = self.points(), self.wrapped(x_hat - symbols)
        if points.shape[0] > 2:
            return power(error)
        line = points[0] - points[1]
        along = tf.math.real(error * tf.math.conj(line))
        return 2 * tf.math.divide_no_nan(tf.square(along), power(line))

    def checked(self, x_hat: ArrayLike, no_eff: ArrayLike) -> tuple[tf.Tensor, tf.Tensor]:
        """An equalizer's outputs. Sionna's demapper would lay one variance a frame along them."""
        symbols = self.wrapped(self._as_symbols("x_hat", x_hat))
        variance = as_tensor("no_eff", no_eff, self.standard.rdtype)
        variance = align_leading("no_eff", variance, symbols.shape.rank)
        return symbols, broadcast_to(variance, tf.shape(symbols))

    def _as_symbols(self, name: str, value: ArrayLike) -> tf.Tensor:
        return as_array(name, value, [self.num_symbols], "num_data_symbols", self.standard.cdtype)

    def _offered_points(self) -> tf.Tensor | None:
        """The output of the constellation stage, if there is one and the mapper takes it."""
        constellation = self.stages["constellation"]
        if constellation is None or not accepts(self.stages["mapper"], "points"):
            return None
        with call_scope(constellation):
            return constellation(None)

    def _map(self, bits: tf.Tensor, offered: tf.Tensor | None) -> tf.Tensor:
        with call_scope(mapper := self.stages["mapper"]):
            symbols = mapper(bits) if offered is None else mapper(bits, points=offered)
        return self._as_symbols("The mapper's output", symbols)

    def _points_sent(self, offered: tf.Tensor | None) -> tf.Tensor:
        mapper, standard = self.stages["mapper"], self.standard
        if type(mapper) is SionnaLayer and type(mapper.block) is Mapper:
            if offered is not None:
                return as_tensor("The constellation's output", offered, standard.cdtype)
            if mapper.block.constellation.constellation_type == standard.constellation_type:
                return standard.points
        # Any other mapper is given frames that run through the labels in Sionna's order.
        size, num_bits = self.num_symbols, standard.num_bits_per_symbol
        labels = np.arange(-(-(2**num_bits) // size) * size) % 2**num_bits
        bits = labels[:, None] >> np.arange(num_bits)[::-1] & 1
        frames = tf.constant(bits.reshape(-1, size * num_bits), standard.rdtype)
        with probing():
            return tf.reshape(self._map(frames, offered), [-1])[: 2**num_bits]
