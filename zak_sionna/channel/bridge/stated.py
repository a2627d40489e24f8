"""What Sionna's own models hold but do not show. Only this file reads their private attributes."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import SPEED_OF_LIGHT
from sionna.phy.channel import CIRDataset, RayleighBlockFading
from sionna.phy.channel.tr38901 import CDL, TDL, SystemLevelChannel


def _draws_as(model: Any, *kinds: type) -> bool:
    """A subclass with a call of its own may do anything, so nothing is presumed of it."""
    return any(type(model).__call__ is kind.__call__ for kind in kinds)


def is_sionnas_own(model: Any) -> bool:
    return _draws_as(model, TDL, CDL, SystemLevelChannel, RayleighBlockFading, CIRDataset)


def is_flat_rayleigh(model: Any) -> bool:
    return _draws_as(model, RayleighBlockFading)


def stated_doppler(model: Any) -> float | None:
    """The maximum Doppler shift in hertz, or ``None`` if the model does not tell."""
    if _draws_as(model, RayleighBlockFading, CIRDataset):
        return 0.0
    if _draws_as(model, TDL):
        return float(np.abs([model._min_doppler, model._max_doppler]).max()) / (2 * math.pi)
    if _draws_as(model, CDL):
        speed = np.abs([model._min_speed, model._max_speed]).max()
        return float(speed) * float(model._carrier_frequency) / SPEED_OF_LIGHT
    if _draws_as(model, SystemLevelChannel):
        velocities = model._scenario.ut_velocities
        if not tf.is_symbolic_tensor(velocities):
            speed = np.linalg.norm(velocities, axis=-1).max()
            return float(speed) * float(model._scenario.carrier_frequency) / SPEED_OF_LIGHT
    return None


def topology(model: Any) -> tuple[Any, ...]:
    """The objects that ``set_topology`` replaces; empty for a model without drops."""
    if not isinstance(model, SystemLevelChannel):
        return ()
    scenario = model._scenario
    if scenario.ut_loc is None:
        raise ValueError(
            f"model={type(model).__name__} has no topology: call its set_topology first, with "
            "gen_single_sector_topology(batch_size, 1, ...) for example."
        )
    return scenario.los, scenario.ut_orientations, scenario.bs_orientations


def redraws_delay_spread(model: Any) -> bool:
    """Whether each frame has a log-normal delay spread of its own, so that no bound holds."""
    return isinstance(model, SystemLevelChannel) and model._always_generate_lsp


def dataset_entries(dataset: CIRDataset, limit: int) -> Iterator[tuple[Any, Any]]:
    """The first ``(a, tau)`` of its generator, leaving the dataset's own position alone."""
    return itertools.islice(dataset._cir_generator(), limit)
