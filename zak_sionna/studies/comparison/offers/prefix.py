"""A cyclic prefix, a window and a filter: what an OFDM-based waveform pays for ISI and for ACLR."""

import math
from typing import Any, NamedTuple

import numpy as np

from zak_sionna.channel.model import DelayProfile
from zak_sionna.dd.grid import DDGrid
from zak_sionna.frames.ofdm.layout import OFDMLayout
from zak_sionna.frames.ofdm.lowpass import Lowpass, spectrum_of
from zak_sionna.studies.comparison.emissions import aclr_db
from zak_sionna.studies.comparison.offers.base import Parameter, paths_of
from zak_sionna.studies.comparison.terms import PEAK, Case, guard_of, refitted

_PREFIXES = (0, 0.07, 0.14, 0.28, 0.44, 0.7, 1)  # of the delay that holds 99.9 % of the energy
_WINDOWS = (0, 0.6, 1.5, 3, 6, 12)  # over the bandwidth
# For the pilots' own spectrum, and to leave most of the allowed emission to an amplifier.
_MARGIN_DB, _FOR_AMPLIFIER_DB = 0.6, 8.0


class Guard(NamedTuple):
    """``options`` are the link's. ``disturbance`` is the ISI and the filter's distortion."""

    options: dict[str, Any]
    disturbance: float


def ofdm_grid(case: Case) -> DDGrid:
    """Its bandwidth is what the subcarriers may fill."""
    return refitted(case.setup.grid, (guard_of(case.setup.grid), 0.05))


def prefix_parameters(case: Case) -> list[Parameter]:
    delay, bandwidth = case.profile.significant_delay, ofdm_grid(case).bandwidth
    return [
        Parameter("cyclic prefix", sorted({delay * x for x in _PREFIXES}), (True, True)),
        Parameter("window", [x / bandwidth for x in _WINDOWS], (True, False)),
    ]


def guard_for(case: Case, layout: OFDMLayout) -> Guard:
    """With the weakest filter that meets the ACLR."""
    rolloff, rate = guard_of(case.setup.grid), layout.sampling_frequency
    share, (frequencies, density) = round(rolloff / (1 + rolloff), 7), spectrum_of(layout)
    wanted_db = case.aclr_db + (_FOR_AMPLIFIER_DB if case.terms == PEAK else _MARGIN_DB)
    lacking_db = max(wanted_db - aclr_db(case.setup.grid, frequencies, density), 0)
    lowpass = Lowpass(layout, share, math.ceil(10 * lacking_db) / 10)
    # What the filter takes away lies at the symbols' edges, one of which a prefix keeps out.
    removed = density @ (1 - lowpass.response(frequencies))
    distortion = removed**2 * layout.num_subcarriers / (2 if layout.prefix else 1)
    options = {
        "cyclic_prefix": _just_below(layout.cyclic_prefix),
        "window_length": _just_below(layout.ramp / rate),
        "guard_band": share,
        "stopband_attenuation_db": lowpass.attenuation_db,
    }
    return Guard(options, distortion + intersymbol_interference(layout, paths_of(case)))


def intersymbol_interference(layout: OFDMLayout, paths: DelayProfile) -> float:
    """With the ICI that the part of a symbol which misses its FFT window leaves behind."""
    late = np.maximum(paths.delays - layout.cyclic_prefix, 0) * layout.sampling_frequency
    within = np.minimum(late, layout.ramp)  # where the symbol is still fading in
    kept = (within + layout.ramp / np.pi * np.sin(np.pi * within / max(layout.ramp, 1))) / 2
    missing, count = np.minimum((late - kept) / layout.fft_size, 1), layout.num_subcarriers
    lags = np.arange(1 - count, count)
    spread = np.sinc(np.outer(missing, lags)) ** 2 @ (1 - np.abs(lags) / count)
    return float(paths.powers @ (missing**2 * (2 * spread - 1)))


def _just_below(seconds: float) -> float:
    """Few digits, which the link rounds up to the same number of samples."""
    return float(f"{seconds * (1 - 6e-6):.6g}")
