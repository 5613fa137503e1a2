"""Running numbered tasks on this machine's cores, or on a Dask cluster, with results in order."""

import collections
import contextlib
import itertools
import os
import pickle
import site
import sys
import threading
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from jaxdemog.core.errors import InputError
from jaxdemog.engine.chunk import on_cpu

T = TypeVar("T")

# Told the rows that are done, and the rows in all.
Progress = Callable[[int, int], None]

_CONNECTING_SECONDS = 15
_unpacking = threading.Lock()


def cores() -> int:
    """The processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def feeders() -> int:
    """Threads that call compiled chunks. Each waits at times, so spare ones keep the cores busy."""
    return cores() + 2 if on_cpu() else 2


def in_order(
    task: Callable[[int], T], numbers: Iterable[int], threads: int, scheduler: Any = None
) -> Generator[T, None, None]:
    """``map(task, numbers)`` in parallel. Only a few results wait at a time, so memory is flat."""
    if scheduler is not None:
        yield from _on_dask(task, numbers, scheduler)
    elif threads == 1:
        yield from map(task, numbers)
    else:
        pool = ThreadPoolExecutor(threads)
        try:
            yield from _windowed(lambda n: pool.submit(task, n), numbers, lambda: 2 * threads)
        finally:
            pool.shutdown(cancel_futures=True)


def for_each(task: Callable[[int], object], numbers: range, threads: int) -> None:
    """Run tasks that return nothing. Each thread takes the next, with no hand-over between."""
    waiting, lock, stop = iter(numbers), threading.Lock(), threading.Event()

    def work() -> None:
        try:
            while not stop.is_set():
                with lock:
                    number = next(waiting, None)
                if number is None:
                    return
                task(number)
        except BaseException:
            stop.set()
            raise

    with ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(work) for _ in range(min(threads, len(numbers)) - 1)]
        work()
        for other in others:
            other.result()


def _windowed(
    submit: Callable[[int], Any], numbers: Iterable[int], width: Callable[[], int]
) -> Iterator[Any]:
    waiting, running = iter(numbers), collections.deque[Any]()
    while True:
        running.extend(map(submit, itertools.islice(waiting, max(width() - len(running), 0))))
        if not running:
            return
        yield running.popleft().result()


def _on_dask(task: Callable[[int], T], numbers: Iterable[int], scheduler: Any) -> Iterator[T]:
    with _client(scheduler) as client:
        # A task's result, not scattered data: the scheduler can make it again if a worker dies.
        token = uuid.uuid4().hex
        packed = client.submit(bytes, _packed(task), key=f"jaxdemog-job-{token}")

        def submit(number: int) -> Any:
            return client.submit(_run, token, packed, number, key=f"jaxdemog-{token}-{number}")

        yield from _windowed(submit, numbers, lambda: 2 * max(sum(client.nthreads().values()), 2))


def _packed(task: object) -> bytes:
    """`task`, with the user's own modules as they are now, not as a worker would import them."""
    import cloudpickle

    installed = (sys.base_prefix, sys.prefix, site.getusersitepackages())
    libraries = tuple(os.path.join(folder, "lib").casefold() for folder in installed[:2])
    already, own = cloudpickle.list_registry_pickle_by_value(), []
    for name, module in list(sys.modules.items()):
        path = str(getattr(module, "__dict__", {}).get("__file__") or "").casefold()
        is_own = path.endswith(".py") and not path.startswith((*libraries, installed[2].casefold()))
        if is_own and name.partition(".")[0] != "jaxdemog" and name == module.__name__:
            own += [] if name in already else [module]
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        # A module may hold what cannot be sent. The worker then imports it, and checks the result.
        with contextlib.suppress(pickle.PicklingError, TypeError):
            return bytes(cloudpickle.dumps(task))
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
    return bytes(cloudpickle.dumps(task))


@contextlib.contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask: pip install "jaxdemog[dask]".') from None
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    address = getattr(scheduler, "scheduler_address", scheduler)
    if not isinstance(address, str) or not address.strip():
        raise InputError("a scheduler is a Dask client, a cluster, or an address: tcp://HOST:PORT.")
    try:
        client = distributed.Client(address, timeout=_CONNECTING_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        yield client


_tasks: dict[str, Callable[[int], Any]] = {}


def _run(token: str, packed: bytes, number: int) -> Any:
    """On a worker, which keeps the latest task and so its compiled program."""
    with _unpacking:
        if token not in _tasks:
            _tasks.clear()
            _tasks[token] = pickle.loads(packed)
        task = _tasks[token]
    return task(number)
