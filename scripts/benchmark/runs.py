"""How the benchmark starts commands: of the working tree, of earlier commits, and pyMOR."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from truth import hankel_values, residual, riccati_residual

Record = dict[str, Any]

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
PYMOR = "2026.1.1"
ENVIRONMENT = {**os.environ, "OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
LONG = 15  # seconds, beyond which a run scatters too little to be worth repeating


class Failure(Exception):
    """Its text fits a cell of a table."""


class TooSlow(Failure):
    pass


@dataclass(frozen=True)
class Job:
    command: str
    referee: Callable[[Path, Path], float] | None = None
    """Gives the true residual or error from the model's file and the result's."""
    files: str = "{model} {flags} -o {out}"
    """``{first}`` is the output of the row's first job, and ``{cache}`` the folder of models."""
    ranks: int | None = None
    baseline: "Job | bool" = True
    """What an earlier commit runs beside it: the same, another job, or nothing."""


@dataclass
class Bench:
    work: Path
    ranks: int
    repeats: int

    def python(
        self, tree: Path, ranks: int, *words: Any, limit: float | None = None, **variables: Any
    ) -> str:
        """In the work folder, since Python prefers a package in the current one to PYTHONPATH."""
        paths = os.pathsep.join(filter(None, [str(tree), os.environ.get("PYTHONPATH")]))
        command = "mpirun", "-n", ranks, sys.executable, *words
        environment = {**ENVIRONMENT, "PYTHONPATH": paths, **variables}
        return output_of(*command, limit=limit, env=environment, cwd=self.work)

    def parlyap(self, *words: Any) -> None:
        self.python(ROOT, self.ranks, "-m", "parlyap", *words)

    def export(self, commit: str) -> Path:
        """The folder with that commit's package."""
        tree = Path(tempfile.mkdtemp(dir=self.work))
        output_of("git", "-C", ROOT, "archive", "-o", tree / "package.tar", commit, "parlyap")
        shutil.unpack_archive(tree / "package.tar", tree)
        # Or the working tree would be compared with itself, and nothing would show it.
        found = self.python(tree, 1, "-c", "import parlyap; print(parlyap.__file__)").strip()
        if not Path(found).is_relative_to(tree):
            raise Failure(f"Python imports {found} in place of the baseline")
        return tree

    def in_turns(
        self, jobs: list[tuple[Job, Path]], model: Path, flags: str, limit: float | None
    ) -> list[Record]:
        """The median run of each job in its tree. Taking turns, they suffer a drift alike."""
        outputs = [self.work / f"out{index}.h5" for index in range(len(jobs))]
        runs: list[list[Record]] = [[] for _ in jobs]
        for _ in range(self.repeats):
            for (job, tree), out, done in zip(jobs, outputs, runs, strict=True):
                if done and ("failure" in done[-1] or done[0]["wall"] > LONG):
                    continue
                for leftover in (out, self.work / "run.ckpt"):
                    leftover.unlink(missing_ok=True)
                places = {"model": model, "out": out, "first": outputs[0], "cache": model.parent}
                template = f"{job.command} {job.files}".replace("{flags}", flags)
                words = [word.format(**places) for word in template.split()]
                done.append(self._timed(tree, job.ranks or self.ranks, words, limit))
        medians = [_median(done) for done in runs]
        for (job, tree), out, run in zip(jobs, outputs, medians, strict=True):
            if "order" in run:
                run["hsv"] = hankel_values(out)[: run["order"] - run.get("kept_modes", 0)]
            if job.referee and tree == ROOT and "failure" not in run:
                run["truth"] = job.referee(model, out)
            out.unlink(missing_ok=True)
        return medians

    def _timed(self, tree: Path, ranks: int, words: list[str], limit: float | None) -> Record:
        """The command's JSON, and its wall time."""
        start = time.perf_counter()
        try:
            summary = self.python(tree, ranks, "-m", "parlyap", *words, "--json", limit=limit)
        except Failure as failure:
            return {"failure": str(failure), "over": limit if type(failure) is TooSlow else None}
        facts = {**json.loads(summary), "wall": time.perf_counter() - start}
        return {key: value for key, value in facts.items() if value is not None}

    def pymor(self, model: Path, strategies: tuple[str, ...]) -> Record:
        """The fastest of its strategies, if that converges; the second gets the first's time."""
        runs, limit, out = [], None, self.work / "pymor.h5"
        for strategy in strategies:
            try:
                words = pymor_python(), HERE / "peer.py", model, strategy, out
                run = json.loads(output_of(*words, limit=limit))
            except Failure:  # too slow, or no real shifts exist
                continue
            true = (riccati_residual if strategy == "radi" else residual)(model, out)
            runs.append({**run, "truth": true, "converged": true < 1.1e-10})
            limit = run["seconds"] + 10 if runs[-1]["converged"] else None
        return min(
            runs,
            default={"failure": "failed"},
            key=lambda run: (not run["converged"], run["seconds" if run["converged"] else "truth"]),
        )


def _median(runs: list[Record]) -> Record:
    if "failure" in runs[-1]:
        return runs[-1]
    return sorted(runs, key=lambda run: run["seconds" if "seconds" in run else "wall"])[
        len(runs) // 2
    ]


def output_of(*words: Any, limit: float | None = None, **how: Any) -> str:
    """parlyap's exit status 3 with a summary is a result, which says that it has not converged."""
    command, pipe = list(map(str, words)), subprocess.PIPE
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True, **how) as process:
        try:
            output, errors = process.communicate(timeout=limit)
        except subprocess.TimeoutExpired:
            process.terminate()  # a kill would leave mpirun's ranks running
            process.communicate()
            raise TooSlow(f"over {limit:g} s") from None
    if process.returncode and not (process.returncode == 3 and '"converged"' in output):
        own = [line for line in errors.splitlines() if ": error: " in line]
        print(" ".join(command), own[0] if own else errors[-2000:], sep="\n", file=sys.stderr)
        raise Failure(f"failed with status {process.returncode}")
    return output


@cache
def pymor_python() -> Path:
    """pyMOR gets an environment of its own, with the current NumPy and SciPy."""
    folder = ROOT / "build" / "pymor"
    python = folder / "bin" / "python"
    if not any(folder.glob(f"lib/*/site-packages/pymor-{PYMOR}.dist-info")):
        output_of(sys.executable, "-m", "venv", folder)
        output_of(python, "-m", "pip", "install", "h5py", f"pymor=={PYMOR}")
    return python
