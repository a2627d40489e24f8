"""Making sure that a stored sweep is of the links at hand.

A config says nothing of a global or an attribute that a stage reads. So the fingerprint of each
link's graph is stored too. If that has changed, stored batches are run again, and must come out as
they did: another processor may round a constant otherwise, and code may be tidied without effect.
"""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from zak_sionna.arguments import checks
from zak_sionna.layers.internals import foreign_layers, shared_config
from zak_sionna.layers.serialization import DETAILS
from zak_sionna.links.base import Link
from zak_sionna.links.storage import whole_state
from zak_sionna.sweeps.executors import Executor, batch_seed, fingerprints, library_versions
from zak_sionna.sweeps.fingerprint import Fingerprint
from zak_sionna.sweeps.mcs import links_in
from zak_sionna.sweeps.store import Store
from zak_sionna.sweeps.tally import Batch, Job, Point

# Relative and absolute: more than rounding moves a frame's metrics, and the errors of a lost one.
_TOLERANCES = {"sinr_db": (0, 0.004), "mse_over_no_eff": (1e-3, 0), "information": (0, 0.004)}
_BIT_TOLERANCE = 0.1


def identity_of(link: Link) -> dict[str, Any]:
    """What decides the counts, without the names that Keras numbers afresh in each process."""
    config = shared_config(link)
    digest = hashlib.sha256(b"".join(value.tobytes() for value in whole_state(link))).hexdigest()
    return {"type": type(link).__name__, **_without_names(config), "weights": digest}


def _without_names(value: Any) -> Any:
    if isinstance(value, dict):
        skipped = ("name", "build_config", "shared_object_id", "module", DETAILS)
        return {key: _without_names(item) for key, item in value.items() if key not in skipped}
    return [_without_names(item) for item in value] if isinstance(value, list | tuple) else value


def check_behaviour(
    links: Mapping[str, Any], store: Store, executor: Callable[[], Executor]
) -> None:
    """Refuse links that do something else than when they were stored, and record what they do."""
    own = {name: link for name, link in links.items() if links_in(link)}
    if store.get("versions") != library_versions():  # it can be read, but not run again
        for name in (name for name, link in own.items() if foreign_layers(links_in(link)[0])):
            _warn_unchecked(name, store, "was stored by other library versions")
        return
    key = "short fingerprints" if store.is_short else "fingerprints"
    batch_size, known = store.get("settings")["batch_size"], store.get(key) or {}
    for name, link in own.items():
        before = Fingerprint(*known.get(name, ()))
        known[name] = now = Fingerprint.joined(fingerprints(link, batch_size, store.is_short))
        if now != before or now.state is None:
            _replay(name, store, executor, is_same_graph=now.graph == before.graph)
    store.set(key, known)


def _replay(name: str, store: Store, executor: Callable[[], Executor], is_same_graph: bool) -> None:
    settings = store.get("settings")

    def run(number: int, index: int, point: Point) -> Batch:
        ticket, seed = ((number,), index), batch_seed(settings["seed"], index)
        executor().submit(ticket, Job((point,), seed, settings["batch_size"], store.is_short))
        while not (finished := dict(executor().finished())):
            pass
        return finished[ticket][0]

    for number, point in enumerate(store.points()):
        batches = store.batches(number) if point.link == name else ()
        # A batch with errors also shows a change in the decoder.
        if not (worst := max(batches, key=lambda pair: pair[1].bit_errors.sum(), default=None)):
            continue
        index, stored = worst
        if _agree(stored, again := run(number, index, point)):
            continue
        # Two unseeded runs may agree within the tolerances by chance. Seeded ones are equal.
        if is_same_graph and not _agree(again, run(number, index, point), exactly=True):
            _warn_unchecked(name, store, "draws from a source that the sweep does not seed")
            return
        raise ValueError(
            f"out={str(store.path.parent)!r} holds a sweep of another system: links[{name!r}] has "
            f"the same settings, but does not repeat a stored batch at {point.where}. Undo the "
            "change to its code or to what that reads, or choose another folder."
        )


def _agree(first: Batch, second: Batch, exactly: bool = False) -> bool:
    pairs = [(first.bit_errors, second.bit_errors, _BIT_TOLERANCE, 0.0)]
    if first.metrics.keys() != second.metrics.keys():
        return False
    for name, values in first.metrics.items():
        pairs.append((values, second.metrics[name], *_TOLERANCES.get(name, (1e-3, 0))))
    return all(
        np.allclose(np.ravel(a), np.ravel(b), *((0, 0) if exactly else tolerances))
        for a, b, *tolerances in pairs
    )


def _warn_unchecked(name: str, store: Store, reason: str) -> None:
    checks.warn(
        f"links[{name!r}] {reason}, so it cannot be checked against out={str(store.path.parent)!r}"
        ": if its code or data have changed, choose another folder."
    )
