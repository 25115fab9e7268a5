#!/usr/bin/env python
"""Time parlyap on 1 and 2 ranks beside pyMOR, at tolerance 1e-10. Run it on an idle machine.

    .venv/bin/python scripts/benchmark.py [PROBLEM ...] [--no-pymor] [--repeats 5] [--ranks 1,2]
    .venv/bin/python scripts/benchmark.py [PROBLEM ...] --baseline COMMIT

Prints Markdown tables. The rail comes from the folder PARLYAP_MODELS; the rest is generated.
A new problem is one more entry in PROBLEMS.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

from benchmark_truth import residual, rewrite_in_first_order_form, riccati_residual

Record = dict[str, Any]
# The words for `parlyap generate`, a file for `parlyap convert`, or a function that writes a file.
Model = str | Path | Callable[[Path], None]
# Gives the true residual from the model's file and the result's.
Referee = Callable[[Path, Path], float]

ROOT = Path(__file__).resolve().parents[1]
MODELS = Path(os.environ.get("PARLYAP_MODELS", ROOT.parent / "shared" / "models")).resolve()
RAIL = MODELS / "rail" / "rail_79841.mat"
PYMOR = "pymor==2026.1.1"
ENVIRONMENT = {**os.environ, "OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
OUTCOME = "columns | residual | GiB"
STUDIES = ("large", "reduce", "checkpoint", "riccati")
PHASES = ("spectrum", "analysis", "factorization", "solves", "communication")


@dataclass(frozen=True)
class Problem:
    model: Model
    command: str = "solve"
    referee: Referee | None = residual
    """pyMOR runs only where this is the default, which is that of the plain Lyapunov equation."""
    baseline: "Problem | Literal['same'] | None" = "same"
    """What --baseline runs: the same, another model or command, or nothing if it cannot."""


def first_order_cantilever(path: Path) -> None:
    command = [sys.executable, "-m", "parlyap", "generate", "cantilever", "-o", path]
    subprocess.run(list(map(str, command)), cwd=ROOT, check=True, capture_output=True)
    rewrite_in_first_order_form(path)


PROBLEMS = {
    "rail": Problem(RAIL),
    "heat2d": Problem("heat2d --size 500"),
    "convdiff2d": Problem("convdiff2d --size 300 --velocity 100"),
    "heat3d": Problem("heat3d --size 30"),
    "convdiff3d": Problem("convdiff3d --size 24 --velocity 20"),
    "fom": Problem("fom"),
    "springs": Problem("springs --size 10000"),
    "springs-0.1": Problem("springs --size 10000 --damping 0.1"),
    "convdiff2d-1000": Problem("convdiff2d --size 200 --velocity 1000"),
    "cantilever": Problem(
        "cantilever",
        "reduce --order 12",
        None,
        Problem(first_order_cantilever, "reduce --order 12", None),
    ),
    "cantilever-large": Problem("cantilever --size 1260", "reduce --order 12", None, None),
    "stokes2d": Problem("stokes2d --size 184", referee=None, baseline=None),
}


class Job(NamedTuple):
    model: Path
    ranks: int
    command: str = "solve"
    referee: Referee | None = residual
    tree: Path = ROOT
    """The folder whose package runs."""


@dataclass
class Bench:
    work: Path
    repeats: int
    ranks: list[int]
    models: dict[tuple[Model, Path], Path] = field(default_factory=dict)

    @property
    def output(self) -> Path:
        return self.work / "out.h5"

    def python(self, tree: Path, ranks: int, *words: Any) -> str:
        """In the work folder, since Python prefers a package in the current one to PYTHONPATH."""
        command = ["mpirun", "-n", ranks, sys.executable, *words]
        paths = os.pathsep.join(filter(None, [str(tree), os.environ.get("PYTHONPATH")]))
        done = subprocess.run(
            list(map(str, command)),
            env={**ENVIRONMENT, "PYTHONPATH": paths},
            cwd=self.work,
            capture_output=True,
            text=True,
        )
        if done.returncode not in (0, 3):
            sys.exit(done.stderr)
        return done.stdout

    def parlyap(self, tree: Path, ranks: int, *words: Any) -> Record:
        """The command's JSON, and its wall time."""
        start = time.perf_counter()
        summary = self.python(tree, ranks, "-m", "parlyap", *words, "--json")
        return {**json.loads(summary), "wall": time.perf_counter() - start}

    def export(self, commit: str) -> Path:
        """A folder with that commit's package."""
        tree, archive = self.work / "baseline", self.work / "baseline.tar"
        if subprocess.run(
            ["git", "-C", ROOT, "archive", "-o", archive, commit, "parlyap"]
        ).returncode:
            sys.exit(f"cannot export the package of {commit}")
        shutil.unpack_archive(archive, tree)
        # Or the working tree would be compared with itself, and nothing would show it.
        found = self.python(tree, 1, "-c", "import parlyap; print(parlyap.__file__)").strip()
        if not Path(found).is_relative_to(tree):
            sys.exit(f"Python imports {found} in place of the baseline")
        return tree

    def model(self, model: Model, tree: Path = ROOT) -> Path:
        if (model, tree) not in self.models:
            path = self.models[model, tree] = self.work / f"model{len(self.models)}.h5"
            if isinstance(model, str):
                self.parlyap(tree, max(self.ranks), "generate", *model.split(), "-o", path)
            elif isinstance(model, Path):
                self.parlyap(tree, max(self.ranks), "convert", model, "-o", path)
            else:
                model(path)
        return self.models[model, tree]

    def medians(self, *jobs: Job, key: str = "seconds") -> list[Record]:
        """The median run of each job. They take turns, so that a machine's drift hits all alike."""
        runs: list[list[Record]] = [[] for _ in jobs]
        checked: dict[int, float] = {}
        for _ in range(self.repeats):
            for index, job in enumerate(jobs):
                for leftover in (self.output, self.work / "run.ckpt"):
                    leftover.unlink(missing_ok=True)
                words = *job.command.split(), job.model, "-o", self.output
                run = self.parlyap(job.tree, job.ranks, *words)
                if job.referee and index not in checked:
                    checked[index] = job.referee(job.model, self.output)
                runs[index].append({**run, "true_residual": checked.get(index)})
        middles = [statistics.median_high(run[key] for run in job) for job in runs]
        return [next(r for r in job if r[key] == m) for job, m in zip(runs, middles, strict=True)]

    def pymor(self, python: Path, model: Path) -> Record:
        """The faster of its two strategies, if that converges; the second gets the first's time."""
        best: Record = {}
        for strategy in ("projection", "wachspress"):
            limit = best["seconds"] + 10 if best.get("converged") else None
            script = ROOT / "scripts" / "benchmark_pymor.py"
            try:
                command: list[Any] = [python, script, model, strategy, self.output]
                done = subprocess.run(
                    command, capture_output=True, text=True, timeout=limit, check=True
                )
            except subprocess.SubprocessError:  # too slow, or no real shifts exist
                continue
            true = residual(model, self.output)
            run = {
                **json.loads(done.stdout),
                "strategy": strategy,
                "true_residual": true,
                "converged": true < 1.1e-10,
            }
            best = min(
                best or run,
                run,
                key=lambda r: (
                    not r["converged"],
                    r["seconds"] if r["converged"] else r["true_residual"],
                ),
            )
        return best


def pymor_python() -> Path:
    """pyMOR gets an environment of its own, with the current NumPy and SciPy."""
    python = ROOT / "build" / "pymor" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", PYMOR, "h5py"], check=True)
    return python


def table(*rows: str) -> None:
    head, *body = rows
    print(
        "",
        *(f"| {row} |" for row in (head, " | ".join(["---"] * (head.count("|") + 1)), *body)),
        sep="\n",
        flush=True,
    )


def cell(run: Record, key: str, form: str = "") -> str:
    """Not every command reports every figure, and not every run takes place."""
    return "–" if run.get(key) is None else format(run[key], form)


def seconds(run: Record) -> str:
    return cell(run, "seconds", ".3g") + " (not converged)" * (not run.get("converged", True))


def outcome(run: Record) -> str:
    memory = f"{run['peak_memory'] / 2**30:.2f}" if "peak_memory" in run else "–"
    return f"{cell(run, 'rank')} | {cell(run, 'true_residual', '.1e')} | {memory}"


def compare(bench: Bench, names: list[str], python: Path | None) -> None:
    """The gain is from the fewest ranks to the most, and all other figures are for the most."""
    speeds, factors, splits = [], [], []
    for name in names:
        problem = PROBLEMS[name]
        model = bench.model(problem.model)
        runs = bench.medians(
            *(Job(model, n, problem.command, problem.referee) for n in bench.ranks)
        )
        last = runs[-1]
        peer = bench.pymor(python, model) if python and problem.referee is residual else {}
        ratio = (
            f"{peer['seconds']:.3g} ({peer['strategy']}) | {peer['seconds'] / last['seconds']:.1f}"
            if peer
            else "– | –"
        )
        gain = runs[0]["seconds"] / last["seconds"]
        speeds.append(" | ".join([name, *map(seconds, runs), f"{gain:.2f}", ratio]))
        effort = f"{cell(last, 'factorizations')} / {cell(last, 'steps')}"
        factors.append(f"{name} | {effort} | {outcome(last)} | {outcome(peer)}")
        shares = [100 * last.get("timings", {}).get(phase, 0) / last["seconds"] for phase in PHASES]
        splits.append(" | ".join([name, *(f"{s:.0f}" for s in (*shares, 100 - sum(shares)))]))
        print(speeds[-1], factors[-1], splits[-1], sep="\n", file=sys.stderr, flush=True)
    times = " | ".join(f"{n} rank{'s' * (n > 1)}, s" for n in bench.ranks)
    table(f"problem | {times} | gain | pyMOR, s | times as fast", *speeds)
    table(f"problem | factorisations / steps | {OUTCOME} | pyMOR: {OUTCOME}", *factors)
    table(" | ".join(["% of the time", *PHASES, "rest"]), *splits)


def compare_with_baseline(bench: Bench, names: list[str], commit: str) -> None:
    tree, rows = bench.export(commit), []
    for name in names:
        new = PROBLEMS[name]
        old = new if new.baseline == "same" else new.baseline
        # The baseline writes a model that both read, since only older files are sure to open.
        model = bench.model(new.model, tree if old and old.model == new.model else ROOT)
        for ranks in bench.ranks:
            job = Job(model, ranks, new.command, new.referee)
            if old:
                old_job = Job(bench.model(old.model, tree), ranks, old.command, old.referee, tree)
                before, after = bench.medians(old_job, job)
            else:
                before, [after] = {}, bench.medians(job)
            figures = [
                f"{cell(before, key, form)} → {cell(after, key, form)}"
                for key, form in (("steps", ""), ("factorizations", ""), ("true_residual", ".1e"))
            ]
            ratio = f"{before['seconds'] / after['seconds']:.2f}" if before else "–"
            rows.append(
                " | ".join([name, str(ranks), *figures, seconds(before), seconds(after), ratio])
            )
            print(rows[-1], file=sys.stderr, flush=True)
    times = f"{commit}, s | working tree, s | times as fast"
    table(f"problem | ranks | steps | factorisations | residual | {times}", *rows)


def large(bench: Bench) -> None:
    rows, bench = [], replace(bench, repeats=min(bench.repeats, 3))
    for size, words in ((316, "solve"), (1000, "solve"), (1000, "solve --max-memory 4G")):
        [run] = bench.medians(Job(bench.model(f"heat2d --size {size}"), max(bench.ranks), words))
        rows.append(
            f"{size**2:,} | `{words}` | {run['seconds']:.3g} | {run['groups']} | {outcome(run)}"
        )
    table(f"heat2d, n | command | s | groups | {OUTCOME}", *rows)


def reduce(bench: Bench) -> None:
    job = Job(bench.model(RAIL), max(bench.ranks))
    solve, bt = bench.medians(job, job._replace(command="reduce --order 50", referee=None))
    ratio = bt["seconds"] / solve["seconds"]
    table(
        "rail | s | factorisations | ratio",
        f"`solve` | {solve['seconds']:.3g} | {solve['factorizations']} | 1",
        f"`reduce --order 50` | {bt['seconds']:.3g} | {bt['factorizations']} | {ratio:.2f}",
    )


def checkpoint(bench: Bench) -> None:
    job = Job(bench.model(RAIL), max(bench.ranks))
    jobs = job, job._replace(command="solve --checkpoint run.ckpt")
    plain, saving = bench.medians(*jobs, key="wall")
    spent = saving["timings"]["checkpoint"]
    share = spent / (saving["wall"] - spent)
    table(
        "rail | whole command, s | of which checkpoints, s | share",
        f"`solve` | {plain['wall']:.3g} | 0 | 0",
        f"`solve --checkpoint` | {saving['wall']:.3g} | {spent:.2f} | {share:.1%}",
    )


def riccati(bench: Bench, python: Path | None) -> None:
    rows = []
    for name in ("rail", "convdiff2d"):
        job = Job(bench.model(PROBLEMS[name].model), max(bench.ranks), "riccati", riccati_residual)
        gramian = job._replace(command="solve --gramian observability", referee=None)
        linear, quadratic = bench.medians(gramian, job)
        peer = "– | –"
        if python and name == "rail":
            script = ROOT / "scripts" / "benchmark_pymor.py"
            command: list[Any] = [python, script, job.model, "radi", bench.output]
            theirs = json.loads(subprocess.check_output(command))["seconds"]
            peer = f"{theirs:.3g} | {theirs / quadratic['seconds']:.1f}"
        ratio = quadratic["seconds"] / linear["seconds"]
        rows.append(
            f"{name} | {seconds(linear)} | {seconds(quadratic)} | {ratio:.2f} | "
            f"{cell(quadratic, 'true_residual', '.1e')} | {peer}"
        )
    times = "observability Gramian, s | `riccati`, s | ratio"
    table(f"problem | {times} | residual | pyMOR's RADI, s | times as fast", *rows)


def rank_counts(text: str) -> list[int]:
    counts = sorted({int(word) for word in text.split(",")})
    if counts[0] < 1:
        raise ValueError(text)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description="Time parlyap beside pyMOR or an earlier commit.")
    parser.add_argument(
        "names", nargs="*", metavar="PROBLEM", help=", ".join([*PROBLEMS, *STUDIES])
    )
    parser.add_argument(
        "--no-pymor", action="store_true", help="leave out pyMOR, which takes 20 minutes"
    )
    parser.add_argument(
        "--repeats", type=int, default=5, help="runs of parlyap to take the median of"
    )
    parser.add_argument(
        "--ranks", type=rank_counts, default=[1, 2], metavar="1,2", help="the numbers of ranks"
    )
    parser.add_argument(
        "--baseline", metavar="COMMIT", help="compare with that commit's package, not with pyMOR"
    )
    options = parser.parse_args()
    known = [*PROBLEMS] if options.baseline else [*PROBLEMS, *STUDIES]
    names = options.names or known
    if unknown := set(names) - set(known):
        parser.error(f"cannot run {', '.join(unknown)}; choose from {', '.join(known)}")
    bench = Bench(Path(tempfile.mkdtemp()), options.repeats, options.ranks)
    try:
        if options.baseline:
            compare_with_baseline(bench, names, options.baseline)
        elif problems := [name for name in names if name in PROBLEMS]:
            compare(bench, problems, None if options.no_pymor else pymor_python())
        for study in (large, reduce, checkpoint):
            if study.__name__ in names:
                study(bench)
        if "riccati" in names:
            riccati(bench, None if options.no_pymor else pymor_python())
    finally:
        shutil.rmtree(bench.work)


if __name__ == "__main__":
    main()
