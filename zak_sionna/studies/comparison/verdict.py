"""Who wins, from the differences between two systems on the very same channel draws."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np

from zak_sionna.studies.comparison.picking import RELIABLE, TARGET_BLER, THROUGHPUT, Goal
from zak_sionna.studies.comparison.systems import OFDM
from zak_sionna.sweeps.statistics import Estimate, mean_interval
from zak_sionna.sweeps.tally import Row

TITLES = {
    THROUGHPUT: "Highest throughput",
    RELIABLE: f"Highest throughput at a BLER of at most {TARGET_BLER:.0%}",
}
LEVEL = "neither"


def difference(ours: np.ndarray, theirs: np.ndarray) -> Estimate:
    """Of what each frame delivered. Frames that all agree leave room for a rare one to differ."""
    gaps = ours - theirs
    mean, margin = float(gaps.mean()), 3 * max(ours.max(), theirs.max()) / len(gaps)
    if len(gaps) > 1:
        margin = max(margin, mean_interval(gaps).high - mean)
    return Estimate(mean, mean - margin, mean + margin)


def verdicts(delivered: Mapping[str, Mapping[Goal, np.ndarray]]) -> Iterator[Row]:
    """Each system against OFDM, from the bits a second and hertz of each frame."""
    for name, frames in delivered.items():
        for goal in frames if name != OFDM else ():
            gap, low, high, _ = difference(frames[goal], delivered[OFDM][goal])
            winner = name if low > 0 else OFDM if high < 0 else LEVEL
            where = {"link": name, "criterion": goal.criterion, **goal.condition._asdict()}
            gaps = {"over_ofdm": gap, "over_ofdm_low": low, "over_ofdm_high": high}
            yield where | gaps | {"winner": winner}


def in_words(rows: Sequence[Row]) -> str:
    """For verdicts at one SNR."""
    lines = []
    for criterion, title in TITLES.items():
        lines.append(f"{title}, with the settings found and by paired 95 % intervals:")
        chosen = (row for row in rows if row["criterion"] == criterion)
        for name, group in groupby(chosen, lambda row: row["link"]):
            results = sorted((row["max_doppler"], row["winner"]) for row in group)
            parts = []
            for winner, words in (name, "beats"), (OFDM, "loses to"), (LEVEL, "is level with"):
                if shifts := [f"{shift / 1e3:g}" for shift, won in results if won == winner]:
                    parts.append(f"{words} OFDM at {', '.join(shifts)} kHz")
            lines.append(f"  {name} {'; '.join(parts)}.")
    return "\n".join(lines)
