"""Doing tasks here, on local processes or on a Dask cluster. A worker's death loses nothing."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import wait

from hil.errors import DeviceError, InputError
from hil.link.keys import split_address

Job = Callable[[bytes], bytes]
_FRUITLESS_POOLS = 3


def _follow_parent() -> None:
    """The parent alone answers Ctrl-C, and its workers end with it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def leave() -> None:
        wait([parent.sentinel])
        os._exit(1)

    threading.Thread(target=leave, daemon=True).start()


def _on_processes(job: Job, tasks: Sequence[bytes], workers: int) -> Generator[bytes, None, None]:
    waiting, fruitless = dict(enumerate(tasks)), 0
    while waiting:
        others = set(multiprocessing.active_children())
        pool = ProcessPoolExecutor(
            min(workers, len(waiting)), multiprocessing.get_context("spawn"), _follow_parent
        )
        try:
            futures = {pool.submit(job, task): number for number, task in waiting.items()}
            for future in as_completed(futures):
                yield future.result()
                del waiting[futures[future]]
                fruitless = 0
        except BrokenProcessPool:
            if (fruitless := fruitless + 1) > _FRUITLESS_POOLS:
                raise DeviceError(
                    "Workers keep dying, as when memory runs out. Resume with fewer --workers."
                ) from None
        finally:
            for child in set(multiprocessing.active_children()) - others:
                child.kill()
            pool.shutdown(cancel_futures=True)


def _on_cluster(job: Job, tasks: Sequence[bytes], scheduler: str) -> Generator[bytes, None, None]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Run: pip install 'dask[distributed]'") from None
    address = scheduler if scheduler.startswith("tls://") else "tcp://{}:{}".format(*split_address(scheduler))
    try:
        with distributed.Client(address, timeout=10, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=120)
            futures = client.map(job, tasks, pure=False)
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
    except (OSError, ImportError, distributed.KilledWorker, distributed.CancelledError) as error:
        raise DeviceError(
            f"The Dask cluster at {address} failed: {error}. "
            "Check that it runs, and that its workers have this release of rf-hil."
        ) from None


def spread(
    job: Job, tasks: Sequence[bytes], workers: int | None, scheduler: str | None
) -> Generator[bytes, None, None]:
    """Each task's result, as it comes. With 0 workers the tasks are done here, one at a time."""
    if scheduler is not None and tasks:
        return _on_cluster(job, tasks, scheduler)
    return (
        (job(task) for task in tasks)
        if workers == 0
        else _on_processes(job, tasks, workers or os.cpu_count() or 1)
    )
