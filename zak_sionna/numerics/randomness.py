"""Borrowing Sionna's random generators, of which a process has one set."""

import contextlib
from collections.abc import Iterator

from sionna.phy import config


def reseed(seed: int) -> None:
    """Set ``config.seed``, so that it also reaches whoever has kept ``config.np_rng``."""
    kept = config.np_rng
    config.seed = seed  # This replaces the NumPy generator, and resets the other two in place.
    kept.bit_generator.state = config.np_rng.bit_generator.state
    config._np_rng = kept


@contextlib.contextmanager
def borrowed_generators() -> Iterator[None]:
    """Draw from seed 0, or from any set inside, and leave the user's streams where they were."""
    tensorflow, python = config.tf_rng.state.numpy(), config.py_rng.getstate()
    numpy = config.np_rng.bit_generator.state
    attributes = dict(vars(config))  # config.seed cannot be set back to None
    reseed(0)
    try:
        yield
    finally:
        vars(config).update(attributes)
        config.tf_rng.reset(tensorflow)
        config.py_rng.setstate(python)
        config.np_rng.bit_generator.state = numpy
