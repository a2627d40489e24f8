"""Modulators and demodulators of the waveforms that spread their symbols over CP-OFDM."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_array
from zak_sionna.dd.grid import DDGrid, check_grid
from zak_sionna.dd.spreading import (
    ChirpSpreading,
    DFTSpreading,
    Spreading,
    SymplecticSpreading,
    ZakSpreading,
)
from zak_sionna.layers.base import Layer
from zak_sionna.layers.internals import with_autograph
from zak_sionna.layers.serialization import serializable
from zak_sionna.numerics.tensors import pad_axis, phasor

_LARGEST = 2**20


class OnOFDM(Layer):
    """Base of both directions. The subcarriers lie in the middle of the FFT."""

    _block: Any = None

    def _use(self, spreading: Spreading, prefix: int, fft_size: int | None) -> None:
        self._spreading, (count, used) = spreading, spreading.resources
        size = checks.integer("fft_size", used if fft_size is None else fft_size, used, _LARGEST)
        if checks.integer("cyclic_prefix_length", prefix, 0) > size:
            raise ValueError(
                f"cyclic_prefix_length={prefix} is longer than the symbol of {size} samples: "
                "shorten it, or use more subcarriers."
            )
        self.fft_size, self.cyclic_prefix_length = size, int(prefix)
        self._below, self._length = size // 2 - used // 2, count * (size + prefix)

    def _modulate(self, x: Any) -> tf.Tensor:
        x = as_array("x", x, self._spreading.shape, "a frame's symbols", self.cdtype)
        grids = self._spreading.spread(x)
        grids = pad_axis(grids, self._below, self.fft_size - grids.shape[-1] - self._below, -1)
        samples = self._through(grids, OFDMModulator, self.cyclic_prefix_length)
        return tf.ensure_shape(samples, [*grids.shape[:-2], self._length])

    def _demodulate(self, r: Any) -> tf.Tensor:
        r = as_array("r", r, [self._length], "the modulator's samples", self.cdtype)
        sizes = self.fft_size, 0, self.cyclic_prefix_length
        grids = self._through(r, OFDMDemodulator, *sizes)
        grids = grids[..., self._below :][..., : self._spreading.resources[1]]
        grids = tf.ensure_shape(grids, [*r.shape[:-1], *self._spreading.resources])
        return self._spreading.despread(grids)

    def _through(self, x: tf.Tensor, kind: type, *sizes: int) -> tf.Tensor:
        """Sionna's FFT has ``config.precision``, whatever its block's."""
        before, config.precision = config.precision, self.precision
        try:
            if self._block is None:
                with tf.init_scope():  # Sionna checks its sizes in Python
                    self._block = kind(*sizes, precision=self.precision)
                    self._block(tf.zeros([size or 1 for size in x.shape], x.dtype))
            return with_autograph(self._block.__call__)(x)
        finally:
            config.precision = before


class OfGrid(OnOFDM):
    _SPREADING: Any

    def __init__(
        self,
        grid: DDGrid,
        cyclic_prefix_length: int = 0,
        fft_size: int | None = None,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.grid = check_grid(grid)
        self._use(self._SPREADING(grid), cyclic_prefix_length, fft_size)


class OfChirps(OnOFDM):
    def __init__(
        self,
        num_chirps: int,
        c1: float,
        c2: float = 0.0,
        cyclic_prefix_length: int = 0,
        fft_size: int | None = None,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.num_chirps = checks.integer("num_chirps", num_chirps, 1, _LARGEST)
        self.c1, self.c2 = checks.number("c1", c1), checks.number("c2", c2)
        self._chirps = ChirpSpreading(self.num_chirps, self.c1, self.c2)
        self._use(self._chirps, cyclic_prefix_length, fft_size)
        if self.fft_size > num_chirps and not self._chirps.has_cyclic_prefix:
            raise ValueError(
                f"fft_size={fft_size} oversamples, which needs a prefix that is cyclic: make both "
                f"2·c1·num_chirps and c1·num_chirps² whole numbers, not c1={c1:g}."
            )


class OfSymbols(OnOFDM):
    def __init__(
        self,
        num_ofdm_symbols: int,
        num_subcarriers: int,
        cyclic_prefix_length: int = 0,
        fft_size: int | None = None,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.num_ofdm_symbols = checks.integer("num_ofdm_symbols", num_ofdm_symbols, 1, _LARGEST)
        self.num_subcarriers = checks.integer("num_subcarriers", num_subcarriers, 1, _LARGEST)
        spreading = DFTSpreading(self.num_ofdm_symbols, self.num_subcarriers)
        self._use(spreading, cyclic_prefix_length, fft_size)


@serializable
class ZakOFDMModulator(OfGrid):
    r"""Modulator for Zak-OTFS over CP-OFDM: a frame on the :math:`MN` subcarriers of one symbol.

    .. math::
        S[i] = \frac{1}{\sqrt M} \sum_k x[k, i \bmod N] \, e^{-j 2 \pi i k / MN}

    With :math:`M = 1` it is Sionna's ``OFDMModulator``.

    Args:
        grid: The grid. Its pulse has no effect.
        cyclic_prefix_length: The samples of the cyclic prefix.
        fft_size: The samples of a symbol without it, by default as many as there are subcarriers.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: Complex ``[..., M, N]``.

    Outputs:
        s: Complex ``[..., cyclic_prefix_length + fft_size]``.

    Example:
        >>> zs.ZakOFDMModulator(zs.DDGrid(18, 18), 2)(np.ones((18, 18))).shape
        TensorShape([326])
    """

    _SPREADING = ZakSpreading

    def call(self, x: Any) -> tf.Tensor:
        return self._modulate(x)


@serializable
class MCOTFSModulator(OfGrid):
    r"""Multicarrier OTFS (MC-OTFS) modulator: :math:`N` OFDM symbols of :math:`M` subcarriers.

    .. math::
        X[n, m] = \frac{1}{\sqrt{MN}} \sum_{k, l} x[k, l] \, e^{j 2 \pi (n l / N - m k / M)}

    Args:
        grid: The grid. Its pulse has no effect.
        cyclic_prefix_length: The samples of each symbol's cyclic prefix.
        fft_size: The samples of a symbol without it, by default :math:`M`.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: Complex ``[..., M, N]``.

    Outputs:
        s: Complex ``[..., N · (cyclic_prefix_length + fft_size)]``.

    Example:
        >>> zs.MCOTFSModulator(zs.DDGrid(18, 18), 2)(np.ones((18, 18))).shape
        TensorShape([360])
    """

    _SPREADING = SymplecticSpreading

    def call(self, x: Any) -> tf.Tensor:
        return self._modulate(x)


@serializable
class AFDMModulator(OfChirps):
    r"""Affine frequency-division multiplexing (AFDM) modulator, with a chirp-periodic prefix.

    .. math::
        s[n] = \frac{1}{\sqrt L} \sum_m x[m] \, e^{j 2 \pi (c_1 n^2 + c_2 m^2 + n m / L)}

    Args:
        num_chirps: The number of carriers :math:`L`.
        c1: The chirp rate. A delay of one sample moves a symbol by :math:`2 L c_1` carriers.
        c2: The rate of the chirp on the symbols.
        cyclic_prefix_length: The samples of the prefix.
        fft_size: The samples without it, by default :math:`L`. More interpolate between those.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: Complex ``[..., L]``.

    Outputs:
        s: Complex ``[..., cyclic_prefix_length + fft_size]``.

    Example:
        >>> zs.AFDMModulator(324, c1=5 / 648, cyclic_prefix_length=2)(np.ones(324)).shape
        TensorShape([326])
    """

    def call(self, x: Any) -> tf.Tensor:
        turns = np.pad(self._chirps.prefix_turns(self.cyclic_prefix_length), (0, self.fft_size))
        return self._modulate(x) * phasor(turns, self.cdtype)


@serializable
class DFTsOFDMModulator(OfSymbols):
    """DFT-spread OFDM (DFT-s-OFDM) modulator: the transform precoding of TS 38.211, then CP-OFDM.

    Args:
        num_ofdm_symbols: The OFDM symbols of a frame.
        num_subcarriers: The size of each one's DFT.
        cyclic_prefix_length: The samples of each one's cyclic prefix.
        fft_size: The samples of a symbol without it, by default ``num_subcarriers``.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Inputs:
        x: Complex ``[..., num_ofdm_symbols, num_subcarriers]``.

    Outputs:
        s: Complex ``[..., num_ofdm_symbols · (cyclic_prefix_length + fft_size)]``.

    Example:
        >>> zs.DFTsOFDMModulator(14, 12, 9, fft_size=128)(np.ones((14, 12))).shape
        TensorShape([1918])
    """

    def call(self, x: Any) -> tf.Tensor:
        return self._modulate(x)


@serializable
class ZakOFDMDemodulator(OfGrid):
    """Demodulator for Zak-OTFS over CP-OFDM: the inverse of :class:`ZakOFDMModulator`.

    It takes the same arguments, and maps the samples ``r`` back to frames.

    Example:
        >>> zs.ZakOFDMDemodulator(zs.DDGrid(18, 18), 2)(np.ones(326)).shape
        TensorShape([18, 18])
    """

    _SPREADING = ZakSpreading

    def call(self, r: Any) -> tf.Tensor:
        return self._demodulate(r)


@serializable
class MCOTFSDemodulator(OfGrid):
    """MC-OTFS demodulator: the inverse of :class:`MCOTFSModulator`.

    It takes the same arguments, and maps the samples ``r`` back to frames.

    Example:
        >>> zs.MCOTFSDemodulator(zs.DDGrid(18, 18), 2)(np.ones(360)).shape
        TensorShape([18, 18])
    """

    _SPREADING = SymplecticSpreading

    def call(self, r: Any) -> tf.Tensor:
        return self._demodulate(r)


@serializable
class AFDMDemodulator(OfChirps):
    """AFDM demodulator: the inverse of :class:`AFDMModulator`.

    It takes the same arguments, and maps the samples ``r`` back to frames.

    Example:
        >>> zs.AFDMDemodulator(324, 5 / 648)(np.ones(324)).shape
        TensorShape([324])
    """

    def call(self, r: Any) -> tf.Tensor:
        return self._demodulate(r)


@serializable
class DFTsOFDMDemodulator(OfSymbols):
    """DFT-s-OFDM demodulator: the inverse of :class:`DFTsOFDMModulator`.

    It takes the same arguments, and maps the samples ``r`` back to frames.

    Example:
        >>> zs.DFTsOFDMDemodulator(14, 12)(np.ones(168)).shape
        TensorShape([14, 12])
    """

    def call(self, r: Any) -> tf.Tensor:
        return self._demodulate(r)
