"""Start commands as a user would, each with a time-out."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PARLYAP = Path(sys.executable).with_name("parlyap")
ENVIRONMENT = {
    **os.environ,
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",  # or each failure costs two seconds
}


def start(*words, ranks=0, env=None, **options):
    """With ``ranks=0``, without mpirun."""
    command = [*(["mpirun", "-n", ranks] if ranks else []), *words]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    environment = {**ENVIRONMENT, **(env or {})}
    return subprocess.Popen(
        list(map(str, command)), env=environment, text=True, **{**streams, **options}
    )


def finish(process, status=0, timeout=150):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()  # mpirun takes its ranks with it
        raise
    assert status is None or process.returncode == status, f"{out}\n{err}"
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def run(*words, status=0, **options):
    return finish(start(*words, **options), status)


def split(words):
    """Strings are split at blanks; paths are not."""
    return [part for word in words for part in (word.split() if isinstance(word, str) else [word])]


def parlyap(*words, **options):
    return run(PARLYAP, *split(words), **options)


def summary(*words, **options):
    return json.loads(parlyap(*words, "--json", **options).stdout)


def complaint(done):
    """The one line that says what is wrong."""
    assert "Traceback" not in done.stderr
    [line] = [line for line in done.stderr.splitlines() if line.startswith("parlyap: error")]
    return line
