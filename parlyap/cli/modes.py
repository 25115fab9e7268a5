"""The modes and the peak gain, as ``analyze`` prints them."""

import math
from typing import Any

from parlyap.api.modes import Modes


def mode_facts(modes: Modes, as_json: bool) -> dict[str, Any]:
    columns = {
        "frequency_hz": modes.frequencies_hz,
        "damping_ratio": modes.damping_ratios,
        "time_constant": modes.time_constants,
        "share": modes.shares,
        "real": modes.poles.real,
        "imag": modes.poles.imag,
    }
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    if as_json:
        return {"modes": rows}
    lines = [_line("", "frequency/Hz", "damping ratio", "time constant/s", "share")]
    for number, row in enumerate(rows, 1):
        figures = (
            f"{row['frequency_hz']:.6g}",
            f"{row['damping_ratio']:.6g}" if row["frequency_hz"] else "-",
            f"{row['time_constant']:.6g}" if row["real"] and not row["imag"] else "-",
            "-" if math.isnan(row["share"]) else f"{row['share']:.2%}",
        )
        lines.append(_line(str(number), *figures) + ("  unstable" if row["real"] > 0 else ""))
    return {"modes": lines if rows else "the model has no modes"}


def peak_facts(gain: float, omega: float, as_json: bool) -> dict[str, Any]:
    hertz = omega / (2 * math.pi)
    if as_json:
        return {"hinf_norm": gain, "hinf_frequency": omega, "hinf_frequency_hz": hertz}
    where = f"{omega:.6g} rad/s = {hertz:.6g} Hz" if omega < math.inf else "infinite"
    return {"hinf_norm": gain, "hinf_frequency": where}


def _line(number: str, *cells: str) -> str:
    return f"{number:>3}" + "".join(f"{cell:>17}" for cell in cells[:-1]) + f"{cells[-1]:>9}"
