"""Shared by the tests and the docstring examples."""

import gc
import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ["ZAK_SIONNA_CACHE"] = "0"  # the tests of the cache turn it on, in folders of their own
# The tensors are tiny and each core has a worker, so thread pools and oneDNN only cost time.
os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
# Most programs run once, so LLVM's and Grappler's optimisations never earn back their time.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1",
)

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import settings
from sionna.phy import config

import zak_sionna

tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Tracing makes millions of objects, and each collection would search all of TensorFlow."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(autouse=True)
def _seeded_single_precision():
    config.seed, config.precision = 1, "single"


@pytest.fixture(autouse=True)
def _names_that_the_examples_presume(doctest_namespace):
    doctest_namespace.update(np=np, zs=zak_sionna)
