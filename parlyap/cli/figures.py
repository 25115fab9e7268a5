"""The pictures of ``parlyap plot``."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parlyap.dense import Array
from parlyap.io.atomic import replacing


def draw_result(path: Path, attributes: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Convergence and shifts."""
    outcome = "converged" if attributes["converged"] else "NOT converged"
    figure, (left, right) = _two_panels(
        f"{attributes['method'].upper()}, {outcome}: rank {attributes['rank']}, "
        f"{attributes['steps']} steps, {attributes['factorizations']} factorisations"
    )
    history = np.append(1, arrays["residual_history"])
    left.semilogy(history, label="iteration")
    left.plot(len(history) - 1, attributes["residual"], "o", label="delivered Z, checked")
    left.axhline(attributes["tol"], color="gray", linestyle="--", label="tolerance")
    left.set(title="Convergence", xlabel="step", ylabel="relative residual")
    left.legend()
    _draw_shifts(right, arrays["shifts"])
    _save(figure, path)


def draw_model(
    path: Path,
    attributes: dict[str, Any],
    arrays: dict[str, Array],
    frequencies: Array,
    reduced: Array,
    full: Array | None,
) -> None:
    """Hankel singular values, or else the shifts, and the Bode magnitudes."""
    order = attributes["order"]
    figure, (left, right) = _two_panels(f"Reduced model: {attributes['method']}, order {order}")
    if len(arrays.get("hsv", ())):
        order -= attributes.get("kept_modes", 0)
        hsv = arrays["hsv"][arrays["hsv"] > 1e-14 * arrays["hsv"][0]]
        index = np.arange(1, len(hsv) + 1)
        left.semilogy(index[:order], hsv[:order], ".", label="kept")
        left.semilogy(index[order:], hsv[order:], ".", color="gray", label="truncated")
        is_lqg = attributes["method"] == "lqg"
        left.set(title="LQG characteristic values" if is_lqg else "Hankel singular values")
        left.set(xlabel="index")
        left.legend()
    elif "K" in arrays:
        omega = np.sqrt(arrays["K"].diagonal())
        left.loglog(omega, arrays["damping"].diagonal() / (2 * omega), "o")
        left.set(title="Modes", xlabel="frequency (rad/s)", ylabel="damping ratio")
    elif "shifts" in arrays:
        _draw_shifts(left, arrays["shifts"])

    def gain(G: Array, *style: str, **options: Any) -> None:
        right.loglog(frequencies, np.linalg.norm(G, 2, axis=(1, 2)), *style, **options)

    if full is not None:
        gain(full, label="full", linewidth=2.5)
    gain(reduced, "--", label="reduced", color="C1")
    if full is not None:
        gain(full - reduced, label="error", color="C3")
    for name, style in (("error_bound", ":"), ("error_measured", "-.")):
        if 0 < attributes.get(name, 0) < np.inf:
            label = name.replace("_", " ")
            right.axhline(attributes[name], color="black", linestyle=style, label=label)
    right.set(title="Bode magnitude", xlabel="frequency (rad/s)", ylabel="largest singular value")
    right.legend()
    _save(figure, path)


def _two_panels(title: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(10, 4), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(1, 2)


def _draw_shifts(axes: Any, shifts: Array) -> None:
    distinct, uses = np.unique(shifts, return_counts=True)
    axes.scatter(
        distinct.real, distinct.imag, s=15 + 200 * uses / max(uses.max(initial=0), 10), alpha=0.6
    )
    axes.set(title="Shifts (larger if used more often)", xlabel="Re σ", ylabel="Im σ")
    if len(distinct):
        axes.set_xscale("log")


def _save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=110)
