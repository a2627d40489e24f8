"""Each system against the best OFDM that knows no more, from paired differences."""

from collections.abc import Collection, Iterator, Sequence
from itertools import groupby

import numpy as np

from zak_sionna.studies.comparison.measurement import Result
from zak_sionna.studies.comparison.search import SEARCH_LOSS
from zak_sionna.studies.comparison.systems import OFDM
from zak_sionna.studies.comparison.terms import RELIABLE
from zak_sionna.sweeps.statistics import Estimate, mean_interval
from zak_sionna.sweeps.tally import Row

LEVEL = "level"
_MCS_STEP = 0.08  # chance decides on which side of a target BLER an MCS near it falls


def difference(ours: np.ndarray, theirs: np.ndarray, frames: int | None = None) -> Estimate:
    """The mean paired difference of frames, or of sequences that have so many ``frames`` in all.

    Where all agree, the margin still allows for a rare frame that only one of the two loses.
    """
    gaps = ours - theirs
    mean, margin = float(gaps.mean()), 3 * max(ours.max(), theirs.max())
    if len(gaps) > 1:
        margin = max(margin / (frames or len(gaps)), mean_interval(gaps).high - mean)
    return Estimate(mean, mean - margin, mean + margin)


def verdicts(
    results: Sequence[Result],
    baselines: Collection[str],
    challengers: Collection[str],
    loss: float = SEARCH_LOSS,
) -> Iterator[tuple[Result, Row]]:
    """OFDM may ignore its CSIT. An OFDM challenger that meets the limits stands for OFDM too."""

    def is_baseline(result: Result) -> bool:
        name = result.row["link"]
        if name in challengers:
            return name in baselines and result.row.get("meets_limits", False)
        return name.split(",")[0] in baselines

    for result in results:
        row = result.row
        if is_baseline(result) and row["link"] not in challengers:
            continue
        rivals = [
            other
            for other in results
            if other[:2] == result[:2] and other is not result and is_baseline(other)
        ]
        rivals = [x for x in rivals if x.row["csit"] in ("", row["csit"])] or rivals
        rival = max(rivals, key=lambda other: other.delivered.mean())
        gap, low, high, _ = difference(result.delivered, rival.delivered, row["frames"])
        theirs = float(rival.delivered.mean())
        missed = (loss + _MCS_STEP * (result.criterion == RELIABLE)) * max(theirs, theirs + gap)
        winner = row["link"] if low > missed else OFDM if high < -missed else LEVEL
        meets_limits = row.get("meets_limits", True)  # unless it is known to miss them
        yield (
            result,
            {
                "against": rival.row["link"],
                "over_ofdm": gap,
                "over_ofdm_low": low,
                "over_ofdm_high": high,
                "over_ofdm_percent": round(100 * gap / theirs, 1) if theirs else None,
                "search_loss": missed,
                "winner": winner if meets_limits or winner == OFDM else "misses the limits",
            },
        )


def in_words(rows: Sequence[Row]) -> Iterator[str]:
    """For verdicts of one criterion."""

    def curve(row: Row) -> tuple[str, float]:
        return row["link"], row["delay_spread"] or 0

    for (name, spread), group in groupby(sorted(rows, key=curve), curve):
        results = sorted((row["max_doppler"], row["winner"]) for row in group)
        words = {name: "beats OFDM", OFDM: "loses to OFDM", LEVEL: "is level with OFDM"}
        parts = [
            f"{words.get(winner, winner)} at "
            + ", ".join(f"{shift / 1e3:g}" for shift, won in results if won == winner)
            + " kHz"
            for winner in dict.fromkeys(won for _, won in results)
        ]
        where = f", at a delay spread of {spread * 1e6:g} µs," if spread else ""
        yield f"  {name}{where} {'; '.join(parts)}."
