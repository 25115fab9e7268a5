#!/usr/bin/env python
"""Time parlyap on 1 and 2 ranks beside pyMOR, at tolerance 1e-10. Run it on an idle machine.

    .venv/bin/python scripts/benchmark.py [PROBLEM ...] [--no-pymor] [--repeats 5]

Prints Markdown tables. The rail comes from the folder PARLYAP_MODELS; the rest is generated.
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
from pathlib import Path
from typing import Any

from benchmark_truth import residual

Record = dict[str, Any]

ROOT = Path(__file__).resolve().parents[1]
MODELS = Path(os.environ.get("PARLYAP_MODELS", ROOT.parent / "shared" / "models"))
RAIL = MODELS / "rail" / "rail_79841.mat"
PYMOR = "pymor==2026.1.1"
ENVIRONMENT = {**os.environ, "OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
PROBLEMS = {
    "rail": "",
    "heat2d": "heat2d --size 500",
    "convdiff2d": "convdiff2d --size 300 --velocity 100",
    "heat3d": "heat3d --size 30",
    "convdiff3d": "convdiff3d --size 24 --velocity 20",
    "fom": "fom",
    "springs": "springs --size 10000",
    "springs-0.1": "springs --size 10000 --damping 0.1",
    "convdiff2d-1000": "convdiff2d --size 200 --velocity 1000",
}
OUTCOME = "columns | residual | GiB"
STUDIES = ("large", "reduce", "checkpoint")
PHASES = ("spectrum", "analysis", "factorization", "solves", "communication")


class Bench:
    def __init__(self, work: Path, repeats: int) -> None:
        self.work, self.repeats, self.output = work, repeats, work / "out.h5"

    def parlyap(self, ranks: int, *words: Any) -> Record:
        """The command's JSON, and its wall time."""
        command = ["mpirun", "-n", ranks, sys.executable, "-m", "parlyap", *words, "--json"]
        start = time.perf_counter()
        done = subprocess.run(
            list(map(str, command)), env=ENVIRONMENT, capture_output=True, text=True
        )
        if done.returncode not in (0, 3):
            sys.exit(done.stderr)
        return {**json.loads(done.stdout), "wall": time.perf_counter() - start}

    def model(self, recipe: str) -> Path:
        path = self.work / f"{recipe.replace(' ', '') or 'rail'}.h5"
        if not path.exists():
            words = ["generate", *recipe.split()] if recipe else ["convert", str(RAIL)]
            self.parlyap(2, *words, "-o", path)
        return path

    def medians(self, model: Path, *jobs: tuple[int, str], key: str = "seconds") -> list[Record]:
        """The median run of each job. They take turns, so that a machine's drift hits all alike."""
        runs: list[list[Record]] = [[] for _ in jobs]
        checked: Record = {}
        for _ in range(self.repeats):
            for index, (ranks, words) in enumerate(jobs):
                for leftover in (self.output, self.work / "run.ckpt"):
                    leftover.unlink(missing_ok=True)
                run = self.parlyap(ranks, *words.split(), model, "-o", self.output)
                if words.startswith("solve") and str(index) not in checked:
                    checked[str(index)] = residual(model, self.output)
                runs[index].append({**run, "true_residual": checked.get(str(index))})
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


def outcome(run: Record) -> str:
    if not run:
        return " | | "
    return f"{run['rank']} | {run['true_residual']:.1e} | {run['peak_memory'] / 2**30:.2f}"


def compare(bench: Bench, names: list[str], python: Path | None) -> None:
    speeds, factors, splits = [], [], []
    for name in names:
        model = bench.model(PROBLEMS[name])
        one, two = bench.medians(model, (1, "solve"), (2, "solve"))
        peer = bench.pymor(python, model) if python else {}
        ratio = (
            f"{peer['seconds']:.3g} ({peer['strategy']}) | {peer['seconds'] / two['seconds']:.1f}"
            if peer
            else " | "
        )
        gain = one["seconds"] / two["seconds"]
        speeds.append(
            f"{name} | {one['seconds']:.3g} | {two['seconds']:.3g} | {gain:.2f} | {ratio}"
        )
        factors.append(
            f"{name} | {two['factorizations']} / {two['steps']} | {outcome(two)} | {outcome(peer)}"
        )
        shares = [100 * two["timings"].get(phase, 0) / two["seconds"] for phase in PHASES]
        splits.append(" | ".join([name, *(f"{s:.0f}" for s in (*shares, 100 - sum(shares)))]))
        print(speeds[-1], factors[-1], splits[-1], sep="\n", file=sys.stderr, flush=True)
    table("problem | 1 rank, s | 2 ranks, s | gain | pyMOR, s | times as fast", *speeds)
    table(f"problem | factorisations / steps | {OUTCOME} | pyMOR: {OUTCOME}", *factors)
    table(" | ".join(["% of the time", *PHASES, "rest"]), *splits)


def large(bench: Bench) -> None:
    rows, bench = [], Bench(bench.work, min(bench.repeats, 3))
    for size, words in ((316, "solve"), (1000, "solve"), (1000, "solve --max-memory 4G")):
        [run] = bench.medians(bench.model(f"heat2d --size {size}"), (2, words))
        rows.append(
            f"{size**2:,} | `{words}` | {run['seconds']:.3g} | {run['groups']} | {outcome(run)}"
        )
    table(f"heat2d, n | command | s | groups | {OUTCOME}", *rows)


def reduce(bench: Bench) -> None:
    solve, bt = bench.medians(bench.model(""), (2, "solve"), (2, "reduce --order 50"))
    ratio = bt["seconds"] / solve["seconds"]
    table(
        "rail | s | factorisations | ratio",
        f"`solve` | {solve['seconds']:.3g} | {solve['factorizations']} | 1",
        f"`reduce --order 50` | {bt['seconds']:.3g} | {bt['factorizations']} | {ratio:.2f}",
    )


def checkpoint(bench: Bench) -> None:
    jobs = (2, "solve"), (2, f"solve --checkpoint {bench.work / 'run.ckpt'}")
    plain, saving = bench.medians(bench.model(""), *jobs, key="wall")
    spent = saving["timings"]["checkpoint"]
    share = spent / (saving["wall"] - spent)
    table(
        "rail | whole command, s | of which checkpoints, s | share",
        f"`solve` | {plain['wall']:.3g} | 0 | 0",
        f"`solve --checkpoint` | {saving['wall']:.3g} | {spent:.2f} | {share:.1%}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Time parlyap beside pyMOR.")
    parser.add_argument(
        "names", nargs="*", metavar="PROBLEM", help=", ".join([*PROBLEMS, *STUDIES])
    )
    parser.add_argument(
        "--no-pymor", action="store_true", help="leave out pyMOR, which takes 20 minutes"
    )
    parser.add_argument(
        "--repeats", type=int, default=5, help="runs of parlyap to take the median of"
    )
    options = parser.parse_args()
    names = options.names or [*PROBLEMS, *STUDIES]
    if unknown := set(names) - {*PROBLEMS, *STUDIES}:
        parser.error(f"no such problem: {', '.join(unknown)}")
    bench = Bench(Path(tempfile.mkdtemp()), options.repeats)
    try:
        if problems := [name for name in names if name in PROBLEMS]:
            compare(bench, problems, None if options.no_pymor else pymor_python())
        for study in (large, reduce, checkpoint):
            if study.__name__ in names:
                study(bench)
    finally:
        shutil.rmtree(bench.work)


if __name__ == "__main__":
    main()
