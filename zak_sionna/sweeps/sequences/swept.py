"""A sequence as a sweep runs it."""

import collections
import copy
from dataclasses import replace
from typing import Any

import numpy as np

from zak_sionna.links.storage import restoring
from zak_sionna.sweeps.mcs import LinkAtEachMCS, SweptLink, links_in, mcs_table
from zak_sionna.sweeps.sequences.direction import Outcome
from zak_sionna.sweeps.sequences.modem import numerology
from zak_sionna.sweeps.sequences.runner import runner_of
from zak_sionna.sweeps.sequences.sequence import FrameSequence
from zak_sionna.sweeps.sequences.transport import SHORT_CRC
from zak_sionna.sweeps.tally import Batch, Job, Point


class _Owner:
    """Compiled steps are kept while it lives."""


class SweptSequence(SweptLink):
    """It lives for one sweep, and its compiled steps with it.

    Attributes:
        swept: Its link, or that at each MCS of the sweep.
    """

    def __init__(self, name: str, sequence: FrameSequence, mcs: Any, table: int) -> None:
        self.sequence, self.swept, self._owner = sequence, sequence.link, _Owner()
        if mcs is not None:
            if sequence.link_adaptation:
                raise ValueError(
                    f"mcs={mcs} cannot be imposed on links[{name!r}], which chooses its own: leave "
                    "out mcs or link_adaptation."
                )
            self.swept = LinkAtEachMCS(name, sequence.link, mcs, table)
            for index, link in self.swept.links.items():
                if link.num_information_bits <= SHORT_CRC:
                    raise ValueError(f"mcs={index} leaves no bits beside the CRC: raise it.")

    def varied(self, target_bler: float, csit: str | None) -> "SweptSequence":
        """With another outer loop, but the same compiled steps. Neither of them is in TDD."""
        twin = copy.copy(self)
        twin.sequence = replace(self.sequence, target_bler=target_bler, csit=csit)
        return twin

    def point(self, plain: Point, has_pdr: bool) -> Point:
        """From that of its link. Pilots follow the MCS, unless the sweep sets their power."""
        adapts = self.sequence.link_adaptation
        kept = (x for x in plain.parameters if x[0] != "pdr_db" or has_pdr or not adapts)
        return replace(
            plain,
            parameters=tuple(kept),
            num_frames=self.sequence.num_frames,
            adapts=adapts,
            peak_efficiency=None,
            num_users=None,
            stops_early=False,
            shares_run_with=None,
        )

    def batch(self, job: Job) -> Batch:
        """The sums over each sequence, as metrics."""
        with restoring(self.sequence.link, *links_in(self)):
            return self._batch(job.points[0], job.batch_size, job.is_short)

    def _sequence_for(self, mcs: int | None) -> FrameSequence:
        """An MCS with another subcarrier spacing has frames of another duration."""
        if mcs is None:
            return self.sequence
        links = [self.sequence.link, *self.swept.links.values()]
        alike = next(x for x in links if numerology(x) == numerology(self.swept.links[mcs]))
        return self.sequence if alike is links[0] else replace(self.sequence, link=alike)

    def _batch(self, point: Any, size: int, is_short: bool) -> Batch:
        runner = runner_of(self._owner, self._sequence_for(point.mcs), size, is_short)
        mcs = None if point.mcs is None else mcs_table(point.mcs_table)[point.mcs]
        sums: dict[str, Any] = collections.defaultdict(float)
        for outcome, uplink in runner(point.total_snr_db, point.parameters, mcs):
            counts = _counts(outcome, runner.time_bandwidth)
            if self.sequence.link.rx.receiver is not None:  # it gives no symbols
                del counts["sinr_db"], counts["mse_over_no_eff"]
            if uplink is not None:
                counts["uplink_spectral_efficiency"] = uplink.delivered_bits / runner.time_bandwidth
            for name, values in counts.items():
                sums[name] += np.reshape(values, (size, -1)).sum(1, float)
        wrong = sums.pop("wrong_bits").astype(int)
        metrics = {name: values.astype(np.float32) for name, values in sums.items()}
        return Batch(wrong, 0, 0 * wrong, 0, None, metrics)


def _counts(x: Outcome, time_bandwidth: float) -> dict[str, np.ndarray]:
    is_first, is_lost = x.transmission == 1, x.is_over & (x.delivered_bits == 0)
    return {
        "sent": np.ones(len(is_first)),
        "first": is_first,
        "first_errors": is_first & (x.delivered_bits == 0),
        "over": x.is_over,
        "lost": is_lost,
        "wrong_bits": is_lost * x.wrong_bits,
        "transmissions": x.is_over * x.transmission,
        "mcs": is_first * x.mcs,
        "spectral_efficiency": x.delivered_bits / time_bandwidth,
        "sinr_db": x.sinr_db,
        "mse_over_no_eff": x.mse_over_no_eff,
    }
