import json
import os
import subprocess
import sys
import time

import pytest

import zak_sionna as zs
from tests.helpers import ROOT, run_python
from zak_sionna.sweeps.engine import Run, executor_for, make_point
from zak_sionna.sweeps.growing import GrowingSweep
from zak_sionna.sweeps.store import Store


def dask(*arguments):
    command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return subprocess.Popen(
        [*command, "--dashboard-address", "127.0.0.1:0"], **quiet, env=os.environ
    )


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The address of a real scheduler on loopback, and its two worker processes."""
    distributed = pytest.importorskip("distributed")
    tmp_path = tmp_path_factory.mktemp("cluster")
    file = tmp_path / "scheduler.json"
    processes = [dask("scheduler", "--port", "0", "--scheduler-file", file)]
    try:
        deadline = time.monotonic() + 120
        while not (file.exists() and file.read_text().endswith("}")):
            assert time.monotonic() < deadline
            time.sleep(0.2)
        address = json.loads(file.read_text())["address"]
        options = "--nthreads", "2", "--no-nanny", "--local-directory", tmp_path
        processes += [dask("worker", address, *options) for _ in range(2)]
        with distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_sequences_count_the_same_on_workers(cluster):
    link = zs.OFDMLink(zs.DDGrid(12, 8))
    links = {"harq": zs.FrameSequence(link, 3, max_transmissions=2, feedback_delay=1)}
    options = {"total_snr_db": 3, "mcs": 9, "frames": 24, "batch_size": 4}
    here, there = (zs.sweep(links, scheduler=x, **options).rows for x in (None, cluster[0]))
    assert here == there
    assert here[0]["mean_transmissions"] > 1


@pytest.mark.slow
def test_a_sweep_that_grows_counts_the_same_on_workers(cluster, tmp_path):
    def outcomes(folder, scheduler):
        links, run = {}, Run(32, batch_size=8)
        folder.mkdir()
        with Store(folder) as store, executor_for(links, scheduler) as executor:
            sweep, links["late"] = GrowingSweep(store, run, lambda: executor), link
            point = make_point("late", link, total_snr_db=12)
            return [sweep.measure([point], frames)[0] for frames in (12, 32)]

    link = zs.OFDMLink(zs.DDGrid(12, 4), coderate=None)
    (few, here), (_, there) = outcomes(tmp_path / "a", None), outcomes(tmp_path / "b", cluster[0])
    assert here.row == there.row == zs.load_results(tmp_path / "b").rows[0]
    few, ours, theirs = (outcome.metrics["information"] for outcome in (few, here, there))
    assert ours.tolist() == theirs.tolist()
    assert ours[:12].tolist() == few.tolist()
    assert here.row["information"] == pytest.approx(ours.mean())


@pytest.mark.slow
def test_what_a_script_defines_counts_the_same_on_workers(cluster):
    # The workers cannot read the source of a notebook's cell, nor a file on another machine.
    script = (ROOT / "tests" / "sweeps" / "users_script.py").read_text()
    as_in_a_notebook = (
        "import linecache, sys; text = sys.stdin.read(); name = '<cell>'; "
        "linecache.cache[name] = len(text), None, text.splitlines(True), name; "
        "exec(compile(text, name, 'exec'))"
    )
    result = run_python("-c", as_in_a_notebook, cluster[0], input=script)
    assert result.returncode == 0, result.stderr
    local, remote = map(json.loads, result.stdout.splitlines())
    assert remote == local
    assert len(local) == 8
    assert all(errors > 0 for errors in local.values())


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_counts_what_one_process_counts(cluster, tmp_path):
    address, workers = cluster
    links = {"ofdm": zs.OFDMLink(zs.DDGrid(12, 6), coderate=None)}
    options = {"total_snr_db": [5, 25], "frames": 1500, "target_errors": 500, "batch_size": 16}

    def kill_a_worker_midway(link, done, total):
        if done > total / 8:
            workers[0].kill()

    remote = zs.sweep(
        links, **options, scheduler=address, out=tmp_path, progress=kill_a_worker_midway
    )
    assert workers[0].poll() == -9
    assert remote.rows == zs.sweep(links, **options).rows == zs.load_results(tmp_path).rows
    assert remote.rows[0]["frames"] < remote.rows[1]["frames"]
