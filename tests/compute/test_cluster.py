"""A real `dask scheduler` and two `dask worker` processes, on the loopback address."""

import json
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import distributed
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import magg
from magg.compute import TileStore, each_tile
from magg.compute.cluster import _installation, _run
from magg.io import cubes
from tests.app.test_cli import ROOT, magg as command, read
from tests.compute.country import CONFIG, plain_model

pytestmark = pytest.mark.usefixtures("tiled")
LOCAL = "--host", "127.0.0.1", "--no-dashboard"


class Replicas:
    def __init__(self, folder):
        self.folder, self.processes, file = folder, [], folder / "scheduler.json"
        ports = "--port", "0", "--dashboard-address", "127.0.0.1:0"
        self.scheduler = self._start("scheduler", *ports, "--scheduler-file", file)
        self.client = distributed.Client(scheduler_file=file, timeout=120, set_as_default=False)
        self.address = json.loads(file.read_text())["address"]

    def add_workers(self, count):
        options = "--nthreads", "1", "--no-nanny", "--dashboard-address", "127.0.0.1:0"
        options += "--local-directory", self.folder
        wanted = len(self.client.nthreads()) + count
        workers = [self._start("worker", self.address, *options) for _ in range(count)]
        self.client.wait_for_workers(wanted, timeout=120)
        return workers

    def tiles_done(self):
        """By each worker."""
        return sorted(
            self.client.run(lambda dask_worker: dask_worker.state.executed_count).values()
        )

    def _start(self, *arguments):
        line = [sys.executable, "-m", "dask", *arguments, *LOCAL]
        with (self.folder / f"{len(self.processes)}.log").open("w") as log:
            self.processes.append(subprocess.Popen(line, stdout=log, stderr=log, cwd=ROOT))
        return self.processes[-1]


@contextmanager
def started(folder):
    own = Replicas.__new__(Replicas)
    try:
        own.__init__(folder)
        yield own
        own.client.close(timeout=5)
    finally:
        for process in own.processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with started(tmp_path_factory.mktemp("cluster")) as own:
        own.workers = own.add_workers(2)
        yield own


@pytest.mark.slow
@pytest.mark.parametrize("shared", [True, False])
def test_workers_that_share_the_disk_keep_their_tiles_and_write_zarr(
    country, cluster, monkeypatch, tmp_path, shared
):
    def counting(function):
        return lambda *given: (here.append(function.__name__), function(*given))[1]

    @contextmanager
    def unseen_sign():
        yield tmp_path / "tiles" / "not on the workers' disks"

    model, here = plain_model(bags := country.bags()), []
    magg.fit(model, bags, steps=2, progress=False)
    expected = magg.disaggregate(model, bags, draws=20)
    monkeypatch.setattr("magg.io.cubes.SIDE", 32)
    monkeypatch.setattr("magg.io.cubes._put", counting(cubes._put))
    monkeypatch.setattr(TileStore, "put", counting(TileStore.put))
    for module in () if shared else ("compute.runner", "io.cubes"):
        monkeypatch.setattr(f"magg.{module}.sign_of_sharing", unseen_sign)
    with magg.Compute(cluster.client, folder=tmp_path / "tiles"):
        maps = magg.disaggregate(model, bags, draws=20, lazy=True)
        magg.write_maps(maps, tmp_path / "map.zarr")
    assert here.count("_put") == (0 if shared else 9)
    # Two signatures and the 9 tiles' sums come here in any case.
    assert here.count("put") == 11 + (0 if shared else 9)
    found = xr.open_zarr(tmp_path / "map.zarr")
    for name in "mean", "sd", "lower", "upper":
        assert_allclose(found[name], expected[name], rtol=1e-5)


@pytest.mark.slow
def test_the_command_gives_the_same_map_on_a_cluster(country, cluster, monkeypatch):
    monkeypatch.setattr("magg.app.job.render", lambda *_: "")
    folder, before = country.folder, sum(cluster.tiles_done())
    (folder / "d.toml").write_text(CONFIG + f'[compute]\nscheduler = "{cluster.address}"')
    for name in "cd":
        assert command("run", folder / f"{name}.toml", "--out", folder / name).exit_code == 0
    assert sum(done := cluster.tiles_done()) - before >= 9 * 6 and done[0] > 0
    for name in "mean", "sd", "lower", "upper":
        assert_allclose(*(read(folder / out / f"{name}.tif") for out in "cd"), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["variational", "max-and-smooth"])
def test_the_map_is_the_same_although_a_worker_is_killed(country, cluster, monkeypatch, method):
    def put(self, number, arrays, usual=TileStore.put):
        if number == 1 and not killed:
            killed.append(cluster.workers.pop(0))
            killed[0].kill()
        usual(self, number, arrays)

    def results(bags):
        zones = magg.estimate_zones(model, bags, country.zones, draws=20)
        return magg.disaggregate(model, bags, draws=20), pd.DataFrame(zones[["mean", "sd"]])

    model, killed = magg.default_model(bags := country.bags("count", pixels=100), method=method), []
    magg.fit(model, bags, steps=20, progress=False)
    maps, zones = results(bags)
    cluster.workers += cluster.add_workers(2 - len(cluster.workers))
    monkeypatch.setattr(TileStore, "put", put)
    with magg.Compute(cluster.client):
        found, found_zones = results(country.bags("count", pixels=100))
    assert (killed[0].wait(30), len(cluster.client.nthreads())) == (-9, 1)
    xr.testing.assert_allclose(found, maps, rtol=1e-5)
    assert_allclose(found_zones, zones, rtol=1e-5)


@pytest.mark.slow
def test_a_raster_that_the_workers_cannot_see_is_named(country, cluster):
    model = plain_model(bags := country.bags())
    (country.folder / "cover.tif").unlink()
    with magg.Compute(cluster.address), pytest.raises(magg.InputError, match=r"cover.tif.*worker"):
        magg.disaggregate(model, bags, draws=4)


@pytest.mark.slow
def test_a_lost_scheduler_ends_the_job(country, tmp_path, monkeypatch):
    def put(*_):
        own.scheduler.kill()
        own.scheduler.wait()

    monkeypatch.setattr(TileStore, "put", put)
    with started(tmp_path) as own:
        own.add_workers(1)
        with (
            pytest.raises(ConnectionError, match="was lost"),
            magg.Compute(own.address, folder=tmp_path / "kept"),
        ):
            country.bags(pixels=100)


def test_an_unreachable_scheduler_is_refused_before_anything_is_read(country, monkeypatch):
    monkeypatch.setattr("magg.compute.cluster._TO_CONNECT", 0.5)
    monkeypatch.setattr("magg.app.inputs.read_inputs", lambda *_: 1 / 0)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unanswered.getsockname()[1]}"
        (country.folder / "c.toml").write_text(CONFIG + f'[compute]\nscheduler = "{address}"')
        result = command("check", country.folder / "c.toml")
    assert (result.exit_code, f"No Dask scheduler answers at {address}" in result.output) == (
        2,
        True,
    )


@pytest.mark.slow
def test_without_dask_one_machine_works_and_a_scheduler_names_the_extra(country):
    code = """if True:
        import sys
        sys.modules.update(dask=None, distributed=None)
        from magg.app.cli import main
        main(sys.argv[1:])
    """
    (country.folder / "d.toml").write_text(CONFIG + '[compute]\nscheduler = "tcp://127.0.0.1:1"')
    alone, asked = (
        subprocess.run(
            [sys.executable, "-c", code, "run", f"{name}.toml", "--out", name],
            cwd=country.folder,
            capture_output=True,
            text=True,
        )
        for name in "cd"
    )
    assert alone.returncode == 0, alone.stderr
    assert (asked.returncode, "pip install 'magg[cluster]'" in asked.stderr) == (2, True)


@pytest.fixture
def inner_cluster():
    """In this process, on the loopback address."""
    options = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as own,
        distributed.Client(own, set_as_default=False) as client,
    ):
        yield own.workers[0], client


@pytest.mark.slow
def test_a_paused_worker_is_named_and_not_waited_for_for_ever(inner_cluster, monkeypatch, capsys):
    worker, client = inner_cluster
    monkeypatch.setattr("magg.compute.cluster._TO_ASK_AGAIN", 0.25)
    monkeypatch.setattr("magg.compute.cluster._FOR_A_WORKER", 1.5)
    worker.memory_manager.memory_pause_fraction = 1e-9
    with magg.Compute(client), pytest.raises(ConnectionError, match="1 that Dask has paused"):
        while client.scheduler_info(n_workers=-1)["workers"][worker.address]["status"] != "paused":
            time.sleep(0.05)
        list(each_tile("Waiting", lambda tile: {}, [0]))
    assert "paused, as it does when memory is short; waiting" in capsys.readouterr().err


def test_a_worker_with_another_python_is_refused_before_it_loads_any_bytecode():
    ours, python = _installation(), "Python {}.{}".format(*sys.version_info)
    with pytest.raises(magg.InputError, match=f"on Python 3.9, and the Dask worker .* {python}"):
        _run("task", ours.replace(python, "Python 3.9"), b"no pickle", b"")


def test_a_worker_that_finds_no_gpu_beside_cudas_wheels_says_so(inner_cluster, monkeypatch):
    monkeypatch.setattr("magg.backend.devices.missing_gpu", lambda: "No GPU.")
    said = []
    monkeypatch.setattr("distributed.warn", lambda *given: said.append(given))
    with magg.Compute(inner_cluster[1]):
        list(each_tile("Mapping", lambda tile: {}, [0, 1]))
    assert [(text[-7:], kind) for text, kind in said] == [("No GPU.", magg.InputWarning)]
