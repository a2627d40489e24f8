"""Reading what a radio has written, a block at a time: SigMF, WAV and raw I/Q."""

import hashlib
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sigmf import SigMFFile

from zak_sionna.arguments import checks
from zak_sionna.recordings.containers import is_sigmf, metadata_of, open_data, wav_metadata

_DATATYPE = re.compile(r"[cr](f32|f64|[iu](8|16|32))(_le|_be)?")
_HEADER, _TRAILER, _START = "core:header_bytes", "core:trailing_bytes", "core:sample_start"
_BLOCK = 2**20
# A converter that spans fewer steps is often at its extremes without having clipped.
_FEWEST_STEPS = 16


class Survey(NamedTuple):
    """``clipped`` is the share of the I and Q values that lie at the capture's extremes."""

    num_samples: int
    clipped: float


class Capture:
    """What the user states replaces what the file says."""

    def __init__(self, path: Path, sample_rate: float | None, datatype: str | None) -> None:
        self.path, self._name = path, repr(str(path))
        metadata: dict[str, Any] = {"global": {}}
        if is_sigmf(path):
            metadata = metadata_of(path)
        elif path.suffix.lower() == ".wav" and datatype is None:
            metadata = wav_metadata(path)
        fields = metadata["global"]
        rate = fields.get("core:sample_rate") if sample_rate is None else sample_rate
        if rate is None or (kind := datatype or fields.get("core:datatype")) is None:
            raise ValueError(
                f"{self._name} does not state its sampling rate and its type of samples: give "
                "--sample-rate and --datatype, such as 2.4MHz and cu8."
            )
        if isinstance(rate, bool) or not isinstance(rate, int | float) or not 0 < rate < 1e13:
            raise ValueError(
                f"The sampling rate {rate!r} is not valid: give --sample-rate in hertz."
            )
        self.sample_rate = float(rate)
        self._datatype = self._complex_type(str(kind).lower(), fields.get("core:num_channels", 1))
        self._dataset, self._sha512 = fields.get("core:dataset"), fields.get("core:sha512")
        self._sample_size = self._recording().get_sample_size()
        self._spans = self._sample_spans(metadata)

    def survey(self) -> Survey:
        """Refuses a capture that is not sound."""
        if self._sha512:
            with open_data(self.path, self._dataset) as file:
                digest = hashlib.file_digest(file, "sha512")  # type: ignore[call-overload]
            if digest.hexdigest() != str(self._sha512).lower():
                raise ValueError(
                    f"{self._name} does not match its checksum, so it is truncated or damaged: "
                    "copy it again. To decode what there is, remove core:sha512 from its metadata."
                )
        count, has_q = 0, False
        lows: list[tuple[np.float32, np.intp]] = []
        highs: list[tuple[np.float32, np.intp]] = []
        for block in self.blocks():
            parts = block.view(np.float32)
            if not (is_sound := np.abs(parts) < 1e15).all():
                raise ValueError(
                    f"{self._name} holds NaN or an absurd value at sample "
                    f"{count + is_sound.argmin() // 2}: record it again, or check --datatype."
                )
            has_q, count = has_q or bool(np.any(block.imag != block.imag[0])), count + len(block)
            for extremes, value in (lows, parts.min()), (highs, parts.max()):
                extremes.append((value, np.count_nonzero(parts == value)))
        if not count:
            raise ValueError(f"{self._name} is empty: record it again.")
        if not has_q:
            raise ValueError(f"{self._name} is silent or real-valued: record complex I/Q samples.")
        low, high = min(lows)[0], max(highs)[0]
        if "f" not in self._datatype and high - low < _FEWEST_STEPS:
            return Survey(count, 0.0)
        clipped = sum(often for value, often in lows + highs if value in (low, high))
        return Survey(count, clipped / (2 * count))

    def blocks(self, first: int = 0, count: int | None = None) -> Iterator[np.ndarray]:
        """Complex64 at the radio's own gain, from the sample ``first`` on, in equal blocks."""
        size, recording = self._sample_size, self._recording()
        total = sum(length for _, length in self._spans)
        low, high = np.clip([first, total if count is None else first + count], 0, total)
        bounds = np.linspace(low, high, -(-(high - low) // _BLOCK) + 1).round().astype(int)
        with open_data(self.path, self._dataset) as file:
            for begin, end in itertools.pairwise(bounds):
                data = io.BytesIO()
                for start, length in self._spans:
                    if (wanted := min(end, length) - max(begin, 0)) > 0:
                        file.seek(start + max(begin, 0) * size)
                        data.write(file.read(wanted * size))
                    begin, end = begin - length, end - length
                recording.set_data_file(data_buffer=data, skip_checksum=True)
                with np.errstate(all="ignore"):  # the survey names an absurd value
                    samples = recording.read_samples()
                yield samples

    def _recording(
        self, trailing_bytes: int = 0, headers: tuple[dict[str, int], ...] = ()
    ) -> SigMFFile:
        fields = {"core:datatype": self._datatype, _TRAILER: trailing_bytes}
        captures = [{_START: 0}, *headers]
        metadata = {"global": fields, "captures": captures, "annotations": []}
        return SigMFFile(metadata, autoscale=False)

    def _sample_spans(self, metadata: dict[str, Any]) -> list[tuple[int, int]]:
        """The first byte and the number of whole samples of each stretch between headers."""
        segments = metadata.get("captures")
        headers = tuple(
            {key: checks.integer(key, segment.get(key, 0), 0) for key in (_START, _HEADER)}
            for segment in (segments if isinstance(segments, list) else ())
            if isinstance(segment, dict) and segment.get(_HEADER)
        )
        trailer = checks.integer(_TRAILER, metadata["global"].get(_TRAILER, 0), 0)
        recording = self._recording(trailer, headers)
        with open_data(self.path, self._dataset) as file:
            recording.data_size_bytes = size = file.seek(0, io.SEEK_END)
        spans = [*map(recording.get_capture_byte_boundaries, range(len(headers) + 1))]
        if any(x > y for x, y in itertools.pairwise([*itertools.chain(*spans), size])):
            raise ValueError(
                f"The {_HEADER} and {_TRAILER} of {self._name} do not fit its {size} bytes of "
                "data: copy the data again, or correct the metadata."
            )
        return [(start, (stop - start) // self._sample_size) for start, stop in spans]

    def _complex_type(self, datatype: str, channels: object) -> str:
        """Two real channels are I and Q."""
        if not _DATATYPE.fullmatch(datatype):
            raise ValueError(
                f"The datatype {datatype!r} is unknown: give one such as cf32, ci16, ci8 or cu8."
            )
        if (datatype[0], channels) in (("c", 1), ("r", 2)):
            return "c" + datatype[1:]
        if channels == 1:
            raise ValueError(f"{self._name} is real-valued: record complex I/Q samples.")
        raise ValueError(f"{self._name} has {channels!r} channels: extract one pair of I and Q.")
