import os
import ssl
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path

import pandas as pd
import pytest

from bayes_pblsgm import study
from bayes_pblsgm.study import execution, runner
from bayes_pblsgm.study.store import open_store

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")

OPTIONS = {"replications": 16, "curves": ["random_knot", "fixed_knot"], "progressbar": False}


@pytest.fixture(scope="module")
def serial(small, tmp_path_factory):
    return study.run(small, tmp_path_factory.mktemp("serial"), workers=0, **OPTIONS)


def assert_same(table, serial):
    assert set(table["replications"]) == {16} and not table["n_failed"].any()
    pd.testing.assert_frame_equal(table.drop(columns="seconds"), serial.drop(columns="seconds"), check_exact=True)


@pytest.mark.slow
def test_a_local_cluster_gives_the_serial_results(small, serial, tmp_path):
    assert_same(study.run(small, tmp_path, workers=1, **OPTIONS), serial)


def test_a_local_cluster_serves_only_the_study_that_started_it():
    with execution._client(1, None) as client:
        scheduler = client.cluster.scheduler
        (worker,) = scheduler.workers.values()
        assert all(
            address.startswith("tls://127.0.0.1:") for address in (scheduler.address, worker.address, worker.nanny)
        )

        async def ask(address, context, patience):
            async with distributed.rpc(address, connection_args={"ssl_context": context}, timeout=patience) as server:
                return await server.identity()

        # It trusts any server, so only the server can refuse.
        keyless = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        keyless.check_hostname, keyless.verify_mode = False, ssl.CERT_NONE
        for address in (scheduler.address, worker.address, worker.nanny):
            assert client.sync(ask, address, client.security.get_connection_args("client")["ssl_context"], 30)["id"]
            with pytest.raises(OSError):
                client.sync(ask, address, keyless, 0.5)  # Dask tries again until then.

        for port in (scheduler.http_server.port, worker.services["dashboard"]):
            for route in ("/health", "/json/identity.json", "/info/main/workers.html"):
                with closing(HTTPConnection("127.0.0.1", port)) as connection:
                    connection.request("GET", route)
                    assert connection.getresponse().status == 404
        if os.name == "posix":
            assert any(not folder.stat().st_mode & 0o077 for folder in Path(worker.local_directory).parents)


@pytest.mark.slow
def test_killing_a_worker_loses_nothing(small, serial, tmp_path):
    with ExitStack() as stack:
        cluster = stack.enter_context(
            distributed.LocalCluster(
                n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False}
            )
        )
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--no-nanny"]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-dashboard", "--local-directory", str(tmp_path)]
        workers = {}
        for name in ("victim", "survivor"):
            workers[name] = stack.enter_context(subprocess.Popen([*command, "--name", name]))
            stack.callback(workers[name].kill)
        cluster.wait_for_workers(2, timeout=60)
        victim = cluster.scheduler.workers[cluster.scheduler.aliases["victim"]]

        def kill_while_busy():
            deadline = time.monotonic() + 200
            with open_store(tmp_path, create=True) as store:
                while not (store.finished() and victim.processing) and time.monotonic() < deadline:
                    time.sleep(0.01)
                workers["victim"].kill()
                return len(store.finished())

        killing = stack.enter_context(ThreadPoolExecutor(1)).submit(kill_while_busy)
        table = study.run(small, tmp_path, scheduler=cluster.scheduler_address, **OPTIONS)
        assert 0 < killing.result() < 32
        assert [worker.name for worker in cluster.scheduler.workers.values()] == ["survivor"]
    assert_same(table, serial)


@pytest.fixture
def impatient_dask():
    """Gives up on a task at its first lost worker, as each restart takes seconds."""
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
        yield


@pytest.mark.slow
@pytest.mark.usefixtures("impatient_dask")
def test_only_the_fit_that_kills_workers_is_stored_as_failed(small, monkeypatch, tmp_path):
    def crash_on_the_first(key, **_):
        if key.replication == 0:
            time.sleep(0.5)  # Until the next fits are queued behind it.
            os._exit(1)
        flags = {"seconds": 0.0, "converged": True, "boundary": False, "improper": False}
        return flags | {"rows": {"factor_mean[A.knot]": [2.0, 1.0, 0.0, 4.0]}}

    monkeypatch.setattr(runner, "replicate", crash_on_the_first)
    study.run(small, tmp_path, replications=5, workers=1, progressbar=False)
    with open_store(tmp_path) as store:
        results = store.results("small", "random_knot", "ml")
    assert ["error" in result for result in results.values()] == [True, False, False, False, False]
    assert "killed its worker" in results[0]["error"]

    monkeypatch.setattr(runner, "replicate", lambda key, **_: pytest.fail(f"{key} ran again"))
    assert study.run(small, tmp_path, replications=5, workers=0, progressbar=False)["n_failed"].tolist() == [1]


@pytest.mark.usefixtures("impatient_dask")
def test_workers_that_die_before_a_fit_starts_fail_no_fit(small, monkeypatch, tmp_path):
    class CrashesWhileLoading:
        def __call__(self, key, **_):
            return {"error": "This never starts."}

        def __getstate__(self):
            return os.getpid()

        def __setstate__(self, parent):
            if os.getpid() != parent:
                os._exit(1)

    monkeypatch.setattr(runner, "replicate", CrashesWhileLoading())
    with pytest.raises(ConnectionError, match="before they can start a fit"):
        study.run(small, tmp_path, replications=1, workers=1, progressbar=False)
    with open_store(tmp_path) as store:
        assert not store.finished()
