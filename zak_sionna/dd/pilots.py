"""Where the pilot, the guards and the data lie in a frame."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.value import Value
from zak_sionna.dd.grid import DDGrid, DDSupport, as_support, check_grid, over_doppler_period

MAX_PDR_DB = 100.0


@dataclass(frozen=True)
class Pilots(Value):
    """Base of the pilot patterns.

    Attributes:
        pilot: The pilot's frame, complex ``[M, N]`` of unit energy.
        data_mask: Boolean ``[M, N]``: true on the carriers that hold data.
        pdr_db: The pilot's energy over that of all the data, in dB.
    """

    grid: DDGrid

    if TYPE_CHECKING:  # fields of some layouts, which real properties would give a default

        @property
        def pilot(self) -> np.ndarray: ...

        @property
        def data_mask(self) -> np.ndarray: ...

        @property
        def pdr_db(self) -> float: ...

    @property
    def num_data_symbols(self) -> int:
        """The number of data carriers."""
        return int(self.data_mask.sum())


@dataclass(frozen=True)
class PointPilots(Pilots):
    """Base of the pilot patterns whose pilot is one carrier, in the middle of the grid."""

    @property
    def position(self) -> tuple[int, int]:
        """The pilot's delay and Doppler bin, ``(M // 2, N // 2)``."""
        return self.grid.num_delay_bins // 2, self.grid.num_doppler_bins // 2

    @property
    def pilot(self) -> np.ndarray:
        """The pilot's frame, complex ``[M, N]`` of unit energy."""
        frame = np.zeros(self.grid.shape, complex)
        frame[self.position] = 1
        return frame


@dataclass(frozen=True)
class SinglePilot(PointPilots):
    r"""Single pilot carrier without a guard, for precoded frames. All other carriers hold data.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Section V.

    Args:
        grid: The grid.
        pdr_db: The pilot's energy over that of all the data in dB, the paper's :math:`\eta`.

    Example:
        >>> zs.SinglePilot(zs.DDGrid(18, 18), pdr_db=-10.0).num_data_symbols
        323
    """

    pdr_db: float = -10.0

    def __post_init__(self) -> None:
        check_grid(self.grid)
        self._store(pdr_db=check_pdr_db(self.pdr_db))

    @property
    def data_mask(self) -> np.ndarray:
        """Which carriers hold data, as a boolean ``[M, N]``."""
        mask = np.ones(self.grid.shape, bool)
        mask[self.position] = False
        return mask


@dataclass(frozen=True)
class EmbeddedPilot(PointPilots):
    """Embedded pilot in a guard strip along the Doppler axis, as in conventional Zak-OTFS.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Section VI.

    Args:
        grid: The grid.
        guard_width: The strip's width in delay bins, the pilot's own included.
        pdr_db: The pilot's energy over that of all the data, in dB.
        support: The taps that the receiver reads off; the strip is centred on them. By default
            all Doppler bins, and all but the strip's two outer rows (all its rows if it has fewer
            than seven). A width of 9 is thus the rows −3 to 5 from the pilot, and taps −2 to 4.
        guard_start: The strip's first row, counted from the pilot's, in place of centring it.
            Late paths delay the data, so they need more empty rows before the taps than after.

    Example:
        >>> zs.EmbeddedPilot(zs.DDGrid(18, 18), guard_width=9, pdr_db=0.0).num_data_symbols
        162
    """

    guard_width: int = 9
    pdr_db: float = 0.0
    support: DDSupport | None = None
    guard_start: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        num_delay_bins = check_grid(self.grid).num_delay_bins
        width = checks.integer("guard_width", self.guard_width, 1)
        if width >= num_delay_bins:
            raise ValueError(
                f"guard_width={width} leaves no data on a grid of {num_delay_bins} delay bins: "
                f"keep it below {num_delay_bins}, or use a larger grid."
            )
        self._store(guard_width=width, pdr_db=check_pdr_db(self.pdr_db))
        if self.support is not None:
            self._check_support(as_support(self.support))
        if self.guard_start is not None:
            low, high = self.window.k_max + 1 - width, self.window.k_min
            self._store(guard_start=checks.integer("guard_start", self.guard_start, low, high))

    def _check_support(self, support: DDSupport) -> None:
        width = self.guard_width
        if len(support.delays) > width or support.l_max > self.grid.num_doppler_bins // 2:
            raise ValueError(
                f"support={support} is wider than the strip of guard_width={width} by "
                f"{self.grid.num_doppler_bins} Doppler bins: narrow it, or widen the strip."
            )

    @property
    def window(self) -> DDSupport:
        """The taps that are read off. ``l_max = N // 2`` stands for one whole Doppler period."""
        if self.support is not None:
            return self.support
        num_taps = self.guard_width - 2 if self.guard_width >= 7 else self.guard_width
        k_max = self.guard_width // 2
        return over_doppler_period(self.grid, k_max - num_taps + 1, k_max)

    @property
    def data_mask(self) -> np.ndarray:
        """Which carriers hold data, as a boolean ``[M, N]``."""
        spare = self.guard_width - len(self.window.delays)
        start = self.window.k_min - spare // 2 if self.guard_start is None else self.guard_start
        first = self.position[0] + start
        mask = np.ones(self.grid.shape, bool)
        mask[np.arange(first, first + self.guard_width) % self.grid.num_delay_bins] = False
        return mask


def check_pdr_db(pdr_db: float) -> float:
    return checks.number("pdr_db", pdr_db, -MAX_PDR_DB, MAX_PDR_DB, "dB")


def check_pilots(pilots: object) -> Pilots:
    return checks.instance("pilots", pilots, Pilots, "SinglePilot(grid)")


def pilot_energy(pilots: Pilots, pdr_db: tf.Tensor) -> tf.Tensor:
    """``η`` times the energy of the data, whose symbols have unit energy."""
    return pilots.num_data_symbols * 10 ** (pdr_db / 10)
