"""Memory and messages on more ranks than there are cores, and the forecast that rests on them."""

import json
import math
import re
import sys

from problems import Model, cached
from report import table
from runs import HERE, ROOT, Bench, Record

MODEL = Model("heat2d, N = 600", "generate heat2d --size 600")
COUNTED, FORECAST = (2, 8, 32), (8, 32, 128, 512)
LATENCY, BANDWIDTH = 2e-6, 1e9  # seconds for a message, and bytes a second for a rank
FACTOR_SCALING, SOLVE_SCALING = 0.6, 0.3  # as the plan assumes of MUMPS
PLANNED_INTERPRETER = 110 * 2**20
SEQUENTIAL = ("analysis", "correction", "coarsest grid")


def probe(bench: Bench, ranks: int, solver: str) -> Record:
    """Open MPI's monitor counts all messages: parlyap's, PETSc's, MUMPS's, and collectives' own."""
    settings = {
        "pml_monitoring_enable": 1,
        "pml_monitoring_enable_output": 3,
        "pml_monitoring_filename": bench.work / f"{solver}{ranks}",
        "rmaps_base_oversubscribe": 1,
    }
    variables: Record = {f"OMPI_MCA_{name}": str(value) for name, value in settings.items()}
    script, model = HERE / "probe.py", cached(bench, MODEL)
    run = json.loads(bench.python(ROOT, ranks, script, model, solver, **variables))
    sent = [
        re.findall(r"(?m)^E\t\d+\t\d+\t(\d+) bytes\t(\d+) msgs", path.read_text())
        for path in bench.work.glob(f"{solver}{ranks}.*.prof")
    ]
    for index, name in enumerate(("bytes", "messages")):
        run[name] = max(sum(int(line[index]) for line in lines) for lines in sent)
    print(solver, ranks, run, file=sys.stderr, flush=True)
    return run


def forecast(runs: dict[int, Record], ranks: int) -> tuple[float, float]:
    """Seconds of computing and of sending. Only the run on two ranks is timed."""
    two, few, many = (runs[count] for count in COUNTED)
    counted = runs.get(ranks, many)
    power = math.log(max(ranks / COUNTED[2], 1)) / math.log(COUNTED[2] / COUNTED[1])
    messages, size = (counted[k] * (many[k] / few[k]) ** power for k in ("messages", "bytes"))
    phases = {name: time for name, time in two["timings"].items() if name != "communication"}
    own = sum(phases.pop(name, 0) for name in SEQUENTIAL)
    if two["factorizations"]:
        in_group = ranks / counted["groups"]
        for name, count, scaling in (
            ("factorization", "factorizations", FACTOR_SCALING),
            ("solves", "steps", SOLVE_SCALING),
        ):
            turns = [math.ceil(run[count] / run["groups"]) for run in (two, counted)]
            own += phases.pop(name) * turns[1] / turns[0] / in_group**scaling
    shared = sum(phases.values()) * COUNTED[0] / ranks * counted["steps"] / two["steps"]
    return own + shared, LATENCY * messages + size / BANDWIDTH


def ranks(bench: Bench) -> None:
    counts, forecasts = [], []
    for solver in ("direct", "iterative"):
        runs = {count: probe(bench, count, solver) for count in COUNTED}
        for count, run in runs.items():
            peak, planned = run["peak"] / 2**20, (run["planned"] - PLANNED_INTERPRETER) / 2**20
            counts.append(
                f"{solver} | {count} | {run['groups']} | {run['steps']} | {peak:.0f} | "
                f"{planned:.0f} | {run['messages']:,} | {run['bytes'] / 2**20:.0f}"
            )
        times = [forecast(runs, count) for count in FORECAST]
        cells = [f"{work:.2g} + {sending:.2g}" for work, sending in times]
        forecasts.append(" | ".join([solver, f"{sum(runs[2]['timings'].values()):.3g}", *cells]))
    sizes = "peak, MiB | planned, MiB | messages sent | MiB sent"
    table("ranks", f"solver | ranks | groups | steps | {sizes}", *counts)
    heads = [f"{count} ranks" for count in FORECAST]
    table("ranks-forecast", " | ".join(["solver", "2 ranks, measured", *heads]), *forecasts)
