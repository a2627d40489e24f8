"""An OFDM frame that fills the bandwidth and the duration of a delay-Doppler grid."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from sionna.phy import ofdm

from zak_sionna.arguments import checks
from zak_sionna.dd.grid import DDGrid

_ROUNDING = 1e-6


@dataclass(frozen=True)
class OFDMLayout:
    """Sizes in samples, symbols and subcarriers; ``spacing`` is in hertz.

    Streams that are sent side by side have their pilots on neighbouring subcarriers, and are silent
    on those of the others. ``pilot_power`` is over that of the data. The first ``ramp`` samples
    of the ``prefix`` fade in, while the symbol before fades out.
    """

    spacing: float
    num_subcarriers: int
    fft_size: int
    prefix: int
    num_symbols: int
    pilot_spacing: tuple[int, int]
    num_streams: int = 1
    pilot_power: float = 1.0
    ramp: int = 0

    @classmethod
    def of(
        cls,
        grid: DDGrid,
        spacing: float,
        prefix: float,
        pilot_spacing: Any,
        num_streams: int = 1,
        oversampling: int = 4,
        window_length: float = 0.0,
    ) -> "OFDMLayout":
        low, high = 3 / grid.occupied_duration, grid.bandwidth / 2
        if low > high:
            raise ValueError(f"A grid of {grid.shape} has no room for OFDM: use a larger one.")
        spacing = checks.number(
            "subcarrier_spacing", spacing, min(low, grid.doppler_period), high, "hertz"
        )
        num_subcarriers = cls.subcarriers_in(grid, spacing)
        one = cls.without_pilots(spacing, num_subcarriers, 1, prefix, oversampling, window_length)
        room = grid.occupied_duration * one.sampling_frequency - one.ramp
        num_symbols = math.floor(room / one.symbol_length + _ROUNDING)
        if np.shape(pilot_spacing) != (2,):
            raise ValueError(f"pilot_spacing={pilot_spacing!r}: give (symbols, subcarriers).")
        in_time, in_frequency = (checks.integer("pilot_spacing", s, 1) for s in pilot_spacing)
        if num_subcarriers < num_streams:
            raise ValueError(
                f"num_tx_ant={num_streams} pilots do not fit {num_subcarriers} subcarriers: lower "
                "subcarrier_spacing, or use a larger grid."
            )
        sizes = num_subcarriers, one.fft_size, one.prefix, num_symbols
        layout = cls(spacing, *sizes, (in_time, in_frequency), num_streams, ramp=one.ramp)
        if num_symbols < 1 or layout.num_data_symbols < 1:
            raise ValueError(
                f"pilot_spacing={pilot_spacing} leaves no data on {num_symbols} symbols of "
                f"{num_subcarriers} subcarriers: space the pilots wider, or use a larger grid."
            )
        return layout

    @staticmethod
    def subcarriers_in(grid: DDGrid, spacing: float) -> int:
        return math.floor(grid.bandwidth / spacing + _ROUNDING)

    @classmethod
    def without_pilots(
        cls,
        spacing: float,
        num_subcarriers: int,
        num_symbols: int,
        prefix: float,
        oversampling: int,
        window_length: float,
    ) -> "OFDMLayout":
        """For a frame that brings its own, or is yet to get them."""
        fft_size = 2 ** math.ceil(math.log2(oversampling * num_subcarriers))
        rate = fft_size * spacing
        prefix = checks.number("cyclic_prefix", prefix, 0, 1 / spacing, "seconds")
        window = checks.number("window_length", window_length, 0, 1 / spacing - prefix, "seconds")
        ramp = math.ceil(window * rate - _ROUNDING)
        length = min(math.ceil(prefix * rate - _ROUNDING) + ramp, fft_size)
        return cls(spacing, num_subcarriers, fft_size, length, num_symbols, (1, 1), ramp=ramp)

    @property
    def stretch(self) -> float:
        """A symbol's energy with its prefix, over that without."""
        # Two unrelated symbols under a raised cosine have three quarters of the energy of one.
        return (self.symbol_length - self.ramp / 4) / self.fft_size

    @property
    def rising(self) -> np.ndarray:
        """The window over the ``ramp``."""
        return np.sin(np.pi / 2 * (np.arange(self.ramp) + 0.5) / max(self.ramp, 1)) ** 2

    @property
    def cyclic_prefix(self) -> float:
        """In seconds, without the ramp."""
        return (self.prefix - self.ramp) / self.sampling_frequency

    @property
    def sampling_frequency(self) -> float:
        return self.fft_size * self.spacing

    @property
    def symbol_length(self) -> int:
        return self.fft_size + self.prefix

    @property
    def symbol_duration(self) -> float:
        return self.symbol_length / self.sampling_frequency

    @property
    def num_samples(self) -> int:
        return self.num_symbols * self.symbol_length

    @property
    def times(self) -> np.ndarray:
        """Those of the samples, with the last symbol's fading out."""
        indices = np.arange(self.num_samples + self.ramp) - self.num_samples / 2
        return indices / self.sampling_frequency

    @property
    def subcarriers(self) -> np.ndarray:
        """The used subcarriers, counted from the carrier frequency."""
        return np.arange(self.num_subcarriers) - self.num_subcarriers // 2

    @property
    def guard_carriers(self) -> tuple[int, int]:
        """The unused bins of the FFT, below and above."""
        below = self.fft_size // 2 - self.num_subcarriers // 2
        return below, self.fft_size - below - self.num_subcarriers

    @property
    def pilot_symbols(self) -> np.ndarray:
        return _lattice(self.num_symbols, self.pilot_spacing[0])

    @property
    def pilot_subcarriers(self) -> np.ndarray:
        """As ``[pilots, streams]``. There are fewer than were asked for if no more fit."""
        size, streams = self.num_subcarriers, self.num_streams
        first = _lattice(size - streams + 1, self.pilot_spacing[1], size // streams)
        return first[:, None] + np.arange(streams)

    @property
    def num_data_symbols(self) -> int:
        num_pilots = len(self.pilot_symbols) * self.pilot_subcarriers.size
        return self.num_symbols * self.num_subcarriers - num_pilots

    @property
    def mean_power(self) -> float:
        """Of a stream's resource elements, pilots included."""
        return 1 + (self.pilot_power - 1) * float(self.pilot_mask.mean())

    @property
    def pilot_mask(self) -> np.ndarray:
        """Where any stream has a pilot, ``[symbols, subcarriers]``."""
        mask = np.zeros((self.num_symbols, self.num_subcarriers), bool)
        mask[self.pilot_symbols[:, None], self.pilot_subcarriers.ravel()] = True
        return mask

    @property
    def pilots(self) -> np.ndarray:
        """What each stream sends there, ``[streams, pilots]``."""
        count, streams = self.pilot_mask.sum(), self.num_streams
        # Fixed pseudo-random QPSK: equal pilots would add up coherently in the interference.
        pilots = np.exp(0.5j * np.pi * (np.random.RandomState(0).randint(4, size=count) + 0.5))
        # A stream puts the energy that it saves on the others' pilots into its own.
        own = np.arange(count) % streams == np.c_[:streams]
        return pilots * own * math.sqrt(streams * self.pilot_power)

    @property
    def pilot_interval(self) -> float:
        """The longest time from one pilot to the next, in seconds."""
        gap = np.diff(self.pilot_symbols).max(initial=0)
        return float(gap * self.symbol_duration)

    def warn_about_aliasing(self, max_delay: float, max_doppler: float) -> None:
        """The sampling theorem, for the pilots in time and in frequency."""
        in_frequency = np.diff(self.pilot_subcarriers[:, 0]).max(initial=0) * self.spacing
        for gap, unit, spread, cause, remedy in (
            (
                self.pilot_interval,
                "s",
                2 * max_doppler,
                f"Doppler shifts up to {max_doppler:.4g} Hz",
                "raise",
            ),
            (in_frequency, "Hz", max_delay, f"delays up to {max_delay:.3g} s", "lower"),
        ):
            if gap * spread > 1:
                checks.warn(
                    f"The pilots lie {gap:.3g} {unit} apart, and {cause} need one every "
                    f"{1 / spread:.3g} {unit}. Expect an error floor: lower pilot_spacing, or "
                    f"{remedy} subcarrier_spacing.",
                    checks.ErrorFloorWarning,
                )

    def used(self, grids: Any) -> Any:
        """The subcarriers among the FFT's bins, on the last axis."""
        return grids[..., self.guard_carriers[0] : self.fft_size - self.guard_carriers[1]]

    def resource_grid(self, precision: str) -> ofdm.ResourceGrid:
        streams = self.num_streams
        mask = np.tile(self.pilot_mask, (1, streams, 1, 1))
        return ofdm.ResourceGrid(
            self.num_symbols,
            self.fft_size,
            self.spacing,
            num_streams_per_tx=streams,
            cyclic_prefix_length=self.prefix,
            num_guard_carriers=self.guard_carriers,
            pilot_pattern=ofdm.PilotPattern(mask, self.pilots[None], precision=precision),
            precision=precision,
        )


def _lattice(size: int, spacing: int, most: float = math.inf) -> np.ndarray:
    """The fewest evenly spread indices from the first to the last, at most ``spacing`` apart."""
    count = int(min(math.ceil((size - 1) / spacing) + 1, most))
    return np.linspace(0, size - 1, count).round().astype(int)
