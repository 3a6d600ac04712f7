"""Run the fits that a store lacks, in this process or on Dask, and save each as it comes."""

import logging
import signal
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from numbers import Integral
from tempfile import TemporaryDirectory
from typing import Any

from bayes_pblsgm import __version__
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.progress import progress
from bayes_pblsgm.study.store import Key, Result, Store
from bayes_pblsgm.threads import available_cores

type Job = Callable[[Key], Result]

_QUEUED = 3  # Tasks submitted for each worker: none waits for work, and the order of the fits is nearly kept.


def require_whole(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_cluster(workers: int | None, scheduler: str | None) -> None:
    """Refuse what `complete` could not run, before anything is written."""
    if workers is not None:
        require_whole("workers", workers, 0)
        if scheduler:
            raise InputError("A scheduler has its own workers. Give either workers or a scheduler.")
    if workers != 0:
        try:
            import distributed  # noqa: F401

            if not scheduler:
                import cryptography  # noqa: F401
        except ImportError as error:
            raise InputError(
                f'A parallel study needs Dask and cryptography ({error}): run pip install ".[study]" in the '
                "bayes-pblsgm folder. Or fit one at a time, with --workers 0 (in Python, workers=0)."
            ) from error


def complete(
    store: Store, jobs: Mapping[Key, Job], workers: int | None, scheduler: str | None, progressbar: bool
) -> None:
    """Run those of `jobs` that have no result yet, in their order."""
    finished = store.finished()
    pending = {key: job for key, job in jobs.items() if key not in finished}
    if not pending:
        return
    results: Iterator[tuple[Key, Result]]
    with ExitStack() as stack:
        if workers == 0:
            results = ((key, _attempt(job, key, __version__)) for key, job in pending.items())
        else:
            client = stack.enter_context(_client(min(workers or available_cores(), len(pending)), scheduler))
            results = stack.enter_context(closing(_on_dask(client, pending)))
        earlier, failed = len(jobs) - len(pending), 0
        report = stack.enter_context(progress("Fitting", len(jobs), shown=progressbar, done=earlier))
        for done, (key, result) in enumerate(results, earlier + 1):
            store.add(key, result)
            failed += "error" in result
            report(done, f" ({failed} failed)" if failed else "")


def _attempt(job: Job, key: Key, version: str) -> Result:
    if version != __version__:
        raise InputError(f"A worker has bayes-pblsgm {__version__}, but the study has {version}. Install the same.")
    try:
        return job(key)
    except Exception as error:  # A fit that fails is a result of the study.
        return {"error": f"{type(error).__name__}: {error}"}


@contextmanager
def _client(workers: int, scheduler: str | None) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if scheduler:
            try:
                client = Client(scheduler, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from error
        else:
            import dask

            settings: dict[str, Any] = {
                "distributed.worker.profile.enabled": False,  # It would take CPU from the fits.
                # Dask would hand freed memory back at once, and each gradient would fault its workspace in again.
                "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
                # TLS does not guard the HTTP servers, which Dask always starts.
                "distributed.scheduler.http.routes": [],
                "distributed.worker.http.routes": [],
                # Workers import from their scratch folder, and the default one may belong to another user.
                "temporary-directory": stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True)),
            }
            stack.enter_context(dask.config.set(settings))
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                security=True,  # Mutual TLS with a key made for this run, since every user can reach loopback.
                dashboard_address="127.0.0.1:0",  # Without an address, two studies would claim the same port.
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.ERROR,
            )
            client = Client(stack.enter_context(cluster), set_as_default=False)
            client.run(_ignore_ctrl_c)
        yield stack.enter_context(client)


def _ignore_ctrl_c() -> None:
    """Ctrl-C reaches every local worker, and each would print a traceback. The study closes them itself."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _on_dask(client: Any, jobs: Mapping[Key, Job]) -> Generator[tuple[Key, Result], None, None]:
    """Run `jobs` on Dask, and yield each result as it ends.

    Dask fails a task after several of its workers die, even if it was only queued there. So such tasks run again alone.
    """
    from distributed import KilledWorker

    suspects = []
    try:
        for key, future in _as_they_end(client, jobs):
            try:
                yield key, future.result()
            except KilledWorker:
                suspects.append(key)
        for key in suspects:
            yield key, _run_alone(client, jobs[key], key)
    except CancelledError as error:
        raise ConnectionError("The Dask scheduler was lost. Finished fits are saved: run again to go on.") from error


def _as_they_end(client: Any, jobs: Mapping[Key, Job]) -> Iterator[tuple[Key, Any]]:
    from distributed import as_completed

    waiting, running = enumerate(jobs.items()), as_completed(loop=client.loop)
    keys: dict[Any, Key] = {}

    def top_up() -> None:
        room = _QUEUED * max(sum(client.nthreads().values()), 1) - len(keys)
        for position, (key, job) in islice(waiting, max(room, 0)):
            future = client.submit(_attempt, job, key, __version__, pure=False, priority=-position)
            keys[future] = key
            running.add(future)

    top_up()
    for future in running:
        yield keys.pop(future), future
        future.release()  # Or Dask would fit it again when its worker is lost.
        top_up()


def _run_alone(client: Any, job: Job, key: Key) -> Result:
    from distributed import Event, KilledWorker

    started = Event(client=client)
    try:
        return client.submit(_announce_and_attempt, started.name, job, key, __version__, pure=False).result()
    except KilledWorker as error:
        if not started.is_set():
            raise ConnectionError(
                "Dask's workers die before they can start a fit; their logs may say why. "
                "Finished fits are saved: run again on sound workers, or with --workers 0 (in Python, workers=0)."
            ) from error
        return {"error": "KilledWorker: this fit killed its worker even when it ran alone."}


def _announce_and_attempt(event: str, job: Job, key: Key, version: str) -> Result:
    from distributed import Event

    Event(event).set()
    return _attempt(job, key, version)
