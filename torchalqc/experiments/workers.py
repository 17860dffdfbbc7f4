"""Running jobs on an executor or on local processes, which stop when they are told to."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from multiprocessing.connection import Connection
from typing import Any

import torch

Jobs = Mapping[str, Callable[[], Any]]
Outcomes = Generator[tuple[str, Any], None, None]  # a job's key, and its result or its exception


@contextmanager
def exit_on_sigterm() -> Iterator[None]:
    """Let SIGTERM unwind the stack as Ctrl-C does, unless the program handles it."""
    ours = threading.current_thread() is threading.main_thread()
    if ours := ours and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def run_on(executor: Executor, jobs: Jobs) -> Outcomes:
    futures = {executor.submit(job): key for key, job in jobs.items()}
    try:
        for future in as_completed(futures):
            yield futures[future], future.exception() or future.result()
    finally:
        # A local pool cancels its own, and would trip over these while its workers go.
        for future in () if isinstance(executor, _Pool) else futures:
            future.cancel()


class _Pool(ProcessPoolExecutor):
    """Its workers last only while it holds a pipe open, so they go even if it is killed."""

    def __init__(self, size: int) -> None:
        # Forking a process that has used torch's threads can hang, so workers are spawned.
        context = multiprocessing.get_context("spawn")
        watched, self._lifeline = context.Pipe(duplex=False)
        super().__init__(size, context, _begin_work, (watched,))

    def __exit__(self, kind: Any, *_: object) -> None:
        if kind is not None:
            self._lifeline.close()
        self.shutdown(cancel_futures=True)
        self._lifeline.close()


def _begin_work(lifeline: Connection) -> None:
    def watch() -> None:
        lifeline.poll(None)
        os._exit(1)

    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to answer
    threading.Thread(target=watch, daemon=True).start()


def usable_cpus() -> int:
    """Those that this process may run on, which under a job scheduler are few of the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(jobs: Jobs, workers: int | None) -> Outcomes:
    if not jobs:
        return
    lost, size = [], min(workers or usable_cpus(), len(jobs))
    with _Pool(size) as pool, closing(run_on(pool, jobs)) as outcomes:
        for key, outcome in outcomes:
            if isinstance(outcome, BrokenProcessPool) and len(jobs) > 1:
                lost.append(key)
            else:
                yield key, outcome
    # A worker that dies takes the whole pool with it. Halving what was lost isolates its run.
    for half in (lost[: len(lost) // 2], lost[len(lost) // 2 :]):
        yield from run_locally({key: jobs[key] for key in half}, workers)
