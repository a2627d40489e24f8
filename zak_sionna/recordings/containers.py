"""The files that hold a capture, each as SigMF metadata and a stream of bytes.

Archives are streamed here, since the ``sigmf`` package would unpack them into memory.
"""

import contextlib
import gzip
import json
import lzma
import struct
import tarfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, Any

META, DATA = ".sigmf-meta", ".sigmf-data"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_LONGEST_METADATA = 2**24
_DAMAGE = (
    *(tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile),
    *(lzma.LZMAError, zlib.error, EOFError),
)


def is_sigmf(path: Path) -> bool:
    return path.name.endswith((META, DATA, *_ARCHIVES))


def metadata_of(path: Path) -> dict[str, Any]:
    if not is_sigmf(path):
        raise ValueError(
            f"{str(path)!r} has no metadata: give --settings the {META} file that transmit wrote."
        )
    with _member(path, META) if _is_archive(path) else path.with_suffix(META).open("rb") as file:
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


def wav_metadata(path: Path) -> dict[str, Any]:
    """A WAV file's header, as SigMF would state it."""
    from scipy.io import wavfile  # late, so that the command's help need not wait for it

    try:
        # Recorders add chunks of their own, about which SciPy warns.
        with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):
            rate, data = wavfile.read(path, mmap=True)
    except (ValueError, struct.error, UnboundLocalError, ZeroDivisionError) as error:
        raise ValueError(
            f"{str(path)!r} is no whole WAV file of 8, 16, 32 or 64 bits ({error}): rewrite it, as "
            "by sox --ignore-length IN.wav -b 32 OUT.wav."
        ) from None
    if not data.size:
        raise ValueError(f"{str(path)!r} is empty: record it again.")
    order = "be" if data.dtype.str.startswith(">") else "le"
    fields = {
        "core:sample_rate": rate,
        "core:datatype": f"r{data.dtype.kind}{8 * data.itemsize}_{order}",
        "core:num_channels": data.size // len(data),
        "core:trailing_bytes": path.stat().st_size - data.offset - data.nbytes,
    }
    return {"global": fields, "captures": [{"core:header_bytes": data.offset}]}


def open_data(path: Path, dataset: object) -> contextlib.AbstractContextManager[IO[bytes]]:
    """The samples' file. ``dataset`` is its name, if the metadata give one."""
    # Of the two systems, Windows knows more ways to name another folder.
    if dataset is not None and PureWindowsPath(str(dataset)).name != (dataset or None):
        raise ValueError(
            f"core:dataset={dataset!r} in {str(path)!r} is no bare file name: put the data file "
            "beside its metadata, and name it without a folder."
        )
    if _is_archive(path):
        return _member(path, str(dataset or DATA))
    if dataset:
        return (path.parent / str(dataset)).open("rb")
    return (path.with_suffix(DATA) if is_sigmf(path) else path).open("rb")


def _is_archive(path: Path) -> bool:
    return path.name.endswith(_ARCHIVES)


@contextlib.contextmanager
def _member(path: Path, ending: str) -> Iterator[IO[bytes]]:
    """Nothing is unpacked to the disk."""
    try:
        with contextlib.ExitStack() as stack:
            opener: Callable[[str], Any]
            if path.suffix == ".zip":
                zipped = stack.enter_context(zipfile.ZipFile(path))
                names, opener = zipped.namelist(), zipped.open
            else:
                # Past the closing zeros lies the compressor's checksum.
                tar = stack.enter_context(tarfile.open(path, ignore_zeros=True))
                names, opener = [x.name for x in tar if x.isfile()], tar.extractfile
            # macOS keeps a file's attributes in a twin whose name starts with "._".
            names = [x for x in names if not PurePosixPath(x).name.startswith("._")]
            if len(names := [name for name in names if name.endswith(ending)]) != 1:
                raise ValueError(
                    f"{str(path)!r} is no archive of one recording, since it holds {len(names)} "
                    f"files that end in {ending}: unpack it, and give one recording."
                )
            yield stack.enter_context(opener(names[0]))  # type: ignore[arg-type]
    except _DAMAGE as error:
        raise ValueError(
            f"{str(path)!r} is a truncated or damaged archive ({error}): copy it again."
        ) from None
