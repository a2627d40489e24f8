"""Pilot patterns with little or no overhead, and the pilots of MIMO streams."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.value import Value
from zak_sionna.dd.grid import DDGrid, DDSupport, as_support, check_grid
from zak_sionna.dd.pilots import Pilots, PointPilots, check_pdr_db
from zak_sionna.numerics.tensors import as_complex, reshape_last, scatter

# Each tap read off adds its noise, so by default no more than these are.
_MOST_DELAY_BINS, _MOST_DOPPLER_BINS = 32, 8


@dataclass(frozen=True)
class GuardedPilot(PointPilots):
    """Embedded point pilot in a rectangular guard region, with data all around it.

    Args:
        grid: The grid.
        guard: The rectangle's size in delay and in Doppler bins, the pilot's own included. An even
            size has its extra bin after the pilot.
        pdr_db: The pilot's energy over that of all the data, in dB.
        support: The taps that :class:`PilotEstimator` reads off, by default the rectangle.

    Example:
        >>> zs.GuardedPilot(zs.DDGrid(18, 18), guard=(3, 5), pdr_db=-5.0).num_data_symbols
        309
    """

    guard: tuple[int, int] = (3, 5)
    pdr_db: float = -5.0
    support: DDSupport | None = None

    def __post_init__(self) -> None:
        m, n = check_grid(self.grid).shape
        if np.shape(self.guard) != (2,):
            raise ValueError(f"guard={self.guard!r} is not a pair: give (delay, Doppler) bins.")
        guard = tuple(checks.integer("guard", size, 1) for size in self.guard)
        if guard[0] > m or guard[1] > n or guard == (m, n):
            raise ValueError(
                f"guard={guard} does not fit the {m} × {n} grid with room for data: make it "
                "smaller, use a larger grid, or use SpreadPilot."
            )
        self._store(guard=guard, pdr_db=check_pdr_db(self.pdr_db))
        _check_window(self.grid, self.support)

    @property
    def window(self) -> DDSupport:
        """The taps that are read off. ``l_max = N // 2`` stands for one whole Doppler period."""
        rows, columns = self.guard
        l_max = columns // 2 if columns == self.grid.num_doppler_bins else (columns - 1) // 2
        return self.support or DDSupport(-((rows - 1) // 2), rows // 2, l_max)

    @property
    def data_mask(self) -> np.ndarray:
        """Which carriers hold data, as a boolean ``[M, N]``."""
        sides = zip(self.position, self.guard, self.grid.shape, strict=True)
        empty = [(at - (size - 1) // 2 + np.arange(size)) % period for at, size, period in sides]
        mask = np.ones(self.grid.shape, bool)
        mask[np.ix_(*empty)] = False
        return mask


@dataclass(frozen=True)
class SpreadPilot(Pilots):
    r"""Spread pilot: a chirp superimposed on the data, which take every carrier.

    In time the pilot is the Zadoff-Chu sequence :math:`e^{-j\pi u n (n + c) / MN}`, where
    :math:`c` is 1 for an odd :math:`MN` and else 0. It has a constant envelope and a flat spectrum.
    Two taps look alike through it only if they differ by a :math:`(k, l)` with
    :math:`l \equiv -uk \pmod{MN}`. The root :math:`u` is the one nearest to :math:`N`, which puts
    all such differences about a period away.

    Reference: Zak-OTFS for Mutually Unbiased Sensing and Communication, arXiv:2503.23540.

    Args:
        grid: The grid.
        pdr_db: The pilot's energy over that of all the data, in dB.
        support: The taps that :class:`PilotEstimator` reads off. By default the delays from −2 to a
            quarter of a period (at most 32), and Doppler shifts within a quarter of a period (at
            most 8).

    Example:
        >>> zs.SpreadPilot(zs.DDGrid(18, 18), pdr_db=-4.0).num_data_symbols
        324
    """

    pdr_db: float = -4.0
    support: DDSupport | None = None

    def __post_init__(self) -> None:
        _check_window(check_grid(self.grid), self.support)
        self._store(pdr_db=check_pdr_db(self.pdr_db))

    @property
    def window(self) -> DDSupport:
        """The taps that are read off."""
        return self.support or _default_window(self.grid)

    @property
    def pilot(self) -> np.ndarray:
        """The pilot's frame, complex ``[M, N]`` of unit energy."""
        (m, n), size = self.grid.shape, self.grid.num_carriers
        nearby = (n + sign * step for step in itertools.count() for sign in (1, -1))
        root = next(u for u in nearby if math.gcd(u, size) == 1)
        time = np.arange(size, dtype=np.int64)
        chirp = np.exp(-1j * np.pi * (root * time * (time + size % 2) % (2 * size)) / size)
        return np.fft.fft(chirp.reshape(n, m).T, norm="ortho") / math.sqrt(size)

    @property
    def data_mask(self) -> np.ndarray:
        """Which carriers hold data, as a boolean ``[M, N]``. Here all do."""
        return np.ones(self.grid.shape, bool)


@dataclass(frozen=True, eq=False)
class PilotPattern(Pilots):
    """Custom pilot pattern: any pilot frame and any data carriers. The two may overlap.

    Args:
        grid: The grid.
        pilot: Complex ``[M, N]``. Only its shape matters: it is kept at unit energy.
        data_mask: Boolean ``[M, N]``, true on the carriers that hold data.
        pdr_db: The pilot's energy over that of all the data, in dB.
        support: The taps that :class:`PilotEstimator` reads off, by default as for
            :class:`SpreadPilot`.

    Example:
        >>> pilot = np.zeros((18, 18))
        >>> pilot[4, 4] = pilot[13, 13] = 1
        >>> zs.PilotPattern(zs.DDGrid(18, 18), pilot, pilot == 0, pdr_db=-5.0).num_data_symbols
        322
    """

    pilot: np.ndarray = field(repr=False)
    data_mask: np.ndarray = field(repr=False)
    pdr_db: float = 0.0
    support: DDSupport | None = None

    def __post_init__(self) -> None:
        _check_window(check_grid(self.grid), self.support)
        pilot, mask = (self._frame(name) for name in ("pilot", "data_mask"))
        if not np.isin(mask, (0, 1)).all():
            raise ValueError(
                "data_mask has values other than 0 and 1: give True or False for each."
            )
        if not mask.any():
            raise ValueError("data_mask is false everywhere: make it true on the data's carriers.")
        norm = np.linalg.norm(pilot := pilot.astype(complex))
        if not 0 < norm < math.inf:
            raise ValueError(
                f"pilot has an energy of {norm**2:g}: give finite values, not all zero. For a "
                "silent pilot, give pdr_db=-100."
            )
        # Scaling once more would round a stored pattern into another one.
        pilot, mask = pilot if abs(norm - 1) < 1e-12 else pilot / norm, mask.astype(bool)
        pilot.flags.writeable = mask.flags.writeable = False
        self._store(pilot=pilot, data_mask=mask, pdr_db=check_pdr_db(self.pdr_db))

    def _frame(self, name: str) -> np.ndarray:
        frame = np.asarray(getattr(self, name))
        if frame.shape != self.grid.shape or frame.dtype.kind not in "biufc":
            raise ValueError(
                f"{name} is {frame.dtype} of shape {frame.shape}: give one number for each carrier "
                f"of the grid, delay by Doppler, as {self.grid.shape}."
            )
        return frame

    @property
    def window(self) -> DDSupport:
        """The taps that are read off."""
        return self.support or _default_window(self.grid)

    def _key(self) -> tuple[Any, ...]:
        frames = (self.pilot + 0).tobytes(), self.data_mask.tobytes()  # + 0 turns −0 into 0
        return self.grid, *frames, self.pdr_db, self.support

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PilotPattern) and self._key() == PilotPattern._key(other)

    def __hash__(self) -> int:
        return hash(self._key())


@dataclass(frozen=True)
class PilotLattice(Value):
    """OFDM's pilots, in the bandwidth and the duration of ``grid``. See :class:`OFDMLink`."""

    grid: DDGrid
    pilot_spacing: tuple[int, int]
    pilot_boost_db: float = 0.0
    pdr_db = 0.0  # the boost takes its place

    def __post_init__(self) -> None:
        self._store(
            pilot_boost_db=checks.number("pilot_boost_db", self.pilot_boost_db, -30, 30, "dB")
        )


@dataclass(frozen=True)
class DMRS(PilotLattice):
    """NR's demodulation reference signals, which lie where the frame's ``PUSCHConfig`` says."""

    pilot_spacing: tuple[int, int] = field(default=(1, 1), init=False, repr=False)
    pilot_boost_db: float = field(default=0.0, init=False, repr=False)


@dataclass(frozen=True, eq=False)
class Placement:
    """Each stream's ``pilot [streams, M, N]`` at a ``pdr_db`` of 0, and where the data lie."""

    pilot: np.ndarray
    data_mask: np.ndarray

    @classmethod
    def of(cls, pilots: Pilots, streams: int = 1) -> "Placement":
        return cls(stream_pilots(pilots, streams) * pilots.num_data_symbols**0.5, pilots.data_mask)

    @property
    def num_data_symbols(self) -> int:
        return int(self.data_mask.sum())

    @property
    def energy_under_data(self) -> float:
        """That of one stream's pilot."""
        return float(np.sum(np.abs(self.pilot[:, self.data_mask]) ** 2)) / len(self.pilot)

    def pilot_frames(self, pdr_db: tf.Tensor) -> tf.Tensor:
        """Frames ``[..., streams, M, N]`` that hold the pilots alone, for ratios ``[...]``."""
        amplitude = as_complex(10 ** (pdr_db / 20))[..., None, None, None]
        return amplitude * tf.constant(self.pilot, amplitude.dtype)

    def place(self, symbols: tf.Tensor) -> tf.Tensor:
        """Frames with ``symbols`` on the data carriers, row by row, and zero elsewhere."""
        flat = scatter(symbols, np.flatnonzero(self.data_mask), self.data_mask.size, axis=-1)
        return reshape_last(flat, 1, self.data_mask.shape)

    def take(self, frames: tf.Tensor) -> tf.Tensor:
        """The inverse of :meth:`place`."""
        flat = reshape_last(frames, 2, [self.data_mask.size])
        return tf.gather(flat, np.flatnonzero(self.data_mask), axis=-1)


def _default_window(grid: DDGrid) -> DDSupport:
    m, n = grid.shape
    return DDSupport(
        -min(2, m // 4), min(m // 4, _MOST_DELAY_BINS), min(n // 4, _MOST_DOPPLER_BINS)
    )


def _check_window(grid: DDGrid, support: Any) -> None:
    m, n = grid.shape
    if support is not None and (len(as_support(support).delays) > m or support.l_max > n // 2):
        raise ValueError(
            f"support={support} is wider than a period of the {m} × {n} grid: narrow it, or use a "
            "larger grid."
        )


def stream_pilots(pilots: Pilots, count: int) -> np.ndarray:
    """``[count, M, N]``, each of unit energy. All streams keep the layout's data carriers."""
    m, n = pilots.grid.shape
    rows = np.arange(m) - _delays(pilots, count)[:, None]
    return pilots.pilot[rows % m] * np.exp(2j * np.pi * (rows // m)[..., None] * np.arange(n) / n)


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
