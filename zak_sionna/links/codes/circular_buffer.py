"""The rate matching of TS 38.212, section 5.4.2, with its redundancy versions."""

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GEncoder

from zak_sionna.links.codes.sionna_codes import buffer_positions

# Where redundancy versions 0 to 3 start, in multiples of the lifting size: table 5.4.2.1-2.
_STARTS = {"bg1": (0, 17, 33, 56), "bg2": (0, 13, 25, 43)}
_CORE_ROWS = 4


class CircularBuffer:
    """The bits that can be sent of a codeword: all, or just those that Sionna's encoder sends.

    Attributes:
        places: Each bit's place in the codeword. The filler bits are left out.
    """

    def __init__(self, code: LDPC5GEncoder, is_whole: bool) -> None:
        self._code, self.places = code, buffer_positions(code)[: None if is_whole else code.n]
        self._core = LDPC5GEncoder(code.k, code.k + 2 * code.z, bg=code._bg, precision="single")

    def encode(self, bits: np.ndarray) -> np.ndarray:
        """From ``[count, k]`` to the buffers, as booleans.

        Sionna's encoder stops at a rate of 1/3 or 1/5, before the buffer ends. But each parity bit
        behind the first ``4Z`` is a sum of those and the information bits.
        """
        code, first = self._code, _CORE_ROWS * self._code.z
        parity = np.asarray(self._core(bits.astype(np.float32)))[:, -first:]
        core = np.hstack([bits, np.zeros((len(bits), code.k_ldpc - code.k)), parity])
        extension = (code.pcm[first:, : core.shape[1]] @ core.T).T % 2
        return np.hstack([core, extension])[:, self.places] > 0

    def selection(self, version: int, count: int, num_bits_per_symbol: int) -> np.ndarray:
        """For each of ``count`` bits sent, after the interleaver, its place in the buffer."""
        start = np.searchsorted(self.places, (2 + _STARTS[self._code._bg][version]) * self._code.z)
        in_order = (start + np.arange(count)) % len(self.places)
        return in_order.reshape(num_bits_per_symbol, -1).T.ravel()
