"""Cores and a real cluster of local processes, bound to 127.0.0.1."""

import importlib
import os
import shutil
import signal
import socket
import sys
import threading
from types import ModuleType, SimpleNamespace

import joblib
import own_policies
import pytest
from distributed import LocalCluster
from env_helpers import SMALL, assert_same_days

import busgym
from busgym.evaluation.workers import Workers

POLICIES = ["berrebi", "python:own_policies.ToSlot", lambda observation: -observation[0]]
DAYS = 300


def local_cluster(workers, **settings):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=2,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        # A scheduler always serves a health page, by default on a port that may be taken.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address=None,
        silence_logs=50,
        **settings,
    )


@pytest.fixture(scope="module")
def serial():
    return busgym.evaluate(SMALL, POLICIES, DAYS)


@pytest.fixture(scope="module", autouse=True)
def editable(tmp_path_factory):
    """Writes a module in a folder that workers have on their path too, and imports it anew."""
    folder = tmp_path_factory.mktemp("modules")

    def write(name, source):
        (folder / f"{name}.py").write_text(source, "utf-8")
        shutil.rmtree(folder / "__pycache__", ignore_errors=True)
        sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module(name)

    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield write


@pytest.fixture(scope="module")
def address():
    with local_cluster(2, processes=True) as running:
        yield running.scheduler_address


@pytest.fixture(params=["cores", "cluster"])
def elsewhere(request):
    if request.param == "cores":
        return {"jobs": 2}
    return {"scheduler": request.getfixturevalue("address")}


def test_results_are_bit_identical_wherever_they_run(elsewhere, serial):
    assert_same_days(busgym.evaluate(SMALL, POLICIES, DAYS, **elsewhere), serial)


@pytest.mark.parametrize(
    "config",
    [{"backend": name} for name in ("multiprocessing", "threading", "sequential", "loky")]
    + [{"prefer": "threads"}, {"require": "sharedmem"}],
    ids=str,
)
def test_results_are_the_same_however_joblib_is_configured(config, serial):
    with joblib.parallel_config(**config):
        assert_same_days(busgym.evaluate(SMALL, POLICIES, DAYS, jobs=2), serial)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no signal masks")
def test_a_worker_is_deaf_to_ctrl_c_from_its_very_start_and_the_caller_is_not():
    blocked = (signal.SIG_BLOCK, ())
    with Workers(2) as workers:
        masks = list(workers.map(signal.pthread_sigmask, [blocked] * 4))
    assert all(signal.SIGINT in mask for mask in masks)
    assert signal.SIGINT not in signal.pthread_sigmask(*blocked)


def test_jobs_inside_joblibs_own_threads_give_the_same_results_quietly(serial):
    call = joblib.delayed(busgym.evaluate)(SMALL, POLICIES, DAYS, jobs=2)
    assert_same_days(joblib.Parallel(2, backend="threading")([call])[0], serial)


def test_jobs_never_share_a_policys_globals_as_threads_would():
    with joblib.parallel_config("threading"), Workers(2) as workers:
        assert os.getpid() not in set(workers.map(os.getpid, [()] * 4))


def test_fewer_days_than_workers_and_added_days_are_the_same_too(elsewhere):
    for settings in ({}, {"precision_s": 2}):
        expected = busgym.evaluate(SMALL, "headway", 1, **settings)
        assert_same_days(busgym.evaluate(SMALL, "headway", 1, **settings, **elsewhere), expected)


def test_tasks_run_in_other_processes_and_come_back_in_order(elsewhere):
    with Workers(**elsewhere) as workers:
        assert os.getpid() not in set(workers.map(os.getpid, [()] * 4))
        assert list(workers.map(pow, [(2, n) for n in range(9)])) == [2**n for n in range(9)]


def test_a_policy_that_cannot_be_sent_is_refused(elsewhere):
    locked = SimpleNamespace(holds_s=own_policies.ToSlot().holds_s, lock=threading.Lock())
    with pytest.raises(ValueError, match="cannot be pickled"):
        busgym.evaluate(SMALL, locked, 4, **elsewhere)


def test_the_error_of_a_policy_reaches_the_caller(elsewhere):
    with pytest.raises(ValueError, match="not mine"):
        busgym.evaluate(SMALL, own_policies.Refusing, 4, **elsewhere)


def test_leaving_early_cancels_the_rest_quietly():
    with Workers(2) as workers:
        assert next(workers.map(pow, [(2, n) for n in range(50)])) == 1


def test_a_process_that_dies_is_an_error_and_no_hang(tmp_path):
    with pytest.raises(OSError, match="worker process"):
        busgym.evaluate(SMALL, own_policies.Crashing(tmp_path / "died"), 4, jobs=2)


def test_a_module_that_the_workers_lack_is_named(address, monkeypatch):
    module = ModuleType("only_here")
    exec("def act(observation): return 0", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    with pytest.raises(ValueError, match=r"only_here.*PYTHONPATH"):
        busgym.evaluate(SMALL, "python:only_here.act", 1, scheduler=address)


def test_workers_with_another_release_are_refused(address, monkeypatch):
    monkeypatch.setattr(busgym, "__version__", "0.1")
    with pytest.raises(ValueError, match="same release"):
        busgym.evaluate(SMALL, "none", 1, scheduler=address)


def test_a_worker_that_dies_in_mid_run_costs_no_day(address, tmp_path):
    policy = own_policies.Crashing(tmp_path / "died")
    results = busgym.evaluate(SMALL, ["none", policy], DAYS, scheduler=address)
    assert policy.marker.exists()
    assert_same_days(results, busgym.evaluate(SMALL, ["none", "schedule"], DAYS))


def test_a_cluster_without_workers_is_an_error_and_no_hang(monkeypatch):
    monkeypatch.setattr("busgym.evaluation.workers.WAIT_FOR_WORKERS_S", 0.2)
    with local_cluster(0) as empty, pytest.raises(OSError, match="no workers"):
        busgym.evaluate(SMALL, "none", 1, scheduler=empty.scheduler_address)


@pytest.mark.parametrize(
    ("lose", "message"),
    [(lambda running: running.scale(0), "no workers"), (LocalCluster.close, "scheduler")],
    ids=["workers", "scheduler"],
)
def test_a_cluster_that_goes_away_is_an_error_and_no_hang(lose, message, monkeypatch):
    monkeypatch.setattr("busgym.evaluation.workers.CONNECT_S", 3)
    with (
        local_cluster(1, processes=False, protocol="tcp") as running,
        Workers(scheduler=running.scheduler_address) as workers,
    ):
        monkeypatch.setattr("busgym.evaluation.workers.WAIT_FOR_WORKERS_S", 0.2)
        running.sync(running.workers[0].close)
        lose(running)
        with pytest.raises(OSError, match=message):
            list(workers.map(pow, [(2, 2)]))


def test_an_address_where_nothing_listens_is_refused(monkeypatch):
    monkeypatch.setattr("busgym.evaluation.workers.CONNECT_S", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(ValueError, match="cannot connect"):
            Workers(scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}").__enter__()


@pytest.mark.parametrize(
    "source",
    [
        "def act(observation): return {}",
        "import threading\nLOCK = threading.Lock()\ndef act(observation): return LOCK and {}",
        "def act(observation):\n    import edited_helper\n    return edited_helper.ACTION",
    ],
    ids=["sent whole", "cannot be sent", "imported late"],
)
def test_workers_that_live_on_play_a_policy_as_it_is_now(source, editable, elsewhere):
    for action in ("-1", "0.75"):
        editable("edited_helper", f"ACTION = {action}")
        editable("edited", source.format(action))
        got = busgym.evaluate(SMALL, "python:edited.act", 4, **elsewhere)
        right = busgym.evaluate(SMALL, [lambda _, action=action: float(action)], 4)
        assert got.estimate(0) == right.estimate(0)


def test_workers_see_a_setting_that_was_changed_after_the_import(editable, elsewhere):
    editable("edited", "ACTION = -1\ndef act(observation): return ACTION").ACTION = 0.75
    got = busgym.evaluate(SMALL, "python:edited.act", 4, **elsewhere)
    assert got.estimate(0) == busgym.evaluate(SMALL, [lambda _: 0.75], 4).estimate(0)
