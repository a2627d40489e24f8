"""A real scheduler and workers on loopback, all in this process: TensorFlow loads only once."""

import logging
import threading
import time
import warnings

import numpy as np
import pytest
from sionna.phy import config
from typer.testing import CliRunner

import zak_sionna as zs
from tests.sweeps.test_sweep import coin, run
from zak_sionna.cli import app
from zak_sionna.sweeps import executors
from zak_sionna.sweeps.cluster import watch, worker

distributed = pytest.importorskip("distributed")
from zak_sionna.sweeps.cluster import executor  # noqa: E402

LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}


class Cluster:
    def __init__(self, folder):
        self._folder, self._workers = str(folder), []
        self._runner = distributed.utils.LoopRunner()
        self._runner.start()
        self.scheduler = self._sync(lambda: distributed.Scheduler(port=0, **LOOPBACK))
        self.address = self.scheduler.address

    def _sync(self, function):
        return distributed.utils.sync(self._runner.loop, function)

    def add(self, count=1, memory_limit=0):
        options = {"nthreads": 1, "local_directory": self._folder, "memory_limit": memory_limit}
        for _ in range(count):
            self._workers.append(
                self._sync(lambda: distributed.Worker(self.address, **options, **LOOPBACK))
            )

    def drop(self, address):
        """Without a farewell, as the scheduler sees a killed process."""
        self._sync(lambda: self.scheduler.remove_worker(address, stimulus_id="dropped"))

    def close(self):
        for server in self._workers:
            self._sync(lambda server=server: server.close(executor_wait=False))
        self._sync(self.scheduler.close)
        self._runner.stop()


@pytest.fixture
def cluster(tmp_path_factory, monkeypatch):
    monkeypatch.setattr(executor, "_POLL_SECONDS", 0.02)
    monkeypatch.setattr(watch, "_QUIET_SECONDS", 0)
    cluster = Cluster(tmp_path_factory.mktemp("workers"))
    yield cluster
    cluster.close()


def kill_workers(cluster, monkeypatch, when, restart):
    """Drop each worker that runs a batch for which ``when(point, seed)`` holds."""
    run_job, killed, here = executors.run_job, [], threading.current_thread()

    def run_or_die(link, job):
        address = None if threading.current_thread() is here else distributed.get_worker().address
        if address in cluster.scheduler.workers and when(job.points[0], job.seed):
            killed.append(address)
            time.sleep(0.1)  # so that the result of its last batch has left
            cluster.drop(address)
            cluster.add(int(restart))
        return run_job(link, job)

    monkeypatch.setattr(executors, "run_job", run_or_die)
    return killed


@pytest.mark.slow
@pytest.mark.parametrize("replaced", [False, True])
def test_twenty_workers_dropped_one_by_one_change_no_count(cluster, monkeypatch, replaced):
    cluster.add(1 if replaced else 21)
    calls = iter(range(10**6))
    killed = kill_workers(
        cluster, monkeypatch, lambda *_: next(calls) % 3 == 2 and len(killed) < 20, replaced
    )
    assert run(frames=800, scheduler=cluster.address).rows == run(frames=800).rows
    assert len(killed) == 20


@pytest.mark.slow
@pytest.mark.parametrize(("restart", "deaths"), [(True, 8), (False, 2)])
def test_a_fatal_batch_ends_the_sweep_and_loses_nothing(
    cluster, monkeypatch, tmp_path, restart, deaths
):
    monkeypatch.setattr(watch, "_SECONDS_FOR_A_RESTART", 60 if restart else 0)
    cluster.add(2)
    fatal = 20, executors.batch_seed(0, 3)
    kill_workers(cluster, monkeypatch, lambda point, seed: (point.ebno_db, seed) == fatal, restart)
    with pytest.raises(ChildProcessError, match=f"{deaths} workers died .* 'coin' at ebno_db=20"):
        run(scheduler=cluster.address, out=tmp_path)
    assert zs.load_results(tmp_path).rows[0] == run().rows[0]
    assert run(out=tmp_path).rows == run().rows


def test_the_command_reports_a_fatal_link_in_one_line(cluster, monkeypatch):
    monkeypatch.setattr(watch, "_SECONDS_FOR_A_RESTART", 0)
    cluster.add(3)
    kill_workers(cluster, monkeypatch, lambda *_: True, restart=False)
    monkeypatch.setattr(executors, "error_counter", lambda link: 1 / 0)  # the dead compile nothing
    line = f"simulate --grid 12x6 --uncoded --frames 9000 --scheduler {cluster.address}"
    result = CliRunner().invoke(app, line.split())
    assert result.exit_code == 1
    assert result.stderr.splitlines()[-1].startswith("Error: 3 workers died while running")


@pytest.mark.parametrize("is_paused", [False, True])
def test_a_waiting_sweep_says_for_what_and_goes_on(cluster, caplog, is_paused):
    if is_paused:
        cluster.add(memory_limit="100MB")
    reason = "paused near its limit of at most 0.1 GiB" if is_paused else "the scheduler has none"

    def come_when_asked():
        deadline = time.monotonic() + 60
        while reason not in caplog.text and time.monotonic() < deadline:
            time.sleep(0.05)
        cluster.add()

    while is_paused and cluster.scheduler.running:
        time.sleep(0.05)
    threading.Thread(target=come_when_asked).start()
    with caplog.at_level(logging.WARNING, "zak_sionna"):
        assert run(scheduler=cluster.address).rows == run().rows
    assert reason in caplog.text
    assert "--memory-limit" in caplog.text
    assert "the sweep goes on" in caplog.text


def test_workers_that_die_before_they_are_ready_are_reported(caplog):
    watcher = watch.Watch("")
    for _ in range(20):
        watcher.died_loading()
    assert caplog.text.count("they die while loading") == 1


def test_a_worker_with_other_versions_is_refused(cluster, monkeypatch):
    cluster.add()
    own, main = worker.versions(), threading.current_thread()
    monkeypatch.setattr(
        worker, "versions", lambda: own if threading.current_thread() is main else {}
    )
    with pytest.raises(ValueError, match="install the same versions"):
        run(scheduler=cluster.address)


@pytest.mark.slow
def test_a_lost_scheduler_is_an_error(cluster, monkeypatch):
    monkeypatch.setattr(executor, "_CONNECT_SECONDS", 3)
    cluster.add()

    def stop_midway(link, done, total):
        if done:
            cluster._sync(cluster.scheduler.close)

    with pytest.raises(ConnectionError, match="no longer answers"):
        run(frames=10**5, scheduler=cluster.address, progress=stop_midway)


def test_workers_release_the_links_of_a_finished_sweep(cluster):
    cluster.add()
    worker._copies.clear()
    held = []
    run(scheduler=cluster.address, progress=lambda *_: held.append(len(worker._copies)))
    assert (max(held), len(worker._copies)) == (1, 0)


def test_a_batch_beyond_the_workers_memory_is_refused(cluster):
    cluster.add(memory_limit="1GiB")
    links = {"a": zs.ConventionalLink(coderate=None)}
    with pytest.raises(ValueError, match=r"batch_size=512 needs .* may use 1\.0"):
        zs.sweep(links, ebno_db=0, batch_size=512, scheduler=cluster.address)


def test_a_private_generator_is_refused_only_if_it_is_drawn_from(cluster):
    cluster.add()
    own = np.random.default_rng(1)

    def holding(batch_size, ebno_db):
        return own and coin(batch_size, ebno_db)

    def drawing(batch_size, ebno_db):
        return np.zeros(batch_size), own.integers(2, size=batch_size)

    assert run(holding, scheduler=cluster.address).rows == run().rows
    with pytest.raises(ValueError, match="every worker would repeat the same draws"):
        run(drawing, scheduler=cluster.address)


def test_a_workers_warning_reaches_the_user(cluster):
    def doubting(batch_size, ebno_db):
        warnings.warn("doubtful", stacklevel=1)
        return coin(batch_size, ebno_db)

    cluster.add()
    with pytest.warns(UserWarning, match="doubtful") as caught:
        run(doubting, frames=1, ebno_db=3, scheduler=cluster.address)
    assert caught.pop(UserWarning).filename == run.__code__.co_filename


def test_what_cannot_be_sent_is_refused_at_once(cluster):
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"links\['coin'\] cannot be sent to the workers"):
        run(lambda batch_size, ebno_db: (lock, config), scheduler=cluster.address)
