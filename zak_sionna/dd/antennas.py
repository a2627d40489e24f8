"""The antenna axes of frames and filters.

The mathematics always has them: ``[..., antennas, M, N]`` for frames, and ``[..., receiving,
transmitting, 2K+1, 2L+1]`` for filters. Where the user has stated no antennas, they are put in on
the way in and taken out on the way out.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.numerics.batching import fold, unfold

MAX_ANTENNAS, MAX_STREAMS = 64, 8
_BLOCKED_BELOW_STRONGEST, _BLOCKED_BELOW_NOISE = 1e-4, 1e-2


@dataclass(frozen=True)
class Antennas:
    """How many there are at each end, and whether the user's arrays have axes for them."""

    num_rx: int = 1
    num_tx: int = 1
    has_axes: bool = False

    @classmethod
    def of(cls, num_rx_ant: int | None, num_tx_ant: int | None) -> "Antennas":
        given = {"num_rx_ant": num_rx_ant, "num_tx_ant": num_tx_ant}
        num_rx, num_tx = (
            1 if count is None else checks.integer(name, count, 1, MAX_ANTENNAS)
            for name, count in given.items()
        )
        return cls(num_rx, num_tx, num_rx_ant is not None or num_tx_ant is not None)

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_rx, self.num_tx

    @property
    def axes(self) -> tuple[int, ...]:
        """Those that the user's filters have."""
        return self.shape if self.has_axes else ()

    @property
    def keywords(self) -> dict[str, int]:
        """The arguments that make a layer for these antennas."""
        return dict(zip(("num_rx_ant", "num_tx_ant"), self.axes, strict=False))

    def received(self, name: str, x: tf.Tensor, rank: int = 2) -> tf.Tensor:
        """``x`` with the receiving antennas before its last ``rank`` axes."""
        return self._with_axes(name, x, rank, {"num_rx_ant": self.num_rx})

    def sent(self, name: str, x: tf.Tensor, rank: int = 2) -> tf.Tensor:
        return self._with_axes(name, x, rank, {"num_tx_ant": self.num_tx})

    def pairs(self, name: str, h: tf.Tensor, rank: int = 2) -> tf.Tensor:
        sizes = {"num_rx_ant": self.num_rx, "num_tx_ant": self.num_tx}
        return self._with_axes(name, h, rank, sizes)

    def shown(self, x: tf.Tensor, rank: int = 2, count: int = 1) -> tf.Tensor:
        """A result as the user gets it. It has ``count`` antenna axes before its last ``rank``."""
        return x if self.has_axes else tf.squeeze(x, list(range(-rank - count, -rank)))

    def _with_axes(self, name: str, x: tf.Tensor, rank: int, sizes: Mapping[str, int]) -> tf.Tensor:
        if not self.has_axes:
            return x[(..., *[None] * len(sizes), *[slice(None)] * rank)]
        wanted, core = tuple(sizes.values()), x.shape[-rank:]
        found = tuple(x.shape[:-rank][-len(sizes) :])
        if tf.TensorShape(found).is_compatible_with(wanted):
            return tf.ensure_shape(x, [*x.shape[: -rank - len(sizes)], *wanted, *core])
        other_end = self.shape[::-1] if len(sizes) == 2 else {*self.shape} - {*wanted}
        remedy = (
            "its antennas are swapped, so exchange those axes, or the layer's two arguments"
            if found == tuple(other_end)
            else "give it these axes, or make the layer for its antennas"
        )
        axes = ", ".join([*(f"{key}={size}" for key, size in sizes.items()), *map(str, core)])
        raise ValueError(f"{name} has shape {x.shape} but must be [..., {axes}]: {remedy}.")

    def each(self, x: tf.Tensor) -> tf.Tensor:
        """A link's ``[batch, antennas, ...]`` as one batch, for a stage that serves one antenna."""
        return fold(x, int(self.has_axes))

    def by_receiver(self, x: tf.Tensor) -> tf.Tensor:
        """The inverse of :meth:`each`."""
        return unfold(x, self.axes[:1])

    def by_transmitter(self, x: tf.Tensor) -> tf.Tensor:
        return unfold(x, self.axes[1:])


def check_separable(name: str, streams: int, by: str, antennas: int) -> None:
    """A linear precoder or equalizer needs an antenna for each stream."""
    if streams > MAX_STREAMS:
        raise ValueError(f"{name}={streams} is too many streams: give at most {MAX_STREAMS}.")
    if streams > antennas:
        raise ValueError(
            f"{name}={streams} is more streams than {by}={antennas} can separate: raise {by} to at "
            f"least {streams}, or lower {name}."
        )


def user_amplitudes(gains: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    """1 for each of ``[batch, users]``, unless some are blocked: the rest then get their power.

    A blocked user could decode nothing, and its signal would only jam the others.
    """
    strongest = tf.reduce_max(gains, -1, keepdims=True)
    is_blocked = (gains < _BLOCKED_BELOW_STRONGEST * strongest) & (
        gains <= _BLOCKED_BELOW_NOISE * no[:, None]
    )
    served = 1 - tf.cast(is_blocked, gains.dtype)
    return served * tf.math.rsqrt(tf.reduce_mean(served, -1, keepdims=True))
