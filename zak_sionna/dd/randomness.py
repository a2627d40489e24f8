"""Borrowing Sionna's random generators, of which a process has one set."""

import contextlib
from collections.abc import Iterator

from sionna.phy import config


@contextlib.contextmanager
def borrowed_generators() -> Iterator[None]:
    """Draw from seed 0, or from any set inside, and leave the user's streams where they were."""
    tensorflow, python = config.tf_rng.state.numpy(), config.py_rng.getstate()
    # Seeding replaces the NumPy generator, and config.seed cannot be set back to None.
    attributes = dict(vars(config))
    config.seed = 0
    try:
        yield
    finally:
        vars(config).update(attributes)
        config.tf_rng.reset(tensorflow)
        config.py_rng.setstate(python)
