#!/usr/bin/env python
"""Time parlyap on 1 and 2 ranks beside pyMOR, at tolerance 1e-10. Run it on an idle machine.

    .venv/bin/python scripts/benchmark.py [PROBLEM ...] [--no-pymor] [--repeats 5] [--ranks 1,2]
    .venv/bin/python scripts/benchmark.py [PROBLEM ...] --baseline COMMIT

Prints Markdown tables. The rail comes from the folder PARLYAP_MODELS; the rest is generated.
A new problem is one more entry in PROBLEMS.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from benchmark_runs import (
    OUTCOME,
    RAIL,
    ROOT,
    Bench,
    Job,
    Model,
    Referee,
    cell,
    outcome,
    pymor_python,
    seconds,
    table,
)
from benchmark_studies import STUDIES
from benchmark_truth import residual, rewrite_in_first_order_form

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
    "heat3d-iterative": Problem(
        "heat3d --size 50", "solve --solver iterative", baseline=Problem("heat3d --size 50")
    ),
    "stokes2d": Problem("stokes2d --size 184", referee=None, baseline=None),
}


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
        peer = (
            bench.pymor(python, model)
            if python and problem.command == "solve" and problem.referee is residual
            else {}
        )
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
    bench = Bench(Path(tempfile.mkdtemp()), options.repeats, options.ranks, not options.no_pymor)
    try:
        if options.baseline:
            compare_with_baseline(bench, names, options.baseline)
        elif problems := [name for name in names if name in PROBLEMS]:
            compare(bench, problems, pymor_python() if bench.with_pymor else None)
        for name in names:
            if name in STUDIES:
                STUDIES[name](bench)
    finally:
        shutil.rmtree(bench.work)


if __name__ == "__main__":
    main()
