import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time

import distributed
import pytest

from rbds.cli import main
from rbds.experiments import catalogue, runner
from rbds.experiments.methods import execute
from rbds.experiments.store import REPLACED, Store

RUNS = [catalogue.variant("mixture", seed, train_steps=10, time_steps=10) for seed in range(6)]


def timeless(record):
    return {key: value for key, value in record.items() if not key.endswith("seconds")}


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def quickly(book, *names):
    return ["reproduce", str(book), "--profile", "quick", "--no-book", "--only", *names]


def test_the_quick_profile_trains_several_kinds_of_run_from_nothing(empty_book):
    arguments = quickly(empty_book, "table2", "table3", "floor", "approaches", "spaced_mixture")
    assert main([*arguments, "--jobs", "1"]) == 0
    files = empty_book.glob("_build/quick-results/*.json")
    records = [json.loads(path.read_bytes())["record"] for path in files]
    assert len({record["run"]["method"] for record in records if record["w1"] > 0}) == 8
    assert not (empty_book / "book/results").exists()


def test_a_killed_reproduction_resumes_and_a_finished_one_starts_afresh(empty_book):
    arguments = quickly(empty_book, "table3")
    folder = empty_book / "_build/quick-results"
    with subprocess.Popen([sys.executable, "-m", "rbds", *arguments, "--jobs", "2"]) as process:
        wait_for(lambda: list(folder.glob(".progress/*")))
        process.kill()

    def stamps():
        return {path.stem: path.stat().st_mtime_ns for path in folder.glob("*.json")}

    done, before = [mark.name for mark in folder.glob(".progress/*")], stamps()
    assert main([*arguments, "--jobs", "1"]) == 0
    resumed = stamps()
    assert len(resumed) > len(done) and all(resumed[key] == before[key] for key in done)
    assert main([*arguments, "--jobs", "1"]) == 0
    assert all(stamp > resumed[key] for key, stamp in stamps().items())


@pytest.mark.parametrize(
    "damage", [lambda t: t[:50], lambda t: "[]", lambda t: t.replace('"w1":', '"w1":1')]
)
def test_a_damaged_record_is_named_and_retrained(tmp_path, capfd, damage):
    store, run = Store(tmp_path), RUNS[0]
    runner.reproduce([run], store)
    sound = store.read(run)
    store.path(run).write_text(damaged := damage(store.path(run).read_text("utf-8")), "utf-8")
    runner.reproduce([run], store, keep=True)
    assert f"{run.key}.json is damaged" in capfd.readouterr().err
    assert timeless(store.read(run)) == timeless(sound)
    assert [path.read_text("utf-8") for path in (tmp_path / REPLACED).iterdir()] == [damaged]


def test_a_newer_record_is_not_overwritten(tmp_path):
    Store(tmp_path).path(RUNS[0]).write_bytes(b'{"format": 2}')
    with pytest.raises(ValueError, match="newer"):
        runner.reproduce(RUNS[:1], Store(tmp_path))


def test_a_cluster_that_loses_a_worker_gives_the_local_records(tmp_path):
    remote, local = Store(tmp_path / "remote"), Store(tmp_path / "local")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        victim, seen = cluster.workers[0].pid, []

        def kill_part_way():
            wait_for(lambda: list(remote.folder.glob("*.json")))
            os.kill(victim, signal.SIGKILL)
            seen.append(len(list(remote.folder.glob("*.json"))))

        killer = threading.Thread(target=kill_part_way)
        killer.start()
        runner.reproduce(RUNS, remote, scheduler=cluster.scheduler_address)
        killer.join()
    runner.reproduce(RUNS, local, jobs=1)
    assert seen[0] < len(RUNS)
    assert [timeless(remote.read(run)) for run in RUNS] == [
        timeless(local.read(run)) for run in RUNS
    ]


def test_an_unreachable_scheduler_gets_a_clear_error(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:  # our own port, on which nothing listens
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(RuntimeError, match="Its scheduler must be running"):
            runner.reproduce(RUNS, Store(tmp_path), scheduler=address)


def dask(*arguments, folder):
    """A Dask process on loopback, which imports any `rbds` that lies in `folder`."""
    command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
    return subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)


@pytest.fixture
def cluster(tmp_path):
    """A scheduler's process and address, and a way to give it a worker."""
    file = tmp_path / "scheduler.json"
    options = "--port", "0", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file
    processes = [dask("scheduler", *options, folder=tmp_path)]
    wait_for(lambda: file.exists() and file.read_bytes().endswith(b"}"))
    address = json.loads(file.read_bytes())["address"]

    def add_worker():
        options = "--nthreads", "1", "--no-nanny", "--dashboard-address", "127.0.0.1:0"
        processes.append(dask("worker", address, *options, folder=tmp_path))

    yield processes[0], address, add_worker
    for process in processes:
        process.kill()
        process.wait()


def test_a_lost_scheduler_gets_a_clear_error_and_the_rest_resumes(tmp_path, cluster, capsys):
    (scheduler, address, add_worker), store = cluster, Store(tmp_path / "results")
    add_worker()

    def kill_part_way():
        wait_for(lambda: list(store.folder.glob("*.json")))
        scheduler.kill()

    threading.Thread(target=kill_part_way, daemon=True).start()
    with pytest.raises(RuntimeError, match=f"cluster at {address} failed.*resumes"):
        runner.reproduce(RUNS, store, scheduler=address)
    done = len(list(store.folder.glob("*.json")))
    runner.reproduce(RUNS, store, jobs=1)
    assert f"of which {done} are done" in capsys.readouterr().err
    assert 0 < done < len(RUNS) and all(store.read(run) for run in RUNS)


def test_a_worker_with_other_code_is_not_believed(root, tmp_path, cluster, capsys):
    (_, address, add_worker), store = cluster, Store(tmp_path / "results")
    edited = shutil.copytree(root / "rbds", tmp_path / "rbds") / "bsde/networks.py"
    edited.write_bytes(edited.read_bytes().replace(b"nn.SiLU", b"nn.Tanh"))
    add_worker()
    runner.reproduce(RUNS[:1], store, scheduler=address)
    assert f"{RUNS[0].key} came from a worker with other code" in capsys.readouterr().err
    assert timeless(store.read(RUNS[0])) == timeless(execute(RUNS[0]))
