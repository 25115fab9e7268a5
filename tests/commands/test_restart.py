"""Signals and kills. PARLYAP_KILLS sets the number of seeded kills."""

import os
import random
import re
import signal
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from shell import PARLYAP, finish, parlyap, start, summary

COMMANDS = {
    "adi": "solve",
    "bt": "reduce --order 12",
    "radi": "riccati",
    "rksm": "solve --method rksm",
}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "convdiff.h5"
    parlyap("generate convdiff2d --size 150 -o", path)
    return path


@pytest.fixture(scope="module")
def small_model(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "convdiff.h5"
    parlyap("generate convdiff2d --size 100 -o", path)
    return path


def solve(model, method, ranks):
    options = ["--checkpoint", "run.ckpt", "--checkpoint-interval", "0"]
    return start(PARLYAP, *COMMANDS[method].split(), model, "-o", "z.h5", *options, ranks=ranks)


def await_step(process, step=1):
    for line in process.stderr:
        if line.startswith("step") and int(line.split()[1]) >= step:
            return
    raise AssertionError("the run ended too soon")


def ranks_of(process):
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
    return [int(pid) for pid in children.read_text().split()]


def assert_resumes(model, method, ranks):
    existed = Path("run.ckpt").exists()
    saved = summary("info run.ckpt")["steps"] if existed else 0
    log = finish(solve(model, method, ranks)).stderr
    if method == "bt":
        full, small = (
            summary("analyze", path, "--frequencies 0")["real"] for path in (model, "z.h5")
        )
        facts = summary("info z.h5")
        assert facts["converged"]
        assert np.linalg.norm(np.subtract(full, small)[0], 2) <= facts["error_bound"]
    else:
        assert summary("verify", model, "z.h5")["residual"] <= 1e-10
    if existed:
        resumed = int(re.search(r"resumed from run.ckpt at step (\d+)", log)[1])
        assert resumed >= max(saved - 4, 1)  # the last record, of one sweep, may be torn


@pytest.mark.parametrize(
    ("method", "number", "whom"),
    [
        ("adi", signal.SIGUSR1, "mpirun"),
        ("rksm", signal.SIGTERM, "one rank"),
        ("bt", signal.SIGUSR1, "mpirun"),
    ],
)
def test_a_signal_stops_the_run_with_a_checkpoint(model, method, number, whom):
    process = solve(model, method, 2)
    await_step(process)
    os.kill(process.pid if whom == "mpirun" else ranks_of(process)[1], number)
    finish(process, 75)
    assert Path("run.ckpt").exists() and not Path("z.h5").exists()
    assert_resumes(model, method, 1)


@pytest.mark.parametrize("seed", range(int(os.environ.get("PARLYAP_KILLS", 4))))
def test_a_kill_at_any_moment(small_model, seed):
    model, rng = small_model, random.Random(seed)
    method = list(COMMANDS)[seed % len(COMMANDS)]
    process = solve(model, method, 2)
    await_step(process)
    victims = [*ranks_of(process), process.pid]
    time.sleep(rng.uniform(0, 0.6))
    for pid in victims:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    finish(process, None)
    assert_resumes(model, method, 1 + seed % 3)
