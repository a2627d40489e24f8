"""The checks of docs/comparison.md: python -m tests.benchmarks.comparison STUDY FOLDER

Each study enters settings made by hand, after any search that FOLDER does not hold yet:
`challengers` on the paper's set-up, `adaptive` with link adaptation, `peak` at equal peak power,
`map` on the map over delay spread and Doppler, `long` on a long channel, and `slot` on 624 × 14.
"""

import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

from zak_sionna.cli import app
from zak_sionna.studies.comparison import terms

GRID = "--grid 20x20 --doppler-period 29454.545455"
OFDM = f"ofdm {GRID} --rolloff 0.1,0.05 --guard-band 0.0909091 --iterations 8"
ITERATIVE = "iterative --doppler-period 29454.545455 --iterations 8"
PATIENT = "--iterations 32"


def ofdm(subcarriers, pilots, prefix, boost_db, attenuation_db, mcs, more=""):
    return (
        f"{OFDM} --subcarrier-spacing {648e3 / 1.1 / subcarriers - 1e-3:.3f} --pilot-spacing "
        f"{pilots} --cyclic-prefix {prefix}us --pilot-boost-db {boost_db} "
        f"--stopband-attenuation-db {attenuation_db} --mcs {mcs} {more}"
    )


# By the maximum Doppler shift. Each has been tried on behalf of the system that loses there.
CHALLENGERS = {
    "1kHz": [
        f"{ITERATIVE} --grid 20x21 --rolloff 0.1,0.005 --pilots 3x3 --pdr-db -8 --mcs 15",
        f"{ITERATIVE} --grid 20x21 --rolloff 0.1,0.005 --pilots 5x5 --pdr-db -9 --mcs 15",
    ],
    "5kHz": [
        ofdm(14, "3x7", 0.74, 3, 9, 14),
        f"{ITERATIVE} --grid 20x21 --rolloff 0.1,0.005 --pilots 3x13 --pdr-db -7 --mcs 14",
    ],
    "10kHz": [
        ofdm(10, "2x5", 0.7, 3, 10, 14),
        ofdm(6, "4x5", 0.3, 4, 13, 14),
        ofdm(4, "7x3", 0.2, 4, 14.5, 14),
        ofdm(7, "4x3", 0.37, 0, 12.4, 13),  # for the BLER limit
    ],
}
WITH_LINK_ADAPTATION = [
    f"{ITERATIVE} --grid 20x21 --rolloff 0.1,0.005 {own}"
    for own in ("--pilots 3x13 --pdr-db -8", "--pilots 3x17 --pdr-db -10 --target-bler 0.2")
]
AT_EQUAL_PEAK_POWER = [
    f"{ITERATIVE} --grid 20x21 --rolloff 0.1,0.005 --backoff-db 5.2 {own}"
    for own in ("--pilots 3x13 --pdr-db -7 --mcs 14", "--pilots 3x13 --pdr-db -8 --mcs 15")
]
# For the cells in which OFDM loses: the best by hand, and the search's with more iterations.
ON_THE_MAP = {
    "5kHz": [ofdm(24, "2x4", 7.64, 0, 5.9, 13), ofdm(24, "2x8", 7.64, 3, 5.9, 12, PATIENT)],
    "10kHz": [
        ofdm(10, "2x3", 2.86, 0, 10, 13),
        ofdm(12, "2x4", 2.86, 0, 9.1, 12, PATIENT),
        ofdm(17, "1x6", 3.83, 0, 7.5, 10),
        ofdm(17, "1x6", 3.83, 0, 7.5, 11, PATIENT),
    ],
}
SLOT = "--grid 624x14 --doppler-period 15kHz"
# The search's iterative link with more iterations, and its OFDM without the interleaver.
ON_THE_SLOT = [
    "iterative --grid 624x15 --doppler-period 15kHz --rolloff 0.07,0.005 --pilots 41x7 "
    f"--pdr-db -12 --mcs 18 {PATIENT}",
    f"ofdm {SLOT} --rolloff 0.07,0.05 --guard-band 0.0654206 --iterations 8 --subcarrier-spacing "
    "22663.438254 --pilot-spacing 5x17 --cyclic-prefix 0.603253us --pilot-boost-db 3 --mcs 15 "
    "--no-interleave",
]
# Vehicular A's delays times six, with stronger late paths, at 5 kHz.
LONG_CHANNEL = zip((0, 1.86, 4.26, 6.54, 10.38, 15.06), (0, -1, -3, -4, -6, -9), strict=True)
FOR_THE_LONG_CHANNEL = [
    ofdm(24, "3x3", 6.6, 2, 6.5, 12),
    ofdm(28, "2x4", 6.6, 1, 6, 12),
    ofdm(24, "2x3", 10.4, 0, 6.5, 13),
    ofdm(20, "3x2", 6.6, 0, 7, 12),
    ofdm(24, "2x3", 6.6, 0, 6.5, 12, PATIENT),
]


def compare(folder, challengers, *more):
    entered = [word for text in challengers for word in ("--challenger", text)]
    line = ["compare", "--link", "iterative", "--workers", "1", "--out", folder, *entered]
    with mock.patch.multiple(terms, _SNR_STEPS_DB=(), _CURVE_STEPS_DB=()):
        app([*line, *map(str, more)], standalone_mode=False)


def challengers(folder):
    for shift, own in CHALLENGERS.items():
        compare(folder, own, "--max-doppler", shift, "--link", "precoded-rzf")


def adaptive(folder):
    compare(folder, WITH_LINK_ADAPTATION, "--terms", "adaptive", "--max-doppler", "5kHz")


def peak(folder):
    line = "--terms peak --total-snr-db 21.4 --max-doppler 5kHz"
    compare(folder, AT_EQUAL_PEAK_POWER, *line.split())


def on_the_map(folder):
    for shift, own in ON_THE_MAP.items():
        line = f"--delay-spread 0.4us,1.5us,4us --max-doppler {shift} --frames 1024"
        compare(folder, own, *line.split())


def long(folder):
    with tempfile.TemporaryDirectory() as scratch:
        rows = (f"{delay},{power}\n" for delay, power in LONG_CHANNEL)
        (path := Path(scratch) / "long.csv").write_text("delay (us),power (dB)\n" + "".join(rows))
        compare(folder, FOR_THE_LONG_CHANNEL, "--max-doppler", "5kHz", "--profile", path)


def slot(folder):
    line = f"--quick {SLOT} --rolloff 0.07 --channel tdl-c --max-doppler 1kHz --frames 128"
    compare(folder, ON_THE_SLOT, *line.split())


STUDIES = {x.__name__: x for x in (challengers, adaptive, peak, long, slot)} | {"map": on_the_map}

if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        STUDIES[sys.argv[1]](*sys.argv[2:])
