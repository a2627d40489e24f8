"""A power-delay profile from a user's table."""

import os
from collections.abc import Sequence
from typing import Any

from zak_sionna.arguments import checks
from zak_sionna.channel.files.taps import Tap, read_taps
from zak_sionna.channel.models import PowerDelayProfile
from zak_sionna.channel.paths import MAX_PATHS


def read_profile(
    path: str | os.PathLike[str],
    max_doppler: float | None = None,
    *,
    delay_spread: float | None = None,
    precision: str | None = None,
) -> PowerDelayProfile:
    r"""Read a table with a row for each path, under a header such as ``delay (us), power (dB)``.

    Delays are in s, ms, us (or µs) or ns, or normalised, and powers in dB or linear. A mark of a
    line of sight, a K factor and a Doppler shift take effect; other columns are ignored. The
    encoding, the delimiter and the decimal mark are detected, and what stays ambiguous is refused
    with its line. See :doc:`/profiles`.

    Args:
        path: A text file of at most 4 MiB: CSV or the like, Markdown, or one of Sionna's
            ``TDL-*.json``.
        max_doppler: The largest Doppler shift :math:`\nu_\mathrm{max}` in hertz: the speed over the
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
