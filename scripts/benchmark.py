#!/usr/bin/env python
"""Time parlyap beside pyMOR and an earlier commit, at tolerance 1e-10. Run it on an idle machine.

    .venv/bin/python scripts/benchmark.py [PROBLEM ...] [--baseline COMMIT] [--no-pymor]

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

import h5py
import numpy as np
from benchmark_runs import (
    OUTCOME,
    RAIL,
    ROOT,
    Bench,
    Job,
    Model,
    Record,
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
BOTH = ("wachspress", "projection")


@dataclass(frozen=True)
class Problem:
    model: Model
    command: str = "solve"
    referee: Referee | None = residual
    """pyMOR runs only where this is the default, which is that of the plain Lyapunov equation."""
    baseline: "Problem | Literal['same'] | None" = "same"
    """What --baseline runs: the same, another model or command, or nothing if it cannot."""
    pymor: tuple[str, ...] = ("projection",)
    """Its strategies for shifts. Where there is one, --both-strategies has shown it the faster."""
    is_long: bool = False
    """Whether one run must do."""

    def job(self, model: Path, ranks: int, tree: Path = ROOT) -> Job:
        job = Job(model, ranks, self.command, self.referee, tree)
        return job._replace(most_repeats=1) if self.is_long else job


def generate(words: str, path: Path) -> None:
    command = [sys.executable, "-m", "parlyap", "generate", *words.split(), "-o", str(path)]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)


def first_order_cantilever(path: Path) -> None:
    generate("cantilever", path)
    rewrite_in_first_order_form(path)


def hundred_inputs(path: Path) -> None:
    """heat2d with N = 200, heated on a hundred squares of side 0.2 at random places."""
    generate("heat2d --size 200", path)
    along = np.arange(1, 201)[:, None, None] / 201 - np.random.default_rng(0).uniform(
        0, 0.8, (2, 100)
    )
    inside = (along >= 0) & (along < 0.2)
    with h5py.File(path, "r+") as file:
        del file["B"]
        file.pop("D", None)
        file["B"] = (inside[:, None, 0] & inside[None, :, 1]).reshape(-1, 100) / 201**2


PROBLEMS = {
    "rail": Problem(RAIL),
    "heat2d": Problem("heat2d --size 500", pymor=("wachspress",)),
    "convdiff2d": Problem("convdiff2d --size 300 --velocity 100"),
    "heat3d": Problem("heat3d --size 30", pymor=("wachspress",)),
    "convdiff3d": Problem("convdiff3d --size 24 --velocity 20"),
    "fom": Problem("fom"),
    "springs": Problem("springs --size 10000"),
    "springs-0.1": Problem("springs --size 10000 --damping 0.1", pymor=("wachspress",)),
    "convdiff2d-1000": Problem("convdiff2d --size 200 --velocity 1000"),
    "100-inputs": Problem(hundred_inputs, pymor=BOTH),
    "cantilever": Problem(
        "cantilever",
        "reduce --order 12",
        None,
        Problem(first_order_cantilever, "reduce --order 12", None, is_long=True),
    ),
    "cantilever-large": Problem(
        "cantilever --size 1260", "reduce --order 12", None, None, is_long=True
    ),
    "heat3d-iterative": Problem(
        "heat3d --size 50",
        "solve --solver iterative",
        baseline=Problem("heat3d --size 50", is_long=True),
    ),
    "stokes2d": Problem("stokes2d --size 184", referee=None, baseline=None),
}


def compare(bench: Bench, names: list[str], commit: str | None, both: bool) -> None:
    """The gain is from the fewest ranks to the most, and all other figures are for the most."""
    tree, python = commit and bench.export(commit), bench.with_pymor and pymor_python()
    speeds, factors, splits = [], [], []
    for name in names:
        new = PROBLEMS[name]
        old = (new if new.baseline == "same" else new.baseline) if tree else None
        # The baseline writes a model that both read, since only older files are sure to open.
        model = bench.model(new.model, tree if tree and old and old.model == new.model else ROOT)
        counts = bench.ranks[-1:] if new.is_long else bench.ranks
        jobs = [new.job(model, count) for count in counts]
        if old and tree:
            jobs.append(old.job(bench.model(old.model, tree), counts[-1], tree))
        runs = bench.medians(*jobs)
        before, last = runs.pop() if old else {}, runs[-1]
        peer = {}
        if python and new.command == "solve" and new.referee is residual:
            peer = bench.pymor(python, model, BOTH if both else new.pymor)
        runs = [{}] * (len(bench.ranks) - len(runs)) + runs
        others = [f"{seconds(run)} | {ratio(run, last)}" for run in (before, peer)]
        speeds.append(" | ".join([name, *map(seconds, runs), ratio(runs[0], last), *others]))
        efforts = [f"{cell(r, 'factorizations')} / {cell(r, 'steps')}" for r in (last, before)]
        factors.append(" | ".join([name, efforts[0], outcome(last), efforts[1], outcome(peer)]))
        if timings := last.get("timings"):
            shares = [100 * timings.get(phase, 0) / last["seconds"] for phase in PHASES]
            splits.append(" | ".join([name, *(f"{s:.0f}" for s in (*shares, 100 - sum(shares)))]))
        print(speeds[-1], factors[-1], peer.get("strategy", ""), sep="\n", file=sys.stderr)
    times = " | ".join(f"{n} rank{'s' * (n > 1)}, s" for n in bench.ranks)
    peers = f"{commit or 'baseline'}, s | times as fast | pyMOR, s | times as fast"
    table(f"problem | {times} | gain | {peers}", *speeds)
    effort = "factorisations / steps"
    table(f"problem | {effort} | {OUTCOME} | baseline: {effort} | pyMOR: {OUTCOME}", *factors)
    table(" | ".join(["% of the time", *PHASES, "rest"]), *splits)


def ratio(other: Record, own: Record) -> str:
    return f"{other['seconds'] / own['seconds']:.3g}" if other else "–"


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
        "--no-pymor", action="store_true", help="leave out pyMOR, which takes 15 minutes"
    )
    parser.add_argument(
        "--both-strategies", action="store_true", help="try both of pyMOR's on every problem"
    )
    parser.add_argument(
        "--repeats", type=int, default=5, help="runs of parlyap to take the median of"
    )
    parser.add_argument(
        "--ranks", type=rank_counts, default=[1, 2], metavar="1,2", help="the numbers of ranks"
    )
    parser.add_argument(
        "--baseline",
        metavar="COMMIT",
        help="run that commit's package in turns with the working tree",
    )
    options = parser.parse_args()
    known = [*PROBLEMS, *STUDIES]
    names = options.names or known
    if unknown := set(names) - set(known):
        parser.error(f"cannot run {', '.join(unknown)}; choose from {', '.join(known)}")
    bench = Bench(Path(tempfile.mkdtemp()), options.repeats, options.ranks, not options.no_pymor)
    try:
        if problems := [name for name in names if name in PROBLEMS]:
            compare(bench, problems, options.baseline, options.both_strategies)
        for name in names:
            if name in STUDIES:
                STUDIES[name](bench)
    finally:
        shutil.rmtree(bench.work)


if __name__ == "__main__":
    main()
