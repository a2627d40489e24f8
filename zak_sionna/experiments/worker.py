"""What a worker of a cluster runs."""

import json
from typing import Any

from zak_sionna.experiments.pieces import ONE_AT_A_TIME, library_versions, run_piece
from zak_sionna.experiments.recipe import Recipe
from zak_sionna.experiments.tally import Piece, Point

_KEPT_ON_WORKER = 4
_worker_links: dict[str, Any] = {}


def run_on_worker(
    key: str, source: Any, batch_size: int, point: Point, seed: int, versions: dict[str, str]
) -> Piece:
    """Run a piece of the link that ``key`` stands for, building and compiling it the first time."""
    with ONE_AT_A_TIME:
        if key not in _worker_links:
            if library_versions() != versions:
                raise ValueError(
                    f"A worker has {json.dumps(library_versions())} and the client "
                    f"{json.dumps(versions)}: install the same versions, or the counts may differ."
                )
            if len(_worker_links) >= _KEPT_ON_WORKER:
                del _worker_links[next(iter(_worker_links))]
            _worker_links[key] = source.build() if isinstance(source, Recipe) else source
        link = _worker_links[key]
    return run_piece(link, batch_size, point, seed)
