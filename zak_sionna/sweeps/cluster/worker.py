"""What a worker of a cluster runs. The scheduler imports this too, so TensorFlow loads late."""

import gc
import json
import sysconfig
import threading
import warnings
from dataclasses import dataclass
from typing import Any

from zak_sionna.sweeps.tally import Batch, Job

Answer = tuple[list[Batch], list[str]]
"""A job's batches, and the warnings that the user would have seen of it."""

_KEPT_ON_WORKER = 4
_copies: dict[tuple[str, str], Any] = {}
_in_turn = threading.Lock()


@dataclass(frozen=True)
class Order:
    """What all batches of one sweep share."""

    sweep_id: str
    precision: str


def versions() -> dict[str, str]:
    """The libraries' versions decide the counts, and Python's whether a serialized link loads."""
    from zak_sionna.sweeps.executors import library_versions

    return library_versions() | {"python": sysconfig.get_python_version()}


def prepare(clients: dict[str, str]) -> None:
    """Load TensorFlow, and make sure that this worker counts as the client would."""
    with _in_turn:
        if versions() != clients:
            raise ValueError(
                f"A worker has {json.dumps(versions())} and the client {json.dumps(clients)}: "
                "install the same versions, or the counts may differ."
            )


def run_on_worker(order: Order, job: Job, serialized: bytes | None) -> Answer | None:
    """Run a batch. ``None`` asks for the serialized link, which is needed only the first time."""
    with _in_turn:
        from sionna.phy import config

        from zak_sionna.sweeps.cluster.serialized import Copy
        from zak_sionna.sweeps.executors import run_job

        name = job.points[0].link
        key, config.precision = (order.sweep_id, name), order.precision
        if (copy := _copies.get(key)) is None:
            if serialized is None:
                return None
            _drop(list(_copies)[: 1 - _KEPT_ON_WORKER])
            copy = _copies[key] = Copy(name, serialized)
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            batches = run_job(copy.link, job)
        copy.check_draws()
        return batches, [str(w.message) for w in caught if w.category is UserWarning]


def forget(sweep_id: str) -> None:
    """Release the links of a sweep that is over."""
    _drop([key for key in list(_copies) if key[0] == sweep_id])


def _drop(keys: list[tuple[str, str]]) -> None:
    for key in keys:
        _copies.pop(key, None)
    if keys:
        gc.collect()  # a Keras layer refers to itself
