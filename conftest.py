"""Shared by the tests and the docstring examples.

TensorFlow is imported late, which spares the process that only hands out the tests 0.7 GiB.
"""

import ctypes
import gc
import os
import time

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
# The tensors are tiny and each core has a worker, so thread pools and oneDNN only cost time.
os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
# Most programs run once, so LLVM's, MLIR's and Grappler's optimisations never pay for themselves.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true",
)

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Tracing makes millions of objects, and each collection would search all of TensorFlow."""
    import tensorflow as tf

    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(autouse=True)
def _graphs_freed_after_a_long_test():
    """They are cyclic garbage, custom gradients hold on to them, and glibc keeps what is freed."""
    from tensorflow.python.framework.ops import _gradient_registry

    from zak_sionna.layers.internals import forget_gradients

    before, start = set(_gradient_registry.list()), time.monotonic()
    yield
    if time.monotonic() - start > 1:
        forget_gradients(x for x in set(_gradient_registry.list()) - before if "Custom" in x)
        gc.collect()
    if time.monotonic() - start > 0.1:
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


@pytest.fixture(autouse=True)
def _seeded_single_precision():
    from sionna.phy import config

    config.seed, config.precision = 1, "single"


@pytest.fixture(autouse=True)
def _names_that_the_examples_presume(doctest_namespace):
    import zak_sionna

    doctest_namespace.update(np=np, zs=zak_sionna)
