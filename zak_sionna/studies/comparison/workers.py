"""Runs tasks side by side in processes of their own. Tracing a link keeps only one core busy.

A worker imports this before it may load TensorFlow.
"""

import contextlib
import gc
import multiprocessing
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from multiprocessing.connection import Connection
from typing import Any

import loky

from zak_sionna._startup import load_tensorflow
from zak_sionna.arguments import checks

_MEMORY_OF_A_WORKER = 3 * 2**30


def default_workers(memory: int | None) -> int:
    fit = (memory or 2**40) // _MEMORY_OF_A_WORKER
    return int(max(min(loky.cpu_count(), fit), 1))


def in_parallel(tasks: Sequence[Callable[[], Any]], workers: int) -> Iterator[tuple[int, Any]]:
    """Each task's index and its result, as they finish."""
    if min(workers, len(tasks)) <= 1:
        yield from enumerate(task() for task in tasks)
        return
    from sionna.phy import config

    workers = min(workers, len(tasks))
    threads = str(max(loky.cpu_count() // workers, 1))
    env = dict.fromkeys(("TF_NUM_INTRAOP_THREADS", "OPENBLAS_NUM_THREADS"), threads)
    env["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e15"  # a traced link would look like a leak
    env["MALLOC_ARENA_MAX"] = "1"  # or glibc keeps what each of TensorFlow's threads has freed
    lifeline, own_end = multiprocessing.Pipe(duplex=False)
    pool = loky.ProcessPoolExecutor(workers, initializer=_start, initargs=(lifeline,), env=env)
    try:
        futures = {pool.submit(_run, x, config.precision): i for i, x in enumerate(tasks)}
        for future in as_completed(futures):
            result, messages = future.result()
            for message in messages:
                checks.warn(message)
            yield futures[future], result
    except loky.BrokenProcessPool as error:
        raise MemoryError(
            f"One of workers={workers} has died, most likely for lack of memory: run the same "
            "command with fewer. It resumes from the finished batches."
        ) from error
    finally:
        pool.shutdown(kill_workers=True)
        lifeline.close()
        own_end.close()


def _start(lifeline: Connection) -> None:
    """A worker must not outlive a parent that is killed, or it would keep its sweep locked.

    Every system closes a dead process's end of a pipe, whereas Windows keeps ``os.getppid()``.
    """

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    load_tensorflow(is_quiet=True)


def _run(task: Callable[[], Any], precision: str) -> tuple[Any, list[str]]:
    from sionna.phy import config

    config.precision = precision
    gc.collect()  # the links of the task before refer to themselves
    with (
        warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught,
        contextlib.redirect_stdout(None),  # Sionna prints its own warnings
    ):
        return task(), [str(w.message) for w in caught if w.category is UserWarning]
