"""One function over many items: on local threads or processes, or on a Dask cluster."""

import functools
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from contextlib import AbstractContextManager, closing, nullcontext
from typing import Any, TypeVar

from gridkoop.support.errors import GridkoopError, whole
from gridkoop.support.progress import salvaged, stoppable, task
from gridkoop.support.registry import describe, loading, register, registry

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress = Callable[[int, int], None]

_CONNECT_SECONDS = 10
_WORKERLESS_SECONDS = 15.0
_MOST_ON_WINDOWS = 61  # processes that one pool can wait on there


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 - the controller knows only the libraries already loaded
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread(wanted: bool = True) -> AbstractContextManager[Any]:
    """Hold linear algebra to one thread.

    Numpy and scipy each bring their own pool. On small matrices, used in turn, the idle threads
    of one spin against the work of the other, and two cores are ten times slower than one.
    """
    return _libraries().limit(limits=1, user_api="blas") if wanted else nullcontext()


def each(
    what: str,
    function: Callable[[Item], Result],
    items: Sequence[Item],
    workers: int | None = None,
    scheduler: str | None = None,
    *,
    processes: bool = False,
    separable: bool = False,
) -> Iterator[tuple[Item, Result]]:
    """Yield each item with its result, as they finish. `what` names the items.

    Linear algebra runs on one thread wherever the work is done, so that results are identical.
    Work that is `separable` may be left with some of them, see `progress.salvaging`.
    """
    count = min(cores() if workers is None else whole("workers", workers), len(items))
    if scheduler is not None:
        results = _on_cluster(function, items, scheduler)
    elif count <= 1:
        results = ((item, function(item)) for item in items)
    else:
        results = (_in_processes if processes else _in_threads)(function, items, count)
    done = 0
    try:
        with one_thread(), closing(results), task(what, len(items)) as reached:
            for result in results:
                yield result
                reached(done := done + 1)
    except KeyboardInterrupt:
        if not (separable and salvaged(done, len(items), what)):
            raise


def _from_pool(
    pool: futures.Executor, function: Callable[[Item], Result], items: Sequence[Item]
) -> Iterator[tuple[Item, Result]]:
    pending = {pool.submit(function, item): item for item in items}
    for future in futures.as_completed(pending):
        yield pending[future], future.result()


def _in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], count: int
) -> Generator[tuple[Item, Result], None, None]:
    pool, stop = futures.ThreadPoolExecutor(count), threading.Event()
    try:
        yield from _from_pool(pool, functools.partial(stoppable, stop, function), items)
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _in_processes(
    function: Callable[[Item], Result], items: Sequence[Item], count: int
) -> Generator[tuple[Item, Result], None, None]:
    count = min(count, _MOST_ON_WINDOWS) if sys.platform == "win32" else count
    # A terminal sends Ctrl-C to the workers too; it is for this process to end them.
    pool = futures.ProcessPoolExecutor(
        count, multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )
    remote = functools.partial(_remote, pickle.dumps(function), registry().files)
    try:
        yield from _from_pool(pool, remote, items)
    except futures.BrokenExecutor:
        raise GridkoopError(
            "A worker process died, perhaps for lack of memory. Try --workers 1."
        ) from None
    except BaseException:
        for worker in list(pool._processes.values()):  # public only from Python 3.14 on
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(
    function: Callable[[Item], Result], items: Sequence[Item], address: str
) -> Generator[tuple[Item, Result], None, None]:
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise GridkoopError("A cluster needs Dask: pip install 'gridkoop[cluster]'.") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise GridkoopError(f"No Dask scheduler answers at {address}: {describe(error)}") from None
    with client:
        # A task, not scattered data: the scheduler can make it again when its worker dies.
        packed = client.submit(bytes, cloudpickle.dumps(function), pure=False)
        files = registry().files
        pending = {client.submit(_remote, packed, files, item, pure=False): item for item in items}
        finished = distributed.as_completed(pending, loop=client.loop)
        for _ in pending:
            _wait(finished, client, address)
            future = next(finished)
            try:
                yield pending[future], future.result()
            except GridkoopError:
                raise
            except Exception as error:
                raise GridkoopError(f"The cluster failed: {describe(error)}") from error


def _wait(finished: Any, client: Any, address: str) -> None:
    """Wait for a result, for as long as there is a worker that could bring one."""
    checked = staffed = time.monotonic()
    while not finished.has_ready():
        time.sleep(0.005)
        if time.monotonic() > checked + 0.5:
            checked = time.monotonic()
            staffed = checked if client.nthreads() else staffed
            if checked > staffed + _WORKERLESS_SECONDS:
                raise GridkoopError(
                    f"The Dask scheduler at {address} has had no workers for "
                    f"{_WORKERLESS_SECONDS:g} s. Start some with: dask worker {address}"
                )


def _remote(packed: bytes, files: tuple[str, ...], item: Any) -> Any:
    return _unpacked(packed, files)(item)


@functools.lru_cache(maxsize=2)
def _unpacked(packed: bytes, files: tuple[str, ...]) -> Any:
    # Unpickling imports modules, which a worker's threads must not do at the same time.
    with loading:
        for file in files:
            if file not in registry().files:
                register(file)
        function = pickle.loads(packed)  # noqa: S301 - packed by `each`, never read from a file
    one_thread()  # for good: this process is a worker
    return function
