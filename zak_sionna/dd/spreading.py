"""Unitary maps from a frame of symbols to an OFDM resource grid, ``[..., symbols, subcarriers]``.

Zak-OTFS over CP-OFDM, MC-OTFS, AFDM and DFT-s-OFDM differ only in this map and in their pilots.
"""

import abc
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import tensorflow as tf

from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.zak import inverse_zak, zak
from zak_sionna.numerics.tensors import dft, idft, phasor


class Spreading(abc.ABC):
    """``shape`` is a frame's, and ``resources`` the numbers of OFDM symbols and subcarriers.

    A symbol is spread evenly over the ``axes`` of the resource grid.
    """

    axes: ClassVar[tuple[int, ...]] = (-2, -1)

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    def resources(self) -> tuple[int, int]:
        return 1, math.prod(self.shape)

    @abc.abstractmethod
    def spread(self, frames: tf.Tensor) -> tf.Tensor: ...

    @abc.abstractmethod
    def despread(self, grids: tf.Tensor) -> tf.Tensor: ...


@dataclass(frozen=True)
class ZakSpreading(Spreading):
    grid: DDGrid

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape

    def spread(self, frames: tf.Tensor) -> tf.Tensor:
        return dft(inverse_zak(self.grid, frames))[..., None, :]

    def despread(self, grids: tf.Tensor) -> tf.Tensor:
        return zak(self.grid, idft(grids[..., 0, :]))


@dataclass(frozen=True)
class SymplecticSpreading(Spreading):
    grid: DDGrid

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape

    @property
    def resources(self) -> tuple[int, int]:
        return self.grid.num_doppler_bins, self.grid.num_delay_bins

    def spread(self, frames: tf.Tensor) -> tf.Tensor:
        return dft(tf.linalg.matrix_transpose(idft(frames)))

    def despread(self, grids: tf.Tensor) -> tf.Tensor:
        return dft(tf.linalg.matrix_transpose(idft(grids)))


@dataclass(frozen=True)
class ChirpSpreading(Spreading):
    """The spectrum of AFDM's samples, centred so that an OFDM modulator gives them back."""

    size: int
    c1: float
    c2: float

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def spread(self, frames: tf.Tensor) -> tf.Tensor:
        in_time, on_symbols = self._chirps(frames.dtype)
        return dft(idft(frames * on_symbols) * in_time)[..., None, :]

    def despread(self, grids: tf.Tensor) -> tf.Tensor:
        in_time, on_symbols = map(tf.math.conj, self._chirps(grids.dtype))
        return dft(idft(grids[..., 0, :]) * in_time) * on_symbols

    def prefix_turns(self, length: int) -> np.ndarray:
        """What the chirp-periodic prefix adds to the phase of a cyclic one."""
        return -self.c1 * (self.size**2 + 2 * self.size * np.arange(-length, 0))

    @property
    def has_cyclic_prefix(self) -> bool:
        turns = self.prefix_turns(2)
        return bool(np.allclose(turns, turns.round(), 0, 1e-6))

    def _chirps(self, dtype: tf.DType) -> tuple[tf.Tensor, tf.Tensor]:
        n = np.arange(self.size, dtype=float)
        centring = n * (self.size // 2) / self.size
        return phasor(self.c1 * n**2 + centring, dtype), phasor(self.c2 * n**2, dtype)


@dataclass(frozen=True)
class DFTSpreading(Spreading):
    num_symbols: int
    num_subcarriers: int
    axes: ClassVar[tuple[int, ...]] = (-1,)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.resources

    @property
    def resources(self) -> tuple[int, int]:
        return self.num_symbols, self.num_subcarriers

    def spread(self, frames: tf.Tensor) -> tf.Tensor:
        return dft(frames)

    def despread(self, grids: tf.Tensor) -> tf.Tensor:
        return idft(grids)


@dataclass(frozen=True)
class NoSpreading(DFTSpreading):
    axes = ()

    def spread(self, frames: tf.Tensor) -> tf.Tensor:
        return frames

    def despread(self, grids: tf.Tensor) -> tf.Tensor:
        return grids
