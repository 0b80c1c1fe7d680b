"""Workers, both forked as on Linux and started afresh as on macOS and Windows."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor
from functools import partial
from pathlib import Path

import pytest

from pymc_moe.fitting.tasks import Workers
from pymc_moe.sampling import workers
from pymc_moe.sampling.parallel import parallel_map
from tests.examples import fit, fitted

ROOT = str(Path(__file__).parents[2])


def python(script, folder, **options):
    (folder / "script.py").write_text(script, "utf-8")
    return subprocess.Popen(
        [sys.executable, folder / "script.py"],
        env=os.environ | {"PYTHONPATH": ROOT},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def outcomes_in_a_daemon():
    jobs = {"good": partial(parallel_map, [int]), "bad": partial(divmod, 1, 0)}
    found = dict(Workers.of(cores=2).run(jobs, leads=True))
    draws = fit(fitted()[1], 3, tune=3, chains=2, cores=2).posterior.sizes["draw"]
    return found["good"], type(found["bad"]), draws


@pytest.mark.thorough
def test_a_daemon_does_the_work_itself():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(outcomes_in_a_daemon) == ([0], ZeroDivisionError, 3)


def test_windows_gets_no_more_workers_than_it_can_wait_for(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(sys, "platform", "win32")
    assert workers.available_cores() == 61
    assert workers.process_context(None).get_start_method() == "spawn"


@pytest.mark.thorough
def test_fresh_workers_need_no_main_guard_and_know_the_scripts_classes(tmp_path):
    script = """
import dataclasses
import pymc_moe as moe
from pymc_moe.sampling import workers
from tests.examples import ITEMS, fit, survey

@dataclasses.dataclass(frozen=True)
class Own(moe.Ridge):
    pass

spawn = workers.process_context("spawn")
workers.process_context = lambda mp_ctx: spawn
data, items = survey(100), moe.Bernoulli(ITEMS)
fit(moe.build_model(data, items, "x", 2, prior=Own()), 5, tune=5, chains=2, cores=2)
found = moe.select_classes(
    data, items, "x", [1, 2], prior=Own(), evidence=False, draws=50, tune=20, chains=1, cores=1,
    random_seed=1, progressbar=False,
)
print("best", found.best)
"""
    process = python(script, tmp_path)
    printed, errors = process.communicate(timeout=300)
    assert (process.returncode, printed) == (0, "best 2\n"), errors


@pytest.mark.thorough
@pytest.mark.parametrize("mp_ctx", ["fork", "spawn"])
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGKILL])
def test_workers_end_with_their_parent(tmp_path, mp_ctx, sent):
    script = f"""
import signal, time
from functools import partial
from pymc_moe.fitting.tasks import Workers
from pymc_moe.sampling import workers

signal.signal(signal.SIGINT, signal.default_int_handler)
context = workers.process_context({mp_ctx!r})
workers.process_context = lambda mp_ctx: context
tasks = {{"first": int}} | dict.fromkeys(range(20), partial(time.sleep, 600))
try:
    for name, _ in Workers.of(cores=1).run(tasks):
        print(name, flush=True)
except KeyboardInterrupt:
    pass
"""
    process = python(script, tmp_path, start_new_session=True)
    assert process.stdout.readline() == "first\n"
    time.sleep(0.3)
    if sent == signal.SIGINT:
        os.killpg(process.pid, sent)
    else:
        process.kill()
    # The workers share its pipes, so this returns only once they have all gone.
    assert "Traceback" not in process.communicate(timeout=60)[1]


class Fatal:
    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.thorough
def test_a_fresh_worker_that_dies_as_it_starts_is_an_error_and_no_hang():
    more_than_a_pipe_holds = bytes(10**6)
    with workers.worker_pool(1, "spawn", partial(print, Fatal(), more_than_a_pipe_holds)) as pool:
        assert isinstance(pool.submit(int).exception(), BrokenExecutor)


@pytest.mark.thorough
def test_the_command_writes_utf_8_to_a_pipe_whatever_the_systems_encoding():
    run = subprocess.run(
        [sys.executable, "-m", "pymc_moe", "fit", "--help"],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        check=True,
    )
    assert "θ" in run.stdout.decode("utf-8")
