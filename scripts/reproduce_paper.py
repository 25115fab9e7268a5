#!/usr/bin/env python
"""Draw the four panels of Wolf and Panzer's example and print its figures.

    mpirun -n 2 .venv/bin/python scripts/reproduce_paper.py rail_1357.mat -o paper.png

Only the reference P comes from SciPy, so the model must be small enough for a dense solver.
"""

import argparse
import sys
from itertools import islice
from typing import Any

import numpy as np
import scipy.linalg as sla
from matplotlib.figure import Figure
from scipy.sparse.linalg import LinearOperator, eigsh

import parlyap
from parlyap.dense.sylvester import with_conjugates
from parlyap.parallel.agree import on_root
from parlyap.reduction.irka import Interpolation, irka_iterations
from parlyap.shifts.given import format_shift
from parlyap.solving.preparation import prepared

START = [100 + 0j] * 4
ITERATIONS = 40
ORDERS = range(4, 121, 4)


def dense_gramian(A: Any, E: Any, b: Any) -> Any:
    F, g = np.linalg.solve(E, A), np.linalg.solve(E, b)
    return sla.solve_continuous_lyapunov(F, -g @ g.T)


def distance(P: Any, Z: Any) -> float:
    """‖P − Z Zᵀ‖₂."""
    difference = LinearOperator(P.shape, lambda x: P @ x - Z @ (Z.T @ x), dtype=float)
    return abs(float(eigsh(difference, 1, v0=np.ones(len(P)), tol=1e-6)[0][0]))


def measure(system: parlyap.System, P: Any, shifts: Any, steps: int) -> tuple[float, float]:
    """θ and the error after so many ADI steps."""
    try:
        result = parlyap.solve(
            system, 1e-99, shifts=shifts, max_steps=steps, compress=False, obliqueness=True
        )
    except parlyap.ConvergenceError as stopped:
        result = stopped.result
    return result.obliqueness or 0.0, on_root(system.comm, distance, P, result.Z.gather())


def draw(path: str, irka: Any, cyclic: Any) -> None:
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    rows = (
        (range(1, ITERATIONS + 1), irka, "IRKA iteration", "IRKA, q = 4"),
        (ORDERS, cyclic, "q", "IRKA's shifts reused cyclically"),
    )
    for panels, (x, values, label, title) in zip(figure.subplots(2, 2), rows, strict=True):
        for axes, y, name in zip(panels, values.T, ("θ", "‖P − Z Zᵀ‖₂ / ‖P‖₂"), strict=True):
            axes.plot(x, y, ".-")
            axes.set(
                xlabel=label, ylabel=name, title=title, yscale="linear" if name == "θ" else "log"
            )
            axes.grid(alpha=0.3)
        panels[0].axhline(np.pi / 2, color="gray", linestyle="--")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description="Reproduce the example of Wolf and Panzer.")
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("-o", "--output", default="paper.png")
    options = parser.parse_args()
    system = parlyap.load(options.model).with_inputs([0])
    if system.n > 6000:
        raise parlyap.InputError(f"{system.n} states are too many for the dense reference")
    matrices = system.A.dense(), system.E.dense(), system.layout.gather(system.B)
    P = on_root(system.comm, dense_gramian, *matrices)
    norm = on_root(system.comm, distance, P, np.zeros((system.n, 1)))

    with prepared(system) as (solver, _):
        iterates = irka_iterations(system, solver, Interpolation(START), two_sided=False)
        history = [
            with_conjugates(following.shifts) for _, following, _ in islice(iterates, ITERATIONS)
        ]
    irka = np.array([measure(system, P, shifts, len(shifts)) for shifts in history]) / (1, norm)
    cyclic = np.array([measure(system, P, history[-1], q) for q in ORDERS]) / (1, norm)

    if system.comm.rank == 0:
        print(f"n = {system.n}, norm of P = {norm:.6e}")
        for k in (1, 10, 20, 40):
            print(f"IRKA iteration {k:2}: theta {irka[k - 1, 0]:.4g}, error {irka[k - 1, 1]:.4g}")
        print("shifts:", ", ".join(map(format_shift, history[-1])))
        for q in (8, 20, 120):
            theta, error = cyclic[ORDERS.index(q)]
            print(f"cyclic, q = {q:3}: theta {theta:.4g}, error {error:.3g}")
        draw(options.output, irka, cyclic)


if __name__ == "__main__":
    try:
        main()
    except parlyap.InputError as error:
        print(f"reproduce_paper: {error}", file=sys.stderr)
        sys.exit(2)
