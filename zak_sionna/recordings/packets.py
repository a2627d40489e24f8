"""A file as the information bits of numbered frames, and back.

A frame holds a bit that marks the last one, its number, a byte of the file's digest, whole bytes of
payload, zeros, and a CRC, all scrambled. The payloads together hold a label, the file, zeros, and
the label again, so that either end tells the file's length and digest.
"""

import hashlib
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
from sionna.phy.fec.crc import CRCDecoder, CRCEncoder
from sionna.phy.nr.utils import generate_prng_seq

_HEADER, _LENGTH, _DIGEST = 4, 5, 8  # in bytes
_LABEL = _LENGTH + _DIGEST
_LAST = _MOST_FRAMES = 2**23
_SCRAMBLER_SEED = 0x5A4B
_MOST_LISTED = 12


class Framing:
    def __init__(self, num_bits: int) -> None:
        self._encoder = CRCEncoder("CRC24A", precision="single")
        self._decoder = CRCDecoder(self._encoder, precision="single")
        self._num_checked = num_bits - self._encoder.crc_length
        self.payload = self._num_checked // 8 - _HEADER
        if self.payload < 1:
            raise ValueError(
                f"A frame of {num_bits} information bits has no room beside its number and its "
                "CRC: raise the modulation, the code rate or the grid to at least 64 bits."
            )
        self._scrambler = generate_prng_seq(num_bits, _SCRAMBLER_SEED).astype(bool)

    def packets(self, content: bytes) -> np.ndarray:
        """Bytes ``[frames, header and payload]``."""
        count = _num_frames(len(content), self.payload)
        if count > _MOST_FRAMES:
            raise ValueError(
                f"{len(content)} bytes take {count} frames, and their numbers end at {_MOST_FRAMES}"
                ": split the file, or use larger frames."
            )
        label = len(content).to_bytes(_LENGTH) + _digest(content)
        stream = (label + content).ljust(count * self.payload - _LABEL, b"\0") + label
        numbers = np.arange(count) + _LAST * (np.arange(count) == count - 1)
        headers = (256 * numbers + label[-1]).astype(">u4").view(np.uint8)
        parts = headers, np.frombuffer(stream, np.uint8)
        return np.hstack([part.reshape(count, -1) for part in parts])

    def bits(self, packets: np.ndarray) -> np.ndarray:
        bits = np.unpackbits(packets, -1, self._num_checked).astype(np.float32)
        return (np.asarray(self._encoder(bits)) > 0) ^ self._scrambler

    def checked(self, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The packets, and whether each meets its CRC."""
        plain, is_valid = self._decoder(((bits > 0) ^ self._scrambler).astype(np.float32))
        packets = np.packbits(np.asarray(plain) > 0, -1)[..., : _HEADER + self.payload]
        return packets, np.asarray(is_valid)[..., 0]


@dataclass(frozen=True)
class Delivery:
    """``content`` has zeros for what is missing, and ``problem`` is empty if it is all right."""

    content: bytes
    problem: str = ""


@dataclass
class Assembly:
    """The frames that have met their CRC, for each file that a capture holds."""

    payload: int
    files: dict[int, dict[int, bytes]] = field(default_factory=dict)
    counts: dict[int, int] = field(default_factory=dict)
    is_mixed: bool = False

    def add(self, packet: np.ndarray) -> None:
        number, tag = divmod(int.from_bytes(packet[:_HEADER].tobytes()), 256)
        if number >= _LAST:
            self.counts[tag] = number - _LAST + 1
        payload = packet[_HEADER:].tobytes()
        self.is_mixed |= (
            self.files.setdefault(tag, {}).setdefault(number % _LAST, payload) != payload
        )

    def delivery(self) -> Delivery:
        """Of the file that has the most frames."""
        if not self.files:
            return Delivery(b"", "No frame was found.")
        tag, frames = max(self.files.items(), key=lambda item: len(item[1]))
        label, count = self._label(frames, self.counts.get(tag)), self.counts.get(tag)
        length = int.from_bytes(label[:_LENGTH]) if label else None
        if length is not None:
            count = _num_frames(length, self.payload)
        known = min(count or max(frames) + 1, _MOST_FRAMES)
        blank = bytes(self.payload)
        stream = b"".join(frames.get(number, blank) for number in range(known))
        content = stream[_LABEL:][:length]
        if label and _digest(content) == label[_LENGTH:]:
            return Delivery(content)
        missing = [number for number in range(known) if number not in frames]
        if self.is_mixed or (label and not missing):
            return Delivery(
                b"", "The frames contradict each other: cut the capture to one transmission."
            )
        problems = [self._in_words(missing, known, len(content))] if missing else []
        if not label:
            problems.append("The file's length is lost, so its end may be missing or too long.")
        return Delivery(content, " ".join(problems))

    def _label(self, frames: dict[int, bytes], count: int | None) -> bytes | None:
        needed = -(-_LABEL // self.payload)
        for first, part in (0, slice(_LABEL)), ((count or 0) - needed, slice(-_LABEL, None)):
            if all(number in frames for number in range(first, first + needed)):
                return b"".join(frames[number] for number in range(first, first + needed))[part]
        return None

    def _in_words(self, missing: list[int], count: int, length: int) -> str:
        runs = [
            [n for _, n in run] for _, run in groupby(enumerate(missing), lambda x: x[1] - x[0])
        ]
        listed = []
        for first, last in ((run[0], run[-1]) for run in runs[:_MOST_LISTED]):
            low, high = (np.clip(n * self.payload - _LABEL, 0, length) for n in (first, last + 1))
            numbers = str(first) if first == last else f"{first} to {last}"
            listed.append(numbers + (f" (bytes {low} to {high - 1})" if high > low else ""))
        more = f", and {len(runs) - _MOST_LISTED} more runs" * (len(runs) > _MOST_LISTED)
        return f"{len(missing)} of {count} frames are missing: {', '.join(listed)}{more}."


def _num_frames(length: int, payload: int) -> int:
    return -(-(length + 2 * _LABEL) // payload)


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()[:_DIGEST]
