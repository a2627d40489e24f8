"""The antennas of a layer or link, and their axes. The command reads this without TensorFlow.

The mathematics always has the axes: ``[..., antennas, M, N]`` for frames, and ``[..., receiving,
transmitting, 2K+1, 2L+1]`` for filters. Where the user has stated no antennas, they are put in on
the way in and taken out on the way out.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from zak_sionna.arguments import checks

if TYPE_CHECKING:
    import tensorflow as tf

MAX_ANTENNAS, MAX_STREAMS = 64, 8


@dataclass(frozen=True)
class Antennas:
    """The antenna arguments, as they were given.

    A link with ``num_rx_ant`` is an uplink, in which each transmit antenna sends a stream.
    Otherwise those antennas precode together, for users with one antenna each.
    """

    num_rx_ant: int | None = None
    num_tx_ant: int | None = None
    num_users: int | None = None

    def __post_init__(self) -> None:
        for name, count in self.arguments.items():
            object.__setattr__(self, name, checks.integer(name, count, 1, MAX_ANTENNAS))
        if self.num_users and self.num_rx_ant:
            raise ValueError(
                f"num_users={self.num_users} with num_rx_ant={self.num_rx_ant} is not supported, "
                "since a user has one antenna: give num_users for a downlink, or num_rx_ant for "
                "an uplink."
            )

    def separable(self) -> Self:
        """These antennas, if they are enough for a link's users or streams."""
        if self.num_rx_ant is None:
            check_separable("num_users", self.num_rx, "num_tx_ant", self.num_tx)
        else:
            check_separable("num_tx_ant", self.num_tx, "num_rx_ant", self.num_rx)
        return self

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments that make a link for these antennas."""
        return checks.given(**vars(self))

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords that make a layer for these antennas."""
        return dict(zip(("num_rx_ant", "num_tx_ant"), self.axes, strict=False))

    @property
    def num_rx(self) -> int:
        return self.num_users or self.num_rx_ant or 1

    @property
    def num_tx(self) -> int:
        return self.num_tx_ant or 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_rx, self.num_tx

    @property
    def has_axes(self) -> bool:
        return bool(self.arguments)

    @property
    def axes(self) -> tuple[int, ...]:
        """The antenna axes of the filters that the user sees."""
        return self.shape if self.has_axes else ()

    @property
    def is_downlink(self) -> bool:
        return self.has_axes and self.num_rx_ant is None

    @property
    def at_receiver(self) -> "Antennas":
        """What one receiver sees. In a downlink, each user has a frame and an antenna alone."""
        return Antennas() if self.is_downlink else self

    @property
    def stream_axis(self) -> tuple[int, ...]:
        """The axis that a link's bits have after the batch, if any."""
        count = self.num_users if self.num_rx_ant is None else self.num_tx_ant
        return () if count is None else (count,)

    @property
    def num_streams(self) -> int:
        return max(self.stream_axis, default=1)

    def received(self, name: str, x: "tf.Tensor", rank: int = 2) -> "tf.Tensor":
        """``x`` with the receive antennas before its last ``rank`` axes."""
        return self._with_axes(name, x, rank, {"num_rx_ant": self.num_rx})

    def sent(self, name: str, x: "tf.Tensor", rank: int = 2) -> "tf.Tensor":
        return self._with_axes(name, x, rank, {"num_tx_ant": self.num_tx})

    def pairs(self, name: str, h: "tf.Tensor", rank: int = 2) -> "tf.Tensor":
        sizes = {"num_rx_ant": self.num_rx, "num_tx_ant": self.num_tx}
        return self._with_axes(name, h, rank, sizes)

    def shown(self, x: "tf.Tensor", rank: int = 2, count: int = 1) -> "tf.Tensor":
        """A result as the user gets it. It has ``count`` antenna axes before its last ``rank``."""
        return x if self.has_axes else x[(..., *[0] * count, *[slice(None)] * rank)]

    def _with_axes(
        self, name: str, x: "tf.Tensor", rank: int, sizes: Mapping[str, int]
    ) -> "tf.Tensor":
        if not self.has_axes:
            return x[(..., *[None] * len(sizes), *[slice(None)] * rank)]
        import tensorflow as tf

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


class Ports(Antennas):
    """Those of NR's uplink, whose transmit antennas share one codeword, and so one stream."""

    def separable(self) -> Self:
        return self

    @property
    def stream_axis(self) -> tuple[int, ...]:
        return ()


def check_separable(name: str, streams: int, by: str, antennas: int) -> None:
    """A linear precoder or equalizer needs an antenna for each stream."""
    if streams > MAX_STREAMS:
        raise ValueError(f"{name}={streams} is too many streams: give at most {MAX_STREAMS}.")
    if streams > antennas:
        raise ValueError(
            f"{name}={streams} is more streams than {by}={antennas} can separate: raise {by} to at "
            f"least {streams}, or lower {name}."
        )


SISO = Antennas()
