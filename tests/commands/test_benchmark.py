"""That the benchmark runs, and that its meshes are right. Nothing here is timed."""

import importlib.util
import re
import sys

import numpy as np
import pytest
import scipy.linalg as la
from shell import ROOT, run

BENCHMARK = ROOT / "scripts/benchmark"


def small_model(tmp_path, name, *arguments):
    """A and E. A process of its own, since the benchmark and the tests both have a `truth`."""
    path = tmp_path / "model.h5"
    code = f"import meshes; meshes.{name}({str(path)!r}, *{arguments})"
    run(sys.executable, "-c", code, cwd=BENCHMARK)
    spec = importlib.util.spec_from_file_location("benchmark_truth", BENCHMARK / "truth.py")
    spec.loader.exec_module(truth := importlib.util.module_from_spec(spec))
    A, E, B = truth.read_model(path)
    assert B.any(axis=0).all()
    return A.toarray(), None if E is None else E.toarray()


@pytest.mark.parametrize("upwind", [False, True])
def test_a_rough_flow_has_five_points_and_loses_energy(tmp_path, upwind):
    A, _ = small_model(tmp_path, "rough_flow", 12, 3, 100, upwind)
    assert np.count_nonzero(A, axis=1).max() == 5 and not np.allclose(A, A.T)
    assert la.eigvalsh(A + A.T).max() < 0


def test_the_graded_mesh_has_the_lowest_eigenvalue_of_the_l_shape(tmp_path):
    A, E = small_model(tmp_path, "graded_triangles", 16)
    assert la.eigvalsh(-A, E)[0] == pytest.approx(4 * 9.6397, rel=0.02)


def test_the_layered_mesh_has_the_heat_capacity_and_the_film_of_its_board(tmp_path):
    A, E = small_model(tmp_path, "layered_tetrahedra", 6)
    per_area = 1e-3 * (3 * 0.035 * 3.45e6 + 1.5 * 2e6 + 0.5 * 1.66e6 + 2e6)
    assert (E.sum(), -A.sum()) == pytest.approx((per_area * 0.04**2, 20 * 0.04**2))


def benchmark(words, **variables):
    """The tables by their names, each as a list of rows that map heads to cells."""
    settings = [f"{name}={value}" for name, value in variables.items()]
    options = f"{words} --ranks 1 --repeats 1 --no-pymor".split()
    output, tables = run("env", *settings, sys.executable, BENCHMARK, *options).stdout, {}
    for name, text in re.findall(r"<!-- table: (.*) -->\n((?:\|.*\n)+)", output):
        heads, _, *rows = ([c.strip() for c in line.split("|")[1:-1]] for line in text.splitlines())
        tables[name] = [dict(zip(heads, row, strict=True)) for row in rows]
    return tables


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="a baseline comes from git")
def test_each_baseline_gets_a_ratio_and_a_mean():
    tables = benchmark("solve:fom --baseline HEAD,@")
    [own] = tables["solve"]
    assert own["n"] == "1,006" and float(tables["solve-factors"][0]["residual"]) < 1e-10
    for commit in ("HEAD", "@"):
        row, mean = tables[f"solve beside {commit}"]
        ratio = float(row["baseline, s"]) / float(own["s"])
        assert float(row["times as fast"]) == pytest.approx(ratio, rel=0.02)
        assert mean["times as fast"] == f"{row['times as fast']} (1 of 1 rows)"


def test_a_missing_model_or_a_slow_run_costs_only_its_row(tmp_path):
    words = "reduce:rail solve-long:springs-0.1 --limit 1"
    tables = benchmark(words, PARLYAP_MODELS=tmp_path)
    assert tables["reduce"][0]["s"] == "skipped, since rail_79841.mat is missing"
    assert tables["solve-long"][0]["s"] == "over 1 s"


def test_the_manual_has_a_place_for_every_table_with_the_same_heads():
    code = """if True:
        from studies import STUDIES
        for name, study in STUDIES.items():
            print(name, study.columns, sep=":")
            for ending, heads in study.further.items():
                print(f"{name}-{ending}", heads, sep=":")"""
    lines = run(sys.executable, "-c", code, cwd=BENCHMARK).stdout.splitlines()
    manual = (ROOT / "docs/performance.md").read_text()
    places = dict(re.findall(r"<!-- table: (.*) -->\n(?:\| (.*) \|)?", manual))
    for name, heads in (line.split(":") for line in lines):
        assert places[name] in ("", heads)
