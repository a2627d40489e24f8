"""Importance sampling against plain counting. Run alone: python -m tests.benchmarks.rare_errors

A width falls as the root of the time, so each way is scored by its time times its squared width.
Plain counting is timed here, and given the width that its frames would have at the rate found.
"""

import time

from scipy import stats

import zak_sionna as zs

CASES = {"precoded": (zs.PrecodedLink, 19, 25), "conventional": (zs.ConventionalLink, 20.7, 26.5)}


def timed(link, **options):
    start = time.perf_counter()
    (row,) = zs.sweep({"link": link}, batch_size=256, **options).rows
    return row, time.perf_counter() - start


def shown(row):
    return f"{row['bler']:.2e} ({row['bler_low']:.2e} to {row['bler_high']:.2e})"


def main():
    for name, (make, *snrs) in CASES.items():
        link = make()
        for weighted in False, True:
            timed(link, total_snr_db=0, frames=256, importance_sampling=weighted)
        plain, seconds = timed(link, total_snr_db=snrs[0], frames=40_960)
        print(f"{name}, plain at {snrs[0]} dB: {shown(plain)} in {seconds:.0f} s")
        for snr in snrs:
            options = {"importance_sampling": True, "target_precision": 0.1, "frames": 81_920}
            row, ours = timed(link, total_snr_db=snr, **options)
            deviation = (row["bler_high"] - row["bler_low"]) / 2 / stats.norm.ppf(0.975)
            frames = row["bler"] * (1 - row["bler"]) / deviation**2
            theirs = frames * seconds / plain["frames"]
            cells = name, snr, shown(row), row["frames"], f"{ours:.0f} s"
            print(*cells, f"{frames / row['frames']:.0f} ×", f"{theirs / ours:.0f} ×", sep=" | ")


if __name__ == "__main__":
    main()
