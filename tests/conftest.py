import os
import sys
import tempfile
from types import SimpleNamespace

# Before netCDF4, which points HDF5 at plug-ins that were built for its own copy of the library.
import hdf5plugin  # noqa: F401
import pytest
from hypothesis import HealthCheck, settings
from servers import serving

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def private_scratch(tmp_path_factory, monkeypatch):
    """The default scratch folder of the test and of the processes that it starts."""
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture(autouse=True)
def ordinary_priority():
    """Under root, the SVT-AV1 encoder gives its caller real-time priority, and keeps it so.

    BLAS threads that spin in a later test would then starve everything else for minutes.
    """
    yield
    if hasattr(os, "sched_getscheduler") and os.sched_getscheduler(0) == os.SCHED_FIFO:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


@pytest.fixture(params=["rows", "columns"])
def either_side(request, monkeypatch):
    """Every pass over a source streams this side."""
    from streamsor.engine.side import Side

    for place in ("api.svd.route.searching_side", "engine.blocks.choosing.favoured_side"):
        monkeypatch.setattr(f"streamsor.{place}", lambda *_: Side(request.param))


@pytest.fixture
def brief_waits(monkeypatch):
    monkeypatch.setattr("streamsor.storage.remote.retry.WAITS", (0.001,) * 3)


@pytest.fixture
def web(tmp_path, brief_waits):
    """Serves the test's folder."""
    with serving(tmp_path) as server:
        yield server


@pytest.fixture(scope="module")
def client():
    """A cluster of two processes."""
    from distributed import Client, LocalCluster

    before = dict(os.environ)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster, set_as_default=False) as connected:
        yield connected
    for name in os.environ.keys() - before.keys():  # it sets thread counts in this process
        del os.environ[name]


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the command in this process, which saves a second of imports each time."""
    import signal
    import warnings

    from streamsor.cli.main import main

    def call(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["streamsor", *map(str, arguments)])
        monkeypatch.setattr(signal, "signal", lambda *_: None)
        capsys.readouterr()
        code = 0
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            try:
                main()
            except SystemExit as stop:
                code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        return SimpleNamespace(stdout=out, stderr=err)

    return call
