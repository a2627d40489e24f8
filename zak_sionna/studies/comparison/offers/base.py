"""An offer: a lattice of designs, each with a prediction of its SINR and its overhead."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from zak_sionna.channel.model import DelayProfile
from zak_sionna.dd.grid import DDGrid
from zak_sionna.studies.comparison.terms import PEAK, Case

Position = tuple[int, ...]
PDR = "PDR"
# The frames that decide the BLER have faded, and their interference with them.
_GAIN_AT_OUTAGE = 0.65
_MOST_PATHS = 64


class Design(NamedTuple):
    """A link's settings apart from the MCS. ``options`` are those of its catalogue entry."""

    grid: DDGrid
    options: tuple[tuple[str, Any], ...] = ()
    pdr_db: float | None = None

    @classmethod
    def of(cls, grid: DDGrid, pdr_db: float | None = None, **options: Any) -> "Design":
        return cls(grid, tuple(options.items()), pdr_db)


class Parameter(NamedTuple):
    """``is_bounded`` says of either end whether physics or a stated rule puts it there."""

    name: str
    values: Sequence[Any]
    is_bounded: tuple[bool, bool] = (False, False)


@dataclass
class Offer:
    """The arrays have an axis for each parameter.

    Attributes:
        make: From the parameters' values to their design.
        sinr_db: The mean SINR of a data symbol.
        share: The data symbols in a second and a hertz, or 0 for a design that is not allowed.
    """

    parameters: Sequence[Parameter]
    make: Callable[..., Design]
    sinr_db: np.ndarray
    share: np.ndarray

    def __post_init__(self) -> None:
        shape = [len(parameter.values) for parameter in self.parameters]
        self.sinr_db, self.share = (np.broadcast_to(x, shape) for x in (self.sinr_db, self.share))

    @classmethod
    def tabulated(
        cls,
        parameters: Sequence[Parameter],
        make: Callable[..., Design],
        predict: Callable[..., tuple[Any, Any]],
        count: int,
    ) -> "Offer":
        """``predict`` takes ``count`` values, and gives both arrays over the other parameters.

        It raises a ``ValueError`` for a design that does not fit the frame.
        """
        sinr_db, share = np.zeros((2, *(len(parameter.values) for parameter in parameters)))
        for at in np.ndindex(share.shape[:count]):
            with contextlib.suppress(ValueError):
                values = (p.values[i] for p, i in zip(parameters, at, strict=False))
                sinr_db[at], share[at] = predict(*values)
        return cls(parameters, make, sinr_db, share)

    def design(self, at: Position) -> Design:
        return self.make(*(p.values[i] for p, i in zip(self.parameters, at, strict=True)))

    def neighbours(self, at: Position) -> Iterator[tuple[str, Position]]:
        """The next other design to either side along each parameter, with that one's name."""
        own = self.design(at)
        for axis, parameter in enumerate(self.parameters):
            for steps in range(at[axis] - 1, -1, -1), range(at[axis] + 1, len(parameter.values)):
                line = ((*at[:axis], step, *at[axis + 1 :]) for step in steps)
                if other := next((x for x in line if self.share[x] and self.design(x) != own), ()):
                    yield parameter.name, other

    def edges(self, at: Position) -> list[str]:
        """The parameters that stand at an end which nothing but the offer imposes."""
        return [
            name
            for (name, values, (low, high)), index in zip(self.parameters, at, strict=True)
            if (index == 0 and not low) or (index == len(values) - 1 and not high)
        ]


def mean_snr(case: Case) -> float:
    """In the band. The back-off that an ACLR needs is much the same for all waveforms."""
    backoff_db = max(0.45 * case.aclr_db - 9, 0) * (case.terms == PEAK)
    return float(10 ** ((case.snr_db - backoff_db) / 10) * case.profile.mean_gain)


def sinr_db(case: Case, noise: Any, disturbance: Any, error: Any) -> np.ndarray:
    """For a channel of unit gain, from powers over a data symbol's. ``error`` is the estimate's."""
    ratio = np.maximum(1 - error, 1e-6) / (noise + _GAIN_AT_OUTAGE * disturbance + error)
    return 10 * np.log10(ratio / case.profile.mean_gain)


def paths_of(case: Case) -> DelayProfile:
    """Few enough for the model, with a gain of one."""
    powers, delays = case.profile
    delays = np.maximum(delays, 0)
    if len(delays) > _MOST_PATHS:
        step = delays[-1] / _MOST_PATHS
        powers, delays = DelayProfile.of(powers, np.round(delays / step) * step)
    return DelayProfile(powers / powers.sum(), delays)


def in_time(case: Case, times: np.ndarray) -> np.ndarray:
    """The channel's covariance between these times."""
    return special.j0(2 * np.pi * case.condition.max_doppler * (times[:, None] - times))


def steering(paths: DelayProfile, frequencies: np.ndarray) -> np.ndarray:
    """Its product with its adjoint is the channel's covariance between these frequencies."""
    return np.exp(-2j * np.pi * np.outer(frequencies, paths.delays)) * np.sqrt(paths.powers)


def modes_of(case: Case, duration: float, bandwidth: float) -> np.ndarray:
    """The energies of the channel's independent modes over a frame. They sum to one."""
    paths = paths_of(case)
    count = min(int(4 * case.condition.max_doppler * duration) + 16, 512)
    over_time = np.linalg.eigvalsh(in_time(case, np.arange(count) / count * duration)) / count
    overlaps = np.sinc(bandwidth * (paths.delays[:, None] - paths.delays))
    over_band = np.linalg.eigvalsh(overlaps * np.sqrt(np.outer(paths.powers, paths.powers)))
    energies = np.outer(over_time, over_band).ravel()
    return energies[energies > 1e-7]


def estimation_error(modes: np.ndarray, snr: Any) -> np.ndarray:
    """Of an LMMSE estimate from known symbols whose energy over the noise is ``snr``."""
    return np.sum(modes / (1 + modes * np.asarray(snr)[..., None]), -1)


def geometric(first: float, last: float, ratio: float) -> list[int]:
    """Whole numbers from one to the other, about that far apart."""
    count = int(np.ceil(np.log(max(last / first, 1)) / np.log(ratio))) + 1
    return sorted({round(x) for x in np.geomspace(first, max(first, last), count)})
