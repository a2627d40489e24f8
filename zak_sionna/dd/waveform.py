"""A waveform is a unitary map from a frame's symbols to its samples."""

import abc
import math
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.value import Value
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.zak import inverse_zak, zak
from zak_sionna.numerics.convolution import in_turn
from zak_sionna.numerics.tensors import dft, idft, reshape_last

_NUM_PROBES, _TOLERANCE = 8, 1e-4


@dataclass(frozen=True)
class Waveform(Value, abc.ABC):
    """Base class of waveforms: a unitary map from the symbols of a frame to its time samples.

    A subclass is a frozen dataclass with :meth:`modulate` and :meth:`demodulate`. Its samples are
    sent on the grid's pulse, as those of Zak-OTFS are, and the pilots are laid on its ``[M, N]``
    symbols. Give it as the ``waveform`` of :class:`IterativeLink`, :class:`PrecodedLink` or
    :class:`FrameConfig`. Both methods get tensors in the link's precision. See :doc:`/waveforms`.

    Attributes:
        interleave: Set it in a subclass whose symbols each take only a part of the frame. A fixed
            permutation of the data then gives every code block the whole frame's diversity.
    """

    interleave = False

    @abc.abstractmethod
    def modulate(self, x: tf.Tensor) -> tf.Tensor:
        """From complex symbols ``[..., M, N]`` to time samples ``[..., MN]``."""

    @abc.abstractmethod
    def demodulate(self, s: tf.Tensor) -> tf.Tensor:
        """The inverse of :meth:`modulate`. A link reshapes its result to ``[..., M, N]``."""


@dataclass(frozen=True)
class ZakOTFS(Waveform):
    grid: DDGrid

    def modulate(self, x: tf.Tensor) -> tf.Tensor:
        return inverse_zak(self.grid, x)

    def demodulate(self, s: tf.Tensor) -> tf.Tensor:
        return zak(self.grid, s)


@dataclass(frozen=True)
class CPFreeOFDM(Waveform):
    """OFDM without a cyclic prefix, on the grid's pulse, with its code blocks interleaved.

    Each run of ``num_subcarriers`` symbols, taken row by row, goes through one inverse DFT. The
    turbo receiver undoes the interference between subcarriers and between OFDM symbols.

    Args:
        num_subcarriers: The size of the DFT. It must divide :math:`MN`.

    Example:
        >>> link = zs.IterativeLink(waveform=zs.CPFreeOFDM(num_subcarriers=18))
        >>> link.num_data_symbols, link.time_bandwidth == zs.IterativeLink().time_bandwidth
        (308, True)
    """

    num_subcarriers: int
    interleave = True

    def __post_init__(self) -> None:
        self._store(num_subcarriers=checks.integer("num_subcarriers", self.num_subcarriers, 1))

    def modulate(self, x: tf.Tensor) -> tf.Tensor:
        """From complex symbols ``[..., M, N]`` to time samples ``[..., MN]``."""
        x = tf.convert_to_tensor(x)
        size = x.shape[-2] * x.shape[-1]
        return reshape_last(idft(reshape_last(x, 2, self._resources(size))), 2, [size])

    def demodulate(self, s: tf.Tensor) -> tf.Tensor:
        """From time samples ``[..., MN]`` to ``[..., OFDM symbols, num_subcarriers]``."""
        s = tf.convert_to_tensor(s)
        return dft(reshape_last(s, 1, self._resources(s.shape[-1])))

    def _resources(self, size: int) -> tuple[int, int]:
        if size % (count := self.num_subcarriers):
            divisors = (x for x in range(1, size + 1) if not size % x)
            nearest = sorted(divisors, key=lambda x: abs(x - count))[:2]
            raise ValueError(
                f"num_subcarriers={count} does not divide the {size} symbols of a frame: give "
                f"{' or '.join(map(str, sorted(nearest)))}, or change the grid."
            )
        return size // count, count


@dataclass(frozen=True, eq=False)
class Transform:
    """Calls a waveform on one batch axis and in one precision, whatever its own caller has."""

    waveform: Waveform
    shape: tuple[int, int]
    dtype: tf.DType

    @property
    def is_zak(self) -> bool:
        return isinstance(self.waveform, ZakOTFS)

    def modulate(self, x: tf.Tensor) -> tf.Tensor:
        return self._through("modulate", x, self.shape, (math.prod(self.shape),))

    def demodulate(self, s: tf.Tensor) -> tf.Tensor:
        return self._through("demodulate", s, (math.prod(self.shape),), self.shape)

    def _through(
        self, name: str, x: tf.Tensor, before: tuple[int, ...], after: tuple[int, ...]
    ) -> tf.Tensor:
        method, leading = getattr(self.waveform, name), x.shape[: -len(before)]
        if self.is_zak:
            return method(x)
        rows = tf.reshape(tf.cast(x, self.dtype), [leading.num_elements() or -1, *before])
        y = tf.convert_to_tensor(in_turn(method, rows))
        if y.shape[1:].num_elements() not in (None, math.prod(after)) or not y.dtype.is_complex:
            raise ValueError(
                f"{type(self.waveform).__name__}.{name} returns {y.dtype.name} of shape {y.shape} "
                f"for an input of shape {rows.shape}: return complex {['...', *after]}."
            )
        y = tf.reshape(y, tf.concat([tf.shape(x)[: -len(before)], after], 0))
        return tf.ensure_shape(tf.cast(y, x.dtype), [*leading, *after])

    def check(self) -> "Transform":
        """Refuse a map that is not unitary: the SNR and the receiver both presume that it is."""
        x = np.random.default_rng(0).normal(size=(_NUM_PROBES, *self.shape, 2)) @ [1, 1j]
        x[0] = x[1] + 2j * x[2]
        with tf.init_scope():
            s = self.modulate(tf.constant(x))
            back, s = self.demodulate(s).numpy(), s.numpy()
        rows = s.reshape(_NUM_PROBES, -1), x.reshape(_NUM_PROBES, -1)
        inner = [v @ v.conj().T for v in rows]
        gain = np.trace(inner[0]).real / np.trace(inner[1]).real
        for found, wanted, fault, remedy in (
            (s[0], s[1] + 2j * s[2], "modulate is not linear", "use a linear map"),
            (
                inner[0],
                inner[1],
                f"modulate multiplies the energy by {gain:.4g} and changes inner products",
                "make its carriers orthonormal",
            ),
            (back, x, "demodulate does not invert modulate", "make it the conjugate transpose"),
        ):
            if not (error := np.linalg.norm(found - wanted) / np.linalg.norm(wanted)) < _TOLERANCE:
                raise ValueError(
                    f"waveform={type(self.waveform).__name__} is not unitary: {fault}, with a "
                    f"relative error of {error:.3g} where {_TOLERANCE:g} is allowed: {remedy}."
                )
        return self


def transform_of(waveform: object, grid: DDGrid, dtype: tf.DType) -> Transform:
    """``None`` stands for Zak-OTFS."""
    if waveform is None:
        return Transform(ZakOTFS(grid), grid.shape, dtype)
    return Transform(check_waveform(waveform), grid.shape, dtype).check()


def check_waveform(waveform: object) -> Waveform:
    return checks.instance("waveform", waveform, Waveform, "CPFreeOFDM(num_subcarriers=18)")
