"""The part of a link that turns bits into symbols, and knows their constellation."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from zak_sionna.arguments.casting import as_array, as_tensor
from zak_sionna.layers.internals import call_scope, probing
from zak_sionna.links.stages import accepts
from zak_sionna.numerics.batching import align_leading
from zak_sionna.numerics.tensors import power

_under_way: ContextVar[tuple["Mapping", tf.Tensor] | None] = ContextVar("points", default=None)


class Mapping:
    """The stages ``constellation`` and ``mapper``, for frames of ``num_symbols``.

    Attributes:
        standard: The BPSK or QAM that is sent unless a stage says otherwise.
    """

    def __init__(
        self,
        standard: Constellation,
        num_symbols: int,
        constellation: Any,
        mapper: Any,
        is_users_mapper: bool,
    ) -> None:
        self.standard, self._num_symbols = standard, num_symbols
        self._constellation, self._mapper = constellation, mapper
        self._is_users_mapper = is_users_mapper

    @contextlib.contextmanager
    def sending(self, bits: tf.Tensor) -> Iterator[tf.Tensor]:
        """The symbols of ``bits``. Within, :meth:`points` are those that they were taken from."""
        offered = self._offered_points()
        symbols = self._map(bits, offered)
        token = _under_way.set((self, self._points_sent(offered)))
        try:
            yield symbols
        finally:
            _under_way.reset(token)

    def points(self) -> tf.Tensor:
        """The constellation that is really sent, by which errors are measured and counted."""
        if (batch := _under_way.get()) is not None and batch[0] is self:
            return batch[1]
        with probing():
            return self._points_sent(self._offered_points())

    def wrapped(self, x: tf.Tensor) -> tf.Tensor:
        """``x`` after the modulo operation, if the link has one."""
        return x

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

    def checked(self, x_hat: Any, no_eff: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """An equalizer's outputs. Sionna's demapper would lay one variance a frame along them."""
        x_hat = self.wrapped(self.as_symbols("x_hat", x_hat))
        no_eff = as_tensor("no_eff", no_eff, self.standard.rdtype)
        return x_hat, tf.broadcast_to(
            align_leading("no_eff", no_eff, x_hat.shape.rank), tf.shape(x_hat)
        )

    def as_symbols(self, name: str, value: Any) -> tf.Tensor:
        return as_array(name, value, [self._num_symbols], "num_data_symbols", self.standard.cdtype)

    def _offered_points(self) -> tf.Tensor | None:
        """The output of the constellation stage, if there is one and the mapper takes it."""
        if self._constellation is None or not accepts(self._mapper, "points"):
            return None
        with call_scope(self._constellation):
            return self._constellation(None)

    def _map(self, bits: tf.Tensor, offered: tf.Tensor | None) -> tf.Tensor:
        with call_scope(self._mapper):
            symbols = self._mapper(bits) if offered is None else self._mapper(bits, points=offered)
        return self.as_symbols("The mapper's output", symbols)

    def _points_sent(self, offered: tf.Tensor | None) -> tf.Tensor:
        if self._is_users_mapper:
            with probing():
                return self._read_points(offered)
        if offered is None:
            return self.standard.points
        return as_tensor("The constellation's output", offered, self.standard.cdtype)

    def _read_points(self, offered: tf.Tensor | None) -> tf.Tensor:
        """A mapper's constellation, from frames that run through the labels in Sionna's order."""
        size, num_bits = self._num_symbols, self.standard.num_bits_per_symbol
        labels = np.arange(-(-(2**num_bits) // size) * size) % 2**num_bits
        bits = labels[:, None] >> np.arange(num_bits)[::-1] & 1
        frames = tf.constant(bits.reshape(-1, size * num_bits), self.standard.rdtype)
        return tf.reshape(self._map(frames, offered), [-1])[: 2**num_bits]
