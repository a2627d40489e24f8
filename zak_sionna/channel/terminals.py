"""Who is at the two ends of a link."""

from dataclasses import dataclass

from zak_sionna.arguments import checks
from zak_sionna.dd.antennas import Antennas, check_separable


@dataclass(frozen=True)
class Terminals:
    """A link's antenna arguments, as they were given.

    With ``num_rx_ant``, each transmitting antenna sends a stream of its own. Otherwise they precode
    together for users with one antenna each.
    """

    num_rx_ant: int | None = None
    num_tx_ant: int | None = None
    num_users: int | None = None

    def __post_init__(self) -> None:
        if self.num_users is not None:
            checks.integer("num_users", self.num_users, 1)
            if self.num_rx_ant is not None:
                raise ValueError(
                    f"num_users={self.num_users} with num_rx_ant={self.num_rx_ant} is not "
                    "supported, since a user has one antenna: give num_users for a downlink, or "
                    "num_rx_ant for an uplink."
                )
        num_rx, num_tx = Antennas.of(self.num_rx_ant, self.num_tx_ant).shape
        if self.num_rx_ant is None:
            check_separable("num_users", self.num_users or 1, "num_tx_ant", num_tx)
        else:
            check_separable("num_tx_ant", num_tx, "num_rx_ant", num_rx)

    @property
    def antennas(self) -> Antennas:
        return Antennas.of(self.num_users or self.num_rx_ant, self.num_tx_ant)

    @property
    def is_downlink(self) -> bool:
        return self.antennas.has_axes and self.num_rx_ant is None

    @property
    def stream_axis(self) -> tuple[int, ...]:
        """The axis that the link's bits have after the batch, if any."""
        count = self.num_users if self.num_rx_ant is None else self.num_tx_ant
        return () if count is None else (int(count),)

    @property
    def num_streams(self) -> int:
        return max(self.stream_axis, default=1)


ONE_TO_ONE = Terminals()
