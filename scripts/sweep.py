#!/usr/bin/env python
"""Judge parlyap's bounds and verdicts on seeded physical models. Runs alone or under mpirun.

    .venv/bin/python scripts/sweep.py [--quick] [--family foster mems] [--seeds 0:40] [--verbose]

Prints a line for each fault and then Markdown tables. The exit status is 1 if there is a fault.
To study a case: ``parlyap.System(**sweep.case("foster", 3).matrices)``.
"""

import argparse
import logging
import re
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from sweep_models import FAMILIES, case, log_uniform, stream
from sweep_truth import Figure, Referee, distance, is_unstable, residual

import parlyap
from parlyap import analysis

COMM = MPI.COMM_WORLD
JOBS = ("solve", "reduce", "analyze")
COLUMNS = ("solve", "adi", "retry", "bt", "pork", "irka", "hsv", "h2")
SEEDS = range(40)  # a multiple of 20, so that each family has its share of each size
QUICK_SEEDS = range(2)
QUICK_LARGE = (("foster", 3), ("thermal_chain", 3), ("mixed_units", 3))
DENSE_LIMIT = 2500  # above it, the default is ADI itself
RESIDUAL_SLACK = 1.05  # parlyap measures its residual in double precision
UNDERSTATED = 3  # a reported residual may be this many times too small
NEGLIGIBLE_RESIDUAL = 1e-14  # below it, double precision cannot tell two residuals apart
WORSE = 2  # residuals at the rounding floor scatter by this factor
HSV_TOL, H2_TOL = 1e-7, 1e-6  # of the largest Hankel value, and of the norm
H2_ERROR_SLACK = 0.01  # an error estimate needs two digits
H2_ERROR_FLOOR = 2e-6  # of the norm: a difference of squares resolves about 1e-6
INTERPOLATION_SHARE, ANALYSIS_SHARE = 0.2, 0.5  # keep the whole sweep to minutes
NAMED_TOLERANCE = re.compile(r"--tol ([0-9.e+-]+)")
STATED_ERROR = re.compile(r"by up to ([0-9.e+-]+)")
NUMBER = re.compile(r"(?<!\w)[-+]?\d[\d,]*(\.\d+)?(e[-+]?\d+)?j?")
CAUSE_LENGTH = 90  # fits a table's row


@dataclass
class Outcome:
    job: str
    result: Any = None
    converged: bool = False
    message: str = ""
    seconds: float = 0.0
    stated_error: float = 0.0


class Listener(logging.Handler):
    """Hears the notice in which parlyap states the error of its values."""

    stated_error = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        if stated := STATED_ERROR.search(record.getMessage()):
            self.stated_error = float(stated[1])


LISTENER = Listener()


class Tally:
    def __init__(self) -> None:
        self.cases: Counter[str] = Counter()
        self.runs: Counter[tuple[str, str]] = Counter()
        self.converged: Counter[tuple[str, str]] = Counter()
        self.causes: Counter[tuple[str, str]] = Counter()
        self.faults: Counter[str] = Counter()
        self.unjudged: Counter[str] = Counter()
        self.measured_ratios: list[float] = []
        self.seconds = {"parlyap": 0.0, "the referee": 0.0}

    def share(self, names: list[str], job: str) -> str:
        runs = sum(self.runs[name, job] for name in names)
        converged = sum(self.converged[name, job] for name in names)
        return f"{converged}/{runs} ({converged / runs:.0%})" if runs else "–"

    def show(self) -> None:
        print(f"\n| family | cases | {' | '.join(COLUMNS)} |\n|{'---|' * (len(COLUMNS) + 2)}")
        for label, names in [*((name, [name]) for name in self.cases), ("all", list(self.cases))]:
            shares = " | ".join(self.share(names, job) for job in COLUMNS)
            print(f"| {label} | {sum(self.cases[name] for name in names)} | {shares} |")
        if self.causes:
            print("\n| job | why it did not converge | runs |\n|---|---|---|")
            for (job, why), count in self.causes.most_common():
                print(f"| {job} | {why} | {count} |")
        print()
        if self.measured_ratios:
            low, tenth, median = np.quantile(self.measured_ratios, [0, 0.1, 0.5])
            print(
                f"error_measured / true error: least {low:.2g}, first decile {tenth:.2g}, "
                f"median {median:.2g}, largest {max(self.measured_ratios):.2g}"
            )
        print("Time:", ", ".join(f"{value:.0f} s in {who}" for who, value in self.seconds.items()))
        for title, counts in (("Unjudged", self.unjudged), ("Faults", self.faults)):
            listed = ", ".join(f"{count} {kind}" for kind, count in counts.most_common())
            print(f"{title}: {listed or 'none'}", flush=True)


def cause(message: str) -> str:
    """The message without its figures and its advice, so that like causes fall together."""
    reason = re.sub(r"^the residual is .*?: ", "", message).split(";")[0]
    return NUMBER.sub("#", reason).replace("|", "/")[:CAUSE_LENGTH]


class Trial:
    """One case. Every rank runs the jobs; only rank 0 runs the methods named judge_*."""

    def __init__(self, name: str, seed: int, tally: Tally, verbose: bool, solver: str) -> None:
        self.name, self.seed, self.tally, self.verbose = name, seed, tally, verbose
        self.model, self.solver = case(name, seed), solver
        self.referee = Referee(self.model)
        self.system: Any = None

    def run(self, jobs: list[str]) -> None:
        self.tally.cases[self.name] += 1
        kind = parlyap.SecondOrderSystem if "K" in self.model.matrices else parlyap.System
        self.system = self.attempt("system", partial(kind, **self.model.matrices)).result
        if self.system is not None:
            with self.system:
                for job in jobs:
                    getattr(self, job)(stream(self.name, self.seed, job))

    def say(self, job: str, text: str) -> None:
        if COMM.rank == 0:
            print(f"{self.name} seed={self.seed} n={self.model.n} {job}: {text}", flush=True)

    def fault(self, job: str, kind: str, figures: str) -> None:
        self.tally.faults[kind] += 1
        self.say(job, f"FAULT {kind}: {figures}")

    def note(self, outcome: Outcome, figures: str) -> None:
        if self.verbose:
            verdict = "converged" if outcome.converged else f"not converged ({outcome.message})"
            self.say(outcome.job, f"{outcome.seconds:.2f} s, {figures}, {verdict}")

    def attempt(self, job: str, call: Callable[[], Any]) -> Outcome:
        outcome, start = Outcome(job), time.perf_counter()
        LISTENER.stated_error = 0.0
        try:
            outcome.result = call()
            outcome.stated_error = LISTENER.stated_error
            outcome.converged = bool(getattr(outcome.result, "converged", True))
        except parlyap.ConvergenceError as error:
            outcome.result, outcome.message = error.result, str(error)
            self.tally.causes[job, cause(outcome.message)] += 1
        except parlyap.InputError as error:
            self.fault(job, "stable model refused", str(error))
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            self.fault(job, "crash", f"{error!r} at {place.filename}:{place.lineno}")
        outcome.seconds = time.perf_counter() - start
        if outcome.result is None and outcome.message:
            self.note(outcome, "no result")
        self.tally.seconds["parlyap"] += outcome.seconds
        self.tally.runs[self.name, job] += 1
        self.tally.converged[self.name, job] += outcome.converged
        return outcome

    def on_root(self, job: str, judge: Callable[..., Any], *arguments: Any) -> Any:
        """Every rank gets rank 0's answer, which is None if the referee fails."""
        answer, start = None, time.perf_counter()
        if COMM.rank == 0:
            try:
                with np.errstate(all="ignore"):
                    answer = judge(*arguments)
            except Exception as error:
                self.fault(job, "referee failed", repr(error))
        self.tally.seconds["the referee"] += time.perf_counter() - start
        return COMM.bcast(answer)

    def solve(self, rng: np.random.Generator) -> None:
        gramian = str(rng.choice(["controllability", "observability"]))
        tol = float(rng.choice([1e-10, 1e-8]))
        default, reached = self.solve_once("solve", gramian, tol)
        if not default.converged and self.model.n <= DENSE_LIMIT:
            adi, by_adi = self.solve_once("adi", gramian, tol, method="adi")
            ours = reached.value - reached.uncertainty if reached else np.inf
            if by_adi and (adi.converged or ours > WORSE * (by_adi.value + by_adi.uncertainty)):
                figures = f"residual {ours:.2e} against {by_adi.value:.2e}, tol {tol:g}"
                self.fault("solve", "default worse than adi", figures)
        named = NAMED_TOLERANCE.search(default.message)
        if named and "rounding" in default.message.lower():
            advised = float(named[1].rstrip("."))
            retry, _ = self.solve_once("retry", gramian, advised)
            if not retry.converged:
                self.fault("retry", "advised tolerance fails", f"{advised:g}: {retry.message}")

    def solve_once(
        self, job: str, gramian: str, tol: float, **options: Any
    ) -> tuple[Outcome, Figure | None]:
        options |= {"gramian": gramian, "solver": self.solver}
        outcome = self.attempt(job, partial(parlyap.solve, self.system, tol, **options))
        if outcome.result is None:
            return outcome, None
        Z = outcome.result.Z.gather()
        return outcome, self.on_root(job, self.judge_residual, outcome, Z, gramian, tol)

    def judge_residual(self, outcome: Outcome, Z: Any, gramian: str, tol: float) -> Figure:
        true, reported = residual(self.model, Z, gramian, tol), outcome.result.residual
        figures = (
            f"{gramian} by {outcome.result.method}, tol {tol:g}, residual {reported:.2e}, "
            f"true {true.value:.2e} ± {true.uncertainty:.0e}"
        )
        self.note(outcome, figures)
        certain = true.value - true.uncertainty
        if outcome.converged and certain > RESIDUAL_SLACK * tol:
            self.fault(outcome.job, "false converged", figures)
        elif certain > NEGLIGIBLE_RESIDUAL and not certain <= UNDERSTATED * reported:
            self.fault(outcome.job, "residual understated", figures)
        elif outcome.converged and true.uncertainty > tol:
            self.tally.unjudged["residual"] += 1
        return true

    def reduce(self, rng: np.random.Generator) -> None:
        request: dict[str, Any] = {"order": min(round(log_uniform(rng, 2, 40)), self.model.n)}
        if rng.random() < 0.5:
            relative, peak = (
                log_uniform(rng, 1e-8, 1e-2),
                self.on_root("bt", self.referee.peak_gain),
            )
            if peak:
                request = {"tol": float(relative * peak)}
        self.reduce_once("bt", request)
        if rng.random() < INTERPOLATION_SHARE:
            method = str(rng.choice(["pork", "irka"]))
            self.reduce_once(method, {"order": min(int(rng.integers(2, 9)), self.model.n - 1)})

    def reduce_once(self, method: str, request: dict[str, Any]) -> None:
        call = partial(parlyap.reduce, self.system, method, solver=self.solver, **request)
        outcome = self.attempt(method, call)
        if outcome.result is not None:
            self.on_root(method, self.judge_reduction, outcome, request)
            if method == "pork" and not self.referee.discrete:
                self.on_root(method, self.judge_pork, outcome)

    def judge_reduction(self, outcome: Outcome, request: dict[str, Any]) -> None:
        rom, job = outcome.result, outcome.job
        true, omega = self.referee.error(rom.A, rom.B, rom.C, rom.D)
        bound = np.inf if rom.error_bound is None else rom.error_bound
        measured = getattr(rom, "error_measured", None)
        figures = (
            f"asked {request}, order {rom.order}, bound {bound:.3e}, true {true.value:.3e} "
            f"± {true.uncertainty:.0e} at {omega:.3g} rad/s, peak {self.referee.peak_gain():.1e}"
        )
        if measured is not None:
            figures += f", measured {measured:.3e}"
            if np.isfinite(measured) and true.uncertainty < 0.1 * true.value < np.inf:
                self.tally.measured_ratios.append(measured / true.value)
        self.note(outcome, figures)
        if not true.value - true.uncertainty <= bound:
            self.fault(job, "false bound", figures + ("" if outcome.converged else ", unconverged"))
        if not outcome.converged:
            return
        if bound > request.get("tol", np.inf):
            self.fault(job, "false converged", f"bound above tol: {figures}")
        outside = abs(np.linalg.eigvals(rom.A)).max() >= 1 if rom.dt else is_unstable(rom.A)
        if not rom.stable or outside:
            self.fault(job, "false converged", f"unstable: {figures}")
        if measured is not None and measured > bound:
            self.fault(job, "false converged", f"measured above bound: {figures}")

    def judge_pork(self, outcome: Outcome) -> None:
        rom = outcome.result
        if not outcome.converged or rom.h2_norm is None:
            return
        self.judge_h2(outcome, rom.h2_norm)
        if rom.h2_error is None:
            return
        true = self.referee.h2_error(rom.A, rom.B, rom.C)
        if true is None or self.referee.norms is None:
            self.tally.unjudged["pork's error"] += 1
            return
        floor = H2_ERROR_FLOOR * self.referee.norms[1].value
        excess = true.value - rom.h2_error  # an unresolved error claims only to be a ceiling
        allowed = H2_ERROR_SLACK * true.value + floor + true.uncertainty
        if not (abs(excess) if rom.h2_error_resolved else excess) <= allowed:
            figures = f"{rom.h2_error:.4e}, true {true.value:.4e} ± {true.uncertainty:.0e}"
            self.fault("pork", "wrong H2 error", figures)

    def analyze(self, rng: np.random.Generator) -> None:
        if rng.random() >= ANALYSIS_SHARE:
            return
        for job, compute, judge in (
            ("hsv", analysis.hankel_singular_values, self.judge_hsv),
            ("h2", analysis.h2_norm, self.judge_h2),
        ):
            if job == "h2" and self.referee.discrete:
                continue  # the referee's Cayley transform has another H2 norm
            outcome = self.attempt(job, partial(compute, self.system, solver=self.solver))
            if outcome.result is not None:
                self.on_root(job, judge, outcome, outcome.result)

    def judge_hsv(self, outcome: Outcome, values: Any) -> None:
        self.judge_norm(outcome, values, 0, HSV_TOL, "wrong Hankel values")

    def judge_h2(self, outcome: Outcome, value: float) -> None:
        self.judge_norm(outcome, [value], 1, H2_TOL, "wrong H2 norm")

    def judge_norm(self, outcome: Outcome, values: Any, which: int, tol: float, kind: str) -> None:
        if self.referee.norms is None:
            self.tally.unjudged[outcome.job] += 1
            self.note(outcome, "unjudged")
            return
        true = self.referee.norms[which]
        largest, off = np.max(true.value), distance(values, np.atleast_1d(true.value))
        figures = f"off by {off / largest:.1e} ± {true.uncertainty / largest:.0e} of {largest:.6e}"
        self.note(outcome, figures)
        # Values that come with a ConvergenceError claim no accuracy.
        allowed = max(tol * largest, outcome.stated_error) + true.uncertainty
        if outcome.converged and not off <= allowed:
            self.fault(outcome.job, kind, figures)


def seed_range(text: str) -> range:
    first, colon, end = text.partition(":")
    seeds = range(int(first), int(end) if colon else int(first) + 1)
    if not seeds or seeds.start < 0:
        raise ValueError(text)
    return seeds


def part(text: str) -> tuple[int, int]:
    index, count = map(int, text.split("/"))
    if not 1 <= index <= count:
        raise ValueError(text)
    return index, count


def job_list(text: str) -> list[str]:
    if not set(text.split(",")) <= set(JOBS):
        raise ValueError(text)
    return text.split(",")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add(
        "--family", nargs="+", action="extend", choices=FAMILIES, metavar="NAME", help="%(choices)s"
    )
    add(
        "--seeds", type=seed_range, metavar="A:B", help="from A up to but not B, or one seed (0:40)"
    )
    add("--quick", action="store_true", help="two small cases a family, and three large ones")
    add("--jobs", type=job_list, default=list(JOBS), help=f"some of {','.join(JOBS)}")
    add("--solver", choices=["auto", "direct", "iterative"], default="auto")
    add("--verbose", action="store_true", help="a line for every job, with its time")
    add("--part", type=part, default=(1, 1), metavar="K/N", help="the Kth of N shares, from 1")
    options = parser.parse_args()

    names = options.family or list(FAMILIES)
    seeds = options.seeds or (QUICK_SEEDS if options.quick else SEEDS)
    cases = [(name, seed) for seed in seeds for name in names]
    if options.quick:
        cases += [large for large in QUICK_LARGE if large[0] in names and large not in cases]
    index, count = options.part
    # Dealt at random, since any stride falls into step with the families or the sizes.
    shares = np.random.default_rng(0).permutation(len(cases)) % count + 1

    logging.getLogger("parlyap").addHandler(LISTENER)
    tally = Tally()
    for (name, seed), share in zip(cases, shares, strict=True):
        if share == index:
            Trial(name, seed, tally, options.verbose, options.solver).run(options.jobs)
    if COMM.rank == 0:
        tally.show()
    return COMM.bcast(int(bool(tally.faults)))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except Exception:
        if COMM.size > 1:  # the other ranks would wait for this one for ever
            traceback.print_exc()
            COMM.Abort(1)
        raise
