"""The logic of the scripts in jobs/. scripts/test_slurm runs them under SLURM itself."""

import os
import signal
import subprocess
import time
from pathlib import Path

import pytest
from shell import ROOT

STUCK = 'echo "$2" > ranks; echo step >> z.h5.ckpt; trap "" USR1; touch started; exec sleep 60'


def script(name, text):
    Path(name).write_text(f"#!/bin/sh\n{text}\n")
    Path(name).chmod(0o755)
    return str(Path(name).resolve())


@pytest.mark.parametrize("command", ["solve", "reduce"])
def test_a_job_whose_step_outlasts_the_warning_is_requeued(command):
    script("scontrol", 'echo "$@" > requeued')
    variables = {
        "PATH": f"{Path.cwd()}:{os.environ['PATH']}",
        "PARLYAP_JOBS": str(ROOT / "jobs"),
        "PARLYAP_LAUNCHER": script("launcher", STUCK),
        "PARLYAP_GRACE": "0.2",
        "SLURM_TASKS_PER_NODE": "64(x7),32",
        "SLURM_JOB_ID": "17",
    }
    job = subprocess.Popen(["bash", ROOT / f"jobs/{command}.sbatch", "m.h5", "z.h5"], env=variables)
    while not Path("started").exists():
        assert job.poll() is None
        time.sleep(0.05)
    job.send_signal(signal.SIGUSR1)
    job.wait(20)
    assert Path("ranks").read_text() == "480\n"
    assert Path("requeued").read_text() == "requeue 17\n"
