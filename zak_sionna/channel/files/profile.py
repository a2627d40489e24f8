"""A power-delay profile from a user's table."""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from zak_sionna.arguments import checks
from zak_sionna.channel.files import quantities
from zak_sionna.channel.files.line_of_sight import k_factors_db
from zak_sionna.channel.files.sionna_json import find_json, json_table
from zak_sionna.channel.files.table import Table, text_table
from zak_sionna.channel.files.text import readings
from zak_sionna.channel.models import PowerDelayProfile
from zak_sionna.channel.paths import MAX_PATHS

MAX_FILE_BYTES = 2**22


class Tap(NamedTuple):
    delay: float
    power_db: float
    line_of_sight: bool
    doppler: float | None


def read_taps(
    path: str | os.PathLike[str], delay_spread: float | None, max_paths: int
) -> list[Tap]:
    with Path(path).open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"{path} is larger than 4 MiB: give a table of up to {max_paths} paths.")
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook: save its sheet as CSV.")
    problems = []
    for text in readings(data):
        try:
            start = find_json(text)
            table = text_table(text, max_paths) if start is None else json_table(text, start)
            taps = list(_taps(table, delay_spread))
        except ValueError as problem:
            problems.append(str(problem))
            continue
        for doubt in table.doubts:
            checks.warn(f"{path}: {doubt}")
        return taps
    # A wrong code page garbles the unit, so a complaint about anything else is the real one.
    problems.sort(key=lambda problem: "unit of" in problem)
    raise ValueError(f"{path}: {problems[0] if problems else 'not text. Save it as UTF-8 CSV.'}")


def _taps(table: Table, delay_spread: float | None) -> Iterator[Tap]:
    powers = quantities.powers_db(table)
    delays = quantities.delays(table, powers, delay_spread)
    rows = zip(delays, powers, k_factors_db(table, delays), quantities.dopplers(table), strict=True)
    for delay, power, k_db, doppler in rows:
        # A Rician tap is a fixed path and a Rayleigh path, with shares K/(K + 1) and 1/(K + 1).
        for is_fixed, other_db in (True, -k_db), (False, k_db):
            if power > -math.inf and other_db < 300:
                share_db = -quantities.decibels(1 + 10 ** (other_db / 10))
                yield Tap(delay, power + share_db, is_fixed, doppler)


def read_profile(
    path: str | os.PathLike[str],
    max_doppler: float | None = None,
    *,
    delay_spread: float | None = None,
    precision: str | None = None,
) -> PowerDelayProfile:
    r"""Read a power-delay profile from a table with a header such as ``delay (us), power (dB)``.

    The table has a row for each path. Delays are in s, ms, us (or µs) or ns, or normalised, and
    powers in dB or linear. A mark of a line of sight, a K factor and a Doppler shift take effect;
    other columns are ignored. The encoding, the delimiter and the decimal mark are detected, and
    what stays ambiguous is refused with its line. See :doc:`/profiles`.

    Args:
        path: A text file of at most 4 MiB: CSV or the like, Markdown, or one of Sionna's
            ``TDL-*.json``.
        max_doppler: The maximum Doppler shift :math:`\nu_\mathrm{max}` in hertz: the speed over the
            wavelength. Leave it out if the file states every path's shift.
        delay_spread: The RMS delay spread in seconds, which multiplies normalised delays.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
    """
    taps = read_taps(path, check_spread(delay_spread), MAX_PATHS)
    if max_doppler is None and any(tap.doppler is None for tap in taps):
        raise TypeError(
            f"max_doppler is missing, and {path} does not state every path's Doppler shift: give "
            "it in hertz."
        )
    return profile_of(taps, max_doppler, precision)


def check_spread(delay_spread: float | None) -> float | None:
    if delay_spread is None:
        return None
    return checks.number("delay_spread", delay_spread, 0, unit="seconds")


def profile_of(
    taps: Sequence[Tap], max_doppler: Any, precision: str | None = None
) -> PowerDelayProfile:
    delays, powers_db, marks, shifts = zip(*taps, strict=True)
    return PowerDelayProfile(
        delays, powers_db, max_doppler, line_of_sight=marks, dopplers=shifts, precision=precision
    )
