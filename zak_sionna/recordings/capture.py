"""Reading what a radio has written, a block at a time: SigMF, its archives, and raw I/Q.

The ``sigmf`` package would map a whole data file into memory, and unpack a whole archive.
"""

import contextlib
import hashlib
import json
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

META, DATA = ".sigmf-meta", ".sigmf-data"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_DATATYPE = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?")
_LONGEST_METADATA = 2**24
_BLOCK = 2**20
_DAMAGE = tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error


@dataclass(frozen=True)
class Capture:
    """``component`` is the type of the I and of the Q of a sample."""

    path: Path
    sample_rate: float
    component: np.dtype
    sha512: str | None = None

    @classmethod
    def of(cls, path: Path, sample_rate: float | None, datatype: str | None) -> "Capture":
        """What the user states replaces what the metadata say."""
        fields = metadata_of(path)["global"] if is_sigmf(path) else {}
        rate = fields.get("core:sample_rate") if sample_rate is None else sample_rate
        kind = datatype or fields.get("core:datatype")
        if rate is None or kind is None:
            raise ValueError(
                f"{str(path)!r} does not state its sampling rate and its type of samples: give "
                "--sample-rate and --datatype, such as 2.4MHz and cu8."
            )
        if isinstance(rate, bool) or not isinstance(rate, int | float) or not 0 < rate < 1e13:
            raise ValueError(
                f"The sampling rate {rate!r} is not valid: give --sample-rate in hertz."
            )
        if (channels := fields.get("core:num_channels", 1)) != 1:
            raise ValueError(f"{str(path)!r} has {channels!r} channels: extract one of them.")
        if "core:dataset" in fields:
            raise ValueError(
                f"{str(path)!r} describes the foreign file {fields['core:dataset']!r}: give that "
                "file's bare samples, with --sample-rate and --datatype."
            )
        checksum = fields.get("core:sha512")
        return cls(path, float(rate), _component(kind), checksum and str(checksum).lower())

    def survey(self) -> int:
        """The number of samples, once all of them have been found sound."""
        digest, count, has_q, name = hashlib.sha512(), 0, False, repr(str(self.path))
        for block in self._bytes():
            if len(block) % (2 * self.component.itemsize):
                raise ValueError(
                    f"{name} ends within a sample, so it is truncated or of another type: copy it "
                    "again, or check --datatype."
                )
            if self.sha512:
                digest.update(block)
            parts = np.frombuffer(block, self.component)
            if self.component.kind == "f" and not (is_sound := np.abs(parts) < 1e15).all():
                raise ValueError(
                    f"{name} holds NaN or an absurd value at sample "
                    f"{count + is_sound.argmin() // 2}: record it again, or check --datatype."
                )
            has_q, count = has_q or bool(np.any(parts[1::2] != parts[1])), count + len(parts) // 2
        if not count:
            raise ValueError(f"{name} is empty: record it again.")
        if self.sha512 and digest.hexdigest() != self.sha512:
            raise ValueError(
                f"{name} does not match its checksum, so it is truncated or damaged: copy it "
                "again. To decode what there is, remove core:sha512 from its metadata."
            )
        if not has_q:
            raise ValueError(f"{name} is silent or real-valued: record complex I/Q samples.")
        return count

    def blocks(self) -> Iterator[np.ndarray]:
        """Complex, at the radio's own gain, and each without its DC offset."""
        for block in self._bytes():
            parts = np.frombuffer(block, self.component).astype(np.float32)
            samples = parts.view(np.complex64)
            yield samples - np.complex64(samples.mean(dtype=complex))

    def _bytes(self) -> Iterator[bytes]:
        """The last block is the longer one, so that its mean says something."""
        size = _BLOCK * 2 * self.component.itemsize
        with _opened(self.path, DATA) as file:
            block = file.read(size)
            while len(following := file.read(size)) == size:
                yield block
                block = following
            if block:
                yield block + following


def is_sigmf(path: Path) -> bool:
    return path.name.endswith((META, DATA, *_ARCHIVES))


def metadata_of(path: Path) -> dict[str, Any]:
    if not is_sigmf(path):
        raise ValueError(f"{str(path)!r} has no metadata: give a file that ends in {META}.")
    with _opened(path, META) as file:
        text = file.read(_LONGEST_METADATA)
    try:
        metadata = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"The metadata of {str(path)!r} are no JSON of up to 16 MiB ({error}): copy them again."
        ) from None
    if not (isinstance(metadata, dict) and isinstance(metadata.get("global"), dict)):
        raise ValueError(f'The metadata of {str(path)!r} have no "global" object: give SigMF.')
    return metadata


@contextlib.contextmanager
def _opened(path: Path, suffix: str) -> Iterator[IO[bytes]]:
    """The member or the sibling of ``path`` with this suffix. Nothing is unpacked to the disk."""
    if not path.name.endswith(_ARCHIVES):
        with (path.with_suffix(suffix) if is_sigmf(path) else path).open("rb") as file:
            yield file
        return
    try:
        with contextlib.ExitStack() as stack:
            opener: Callable[[str], Any]
            if path.suffix == ".zip":
                zipped = stack.enter_context(zipfile.ZipFile(path))
                names, opener = zipped.namelist(), zipped.open
            else:
                tar = stack.enter_context(tarfile.open(path))
                names, opener = [x.name for x in tar if x.isfile()], tar.extractfile
            if len(names := [name for name in names if name.endswith(suffix)]) != 1:
                raise ValueError(
                    f"{str(path)!r} holds {len(names)} files that end in {suffix}: unpack it, and "
                    "give one recording."
                )
            member: Any = opener(names[0])
            yield stack.enter_context(member)
    except _DAMAGE as error:
        raise ValueError(
            f"{str(path)!r} is a truncated or damaged archive ({error}): copy it again."
        ) from None


def _component(datatype: Any) -> np.dtype:
    if not (match := _DATATYPE.fullmatch(str(datatype).lower())):
        raise ValueError(
            f"The datatype {datatype!r} is unknown: give one such as cf32, ci16, ci8 or cu8."
        )
    if match[1] == "r":
        raise ValueError(f"The datatype {datatype!r} is real-valued: record complex I/Q samples.")
    return np.dtype(f"{'>' if match[3] == '_be' else '<'}{match[2][0]}{int(match[2][1:]) // 8}")
