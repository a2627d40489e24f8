"""Machines unlike the developer's: little memory, no file locks, a console that is not UTF-8."""

import errno
import gc
import os
import sqlite3
import sys
import weakref

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import run_python
from tests.sweeps.test_sweep import Counted, run
from zak_sionna.sweeps import batch_size as sizing
from zak_sionna.sweeps import executors
from zak_sionna.sweeps import store as storage
from zak_sionna.sweeps.compiled import Releasable
from zak_sionna.sweeps.counter import error_counter
from zak_sionna.sweeps.store import Store
from zak_sionna.sweeps.tally import Batch

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
GIB = 2**30


@on_linux
@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/step", {"job/memory.max": GIB, "job/step/memory.max": "max"}),
        ("0::/", {"memory.max": 2 * GIB, "memory.high": GIB}),
        ("4:cpu,memory:/job", {"memory/job/memory.limit_in_bytes": GIB}),
        ("4:memory:/seen/from/the/host", {"memory/memory.limit_in_bytes": GIB}),
    ],
)
def test_the_limit_of_a_container_or_job_is_found(line, files, tmp_path, monkeypatch):
    for name, content in (files | {"cgroup": f"1:pids:/\n{line}"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(sizing, "_SELF", tmp_path)
    monkeypatch.setattr(sizing, "_CGROUPS", tmp_path)
    assert sizing.process_limit() == GIB


@pytest.mark.slow
@on_linux
@pytest.mark.parametrize(("kind", "field"), [("AS", "VmSize"), ("DATA", "VmData")])
def test_what_ulimit_leaves_can_be_allocated_and_no_more(kind, field):
    script = f"""
import mmap, resource
from zak_sionna.sweeps.batch_size import process_limit
reserved = mmap.mmap(-1, 2**29, mmap.MAP_PRIVATE)
with open("/proc/self/status") as status:
    used = dict((x.split()[0], 1024 * int(x.split()[1])) for x in status if x.startswith("Vm"))
resource.setrlimit(resource.RLIMIT_{kind}, (used["{field}:"] + 2**29,) * 2)
limit = process_limit() - used["VmRSS:"]
mmap.mmap(-1, limit - 2**27, mmap.MAP_PRIVATE).close()
print("fits", flush=True)
mmap.mmap(-1, limit + 2**24, mmap.MAP_PRIVATE)
"""
    result = run_python("-c", script)
    assert (result.stdout, "Cannot allocate memory" in result.stderr) == ("fits\n", True)


@pytest.mark.slow
def test_a_small_machine_takes_smaller_batches_and_a_stored_sweep_keeps_its_own(
    tmp_path, monkeypatch
):
    def batch_size_with(gibibytes, **options):
        monkeypatch.setattr(executors, "process_limit", lambda: int(gibibytes * GIB))
        return zs.sweep(links, ebno_db=0, **{"frames": 1} | options).settings["batch_size"]

    def without_errors(link, job):
        return [Batch(np.zeros(job.batch_size, int), 1, np.zeros(job.batch_size, int), 1)]

    monkeypatch.setattr(executors, "run_job", without_errors)
    links = {"a": zs.ConventionalLink(coderate=None)}
    assert batch_size_with(64, out=tmp_path / "large") == batch_size_with(2) == 128
    with pytest.warns(UserWarning, match="give batch_size=64 to get the same counts"):
        assert batch_size_with(1.4, out=tmp_path / "small") == 64
    assert batch_size_with(64, out=tmp_path / "small", frames=200) == 64
    assert batch_size_with(1.4, out=tmp_path / "large", frames=200) == 128
    assert batch_size_with(0.1, out=tmp_path / "large", frames=200) == 128  # nothing left to run
    with pytest.raises(ValueError, match=r"batch_size=512 needs .* may use 1\.4"):
        batch_size_with(1.4, batch_size=512)


@pytest.mark.slow
def test_a_dropped_link_leaves_no_graph_and_no_program():
    def alive():
        gc.collect()
        kept = (x for x in gc.get_objects() if type(x).__name__ in ("FuncGraph", "Session"))
        return {id(x) for x in kept if getattr(x, "name", "") != "_sinc_cos"}  # all links share it

    link = zs.ConventionalLink(zs.DDGrid(12, 4), coderate=None)
    before, reference = alive(), weakref.ref(link)
    zs.sweep({"a": link}, ebno_db=0, frames=2, batch_size=2)
    made = alive() - before
    del link
    gc.collect()
    assert made
    assert not made & alive()
    assert reference() is None


def test_a_releasable_function_reads_and_writes_variables_and_spares_shared_gradients():
    @tf.function
    @tf.custom_gradient
    def shared(x):
        return tf.identity(x), lambda upstream: 7 * upstream

    total, one = tf.Variable(0.0), tf.constant(1.0)
    add = Releasable(lambda n, x: total.assign_add(n * shared(x)), jit_compile=True)
    assert (add(2, one), add(2, one), total) == (2, 4, 4)
    total.assign(10.0)
    assert add(2, one) == 12
    with tf.GradientTape() as tape:
        tape.watch(one)
        value = shared(one)
    assert tape.gradient(value, one) == 7


def test_a_plain_graph_runs_without_grappler_and_leaves_it_to_other_functions():
    def absorbed(_, x):
        return (x + 1e9) + -1e9  # zero as it is written, and x once the constants are folded

    one, kept = tf.constant(1.0), tf.config.optimizer.get_experimental_options()
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": False})
    try:
        assert Releasable(absorbed)(1, one) == 0
        assert tf.function(absorbed)(1, one) == 1
    finally:
        tf.config.optimizer.set_experimental_options(kept)


def test_a_releasable_function_may_read_a_dataset():
    numbers = iter(tf.data.Dataset.range(5))
    draw = Releasable(lambda n, x: next(numbers))
    assert [draw(1, tf.constant(0.0)) for _ in range(2)] == [0, 1]


def test_a_kept_numpy_generator_follows_the_seed_and_gets_its_state_back():
    kept = config.np_rng
    state = kept.bit_generator.state

    def link(batch_size, ebno_db):
        return np.zeros((batch_size, 8)), kept.integers(2, size=(batch_size, 8))

    assert run(link, seed=1).rows == run(link, seed=1).rows != run(link, seed=2).rows
    assert config.np_rng is kept
    assert kept.bit_generator.state == state


@on_linux
def test_a_file_system_without_locks_stores_resumes_and_keeps_others_out(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    folder = tmp_path / "a ?#% b"
    with monkeypatch.context() as patch:
        patch.setattr("fcntl.lockf", refuse)
        with pytest.raises(KeyboardInterrupt):
            run(Counted(stop_at=5), out=folder)
        store = Store(folder)
    with store, pytest.raises(OSError, match=r"in use by .* remove the folder .*sqlite\.lock"):
        run(out=folder)  # from a machine that has locks
    assert not storage.lock_folder(store.path).exists()
    assert run(out=folder).rows == run().rows


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("IOERR_LOCK", "refuses locks"),
        ("IOERR_RDLOCK", "refuses locks"),
        ("IOERR_WRITE", "check your quota"),
        ("IOERR_READ", "check its file system"),
        ("READONLY_DIRECTORY", "permissions"),
        ("CORRUPT", "damaged"),
    ],
)
def test_only_a_full_disk_is_reported_as_one(code, words, tmp_path, monkeypatch):
    def fail(path):
        error = sqlite3.OperationalError("disk I/O error")
        error.sqlite_errorname = f"SQLITE_{code}"
        raise error

    monkeypatch.setattr(storage, "connect", fail)
    with pytest.raises(OSError, match=words) as caught:
        run(out=tmp_path)
    assert "free some space" not in str(caught.value)


def test_a_file_that_is_no_sweep_is_left_alone(tmp_path):
    (tmp_path / "sweep.sqlite").write_text("notes" * 100)
    with pytest.raises(OSError, match="is damaged or no sweep"):
        run(out=tmp_path)
    assert (tmp_path / "sweep.sqlite").read_text() == "notes" * 100


CLAIM = """
import sys, warnings
from zak_sionna import cli
from zak_sionna.cli.console import plain_errors, print_table

@cli.app.command()
def claim():
    print_table(["claim"], [["−10 dB, 1.5×, ν_p, 2 µs"]])
    with plain_errors():
        warnings.warn("ρ ≥ 3")
        raise OSError("τ₀ − 1")

for command in [], *([c.callback.__name__] for c in cli.app.registered_commands[:-1]):
    sys.argv[1:] = [*command, "--help"]
    try:
        cli.main()
    except SystemExit as exit:
        assert exit.code == 0
sys.argv[1:] = ["claim"]
cli.main()
"""


@pytest.mark.parametrize(
    ("encoding", "times", "micro"), [("cp1252", "×", "µ"), ("ascii", "*", "u")]
)
def test_a_console_gets_what_it_can_show(encoding, times, micro):
    result = run_python("-c", CLAIM, env={"PYTHONIOENCODING": encoding}, encoding=encoding)
    assert f"-10 dB, 1.5{times}, n_p, 2 {micro}s" in result.stdout
    assert result.stderr.splitlines() == ["Warning: r >= 3", "Error: t0 - 1"]


@pytest.mark.slow
def test_a_short_sweep_is_not_compiled_and_counts_the_same_however_it_was_reached(
    tmp_path, monkeypatch
):
    def rows(frames, **options):
        return zs.sweep(links, ebno_db=5, frames=frames, batch_size=8, **options).rows

    monkeypatch.setattr("zak_sionna.sweeps.batch_size._MOST_SHORT_CARRIERS", 16 * 324)
    links = {"a": zs.ConventionalLink(zs.DDGrid(12, 4), coderate=None)}
    short = rows(16, out=tmp_path)
    under_xla = error_counter(links["a"])._graphs["under XLA"]
    assert not under_xla._compiled
    assert rows(24, out=tmp_path) == rows(24) == zs.load_results(tmp_path).rows
    assert under_xla._compiled
    monkeypatch.setattr(executors, "run_job", None)
    assert rows(16, out=tmp_path) == short
