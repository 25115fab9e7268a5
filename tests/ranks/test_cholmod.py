"""``solver="cholmod"``."""

import ctypes
import logging

import numpy as np
import pytest
import scipy.sparse as sp
import truth
from support import WORLD, once, outer, refused, whole

import parlyap
from parlyap.analysis import frequency_response, h2_norm, hankel_singular_values
from parlyap.models import generate
from parlyap.parallel.stack import has_package
from parlyap.shifted.accurate import solved
from parlyap.shifted.solver import Limits
from parlyap.solving.preparation import prepared

pytestmark = [
    pytest.mark.many_ranks,
    pytest.mark.skipif(not has_package("suitesparse"), reason="this PETSc has no CHOLMOD"),
]


def chain(n, coupling=1.0):
    """Negative definite for a coupling up to 1. Its diagonal is negative for any."""
    return sp.diags([coupling, -2.0, coupling], [-1, 0, 1], (n, n))


def full(n):
    G = np.random.default_rng(0).standard_normal((n, n))
    return -G @ G.T / n - np.eye(n)


@pytest.mark.core
@pytest.mark.parametrize(
    ("A", "method"), [(chain(2), "simplicial"), (chain(90), "simplicial"), (full(90), "supernodal")]
)
@pytest.mark.parametrize("gramian", ["controllability", "observability"])
def test_the_gramian_is_the_dense_one(A, method, gramian, caplog):
    n = A.shape[0]
    B, E = np.random.default_rng(1).standard_normal((n, 2)), -chain(n, -0.5)
    system = parlyap.System(A, B, C=B.T, E=E)
    with caplog.at_level(logging.INFO, "parlyap"):
        result = parlyap.solve(system, method="adi", gramian=gramian, solver="cholmod")
    assert truth.distance(outer(result), truth.gramian(whole(system))) < 1e-7
    assert f"CHOLMOD's {method} Cholesky in {WORLD.size} group" in caplog.text
    assert not any("MUMPS" in notice for notice in result.notices)


def test_reductions_and_norms():
    system, frequencies = generate("heat2d", 14), np.array([0, 3.0, 500])
    model = whole(system)
    values = truth.hankel_values(model)
    found = hankel_singular_values(system, solver="cholmod")
    np.testing.assert_allclose(found[:6], values[:6], rtol=1e-6)
    assert h2_norm(system, solver="cholmod") == pytest.approx(truth.h2_norm(model), rel=1e-8)
    G = frequency_response(system, frequencies, solver="cholmod")
    for at, w in zip(G, frequencies, strict=True):
        assert truth.distance(at, truth.transfer(model, 1j * w)) < 1e-9
    reduced = truth.model_of(parlyap.reduce(system, order=6, solver="cholmod"))
    assert truth.largest_error(model, reduced, 1j * frequencies) <= 2 * values[6:].sum()


def test_a_symmetric_structure():
    n, K = 40, -chain(40)
    B, M = np.eye(n, 1), sp.identity(n)
    system = parlyap.SecondOrderSystem(M, K, B, B.T, damping=0.1 * M + 0.1 * K)
    A = sp.bmat([[None, M], [-K, -0.1 * M - 0.1 * K]]).toarray()
    model = truth.Model(A, np.vstack([0 * B, B]), np.eye(1, 2 * n), np.zeros((1, 1)), np.eye(2 * n))
    assert h2_norm(system, solver="cholmod") == pytest.approx(truth.h2_norm(model), rel=1e-7)


@pytest.mark.parametrize("solvers", [("cholmod", "direct"), ("direct", "cholmod")])
def test_either_solver_resumes_the_other(solvers, tmp_path):
    system, path = generate("heat2d", 20), once(str, tmp_path / "run.ckpt")
    first = parlyap.solve(system, 1e-4, method="adi", solver=solvers[0], checkpoint=path)
    second = parlyap.solve(system, method="adi", solver=solvers[1], checkpoint=path)
    np.testing.assert_array_equal(second.shifts[: first.steps], first.shifts)
    assert truth.residual(whole(system), second.Z.gather()) <= 1e-10


@pytest.mark.core
@pytest.mark.parametrize("A", [chain(90, 1.2), full(90) + 1.5 * np.eye(90)])
def test_a_negative_pivot_in_one_group_is_refused_on_all_ranks(A, capfd):
    assert np.linalg.eigvalsh(truth.dense(A))[-1] > 0.1
    with refused("not positive at the shift 0.1: .* not stable or .* --solver direct"):
        parlyap.solve(parlyap.System(A, np.ones(90)), shifts=[50, 0.1], solver="cholmod")
    ctypes.CDLL(None).fflush(None)
    assert "CHOLMOD warning" not in capfd.readouterr().out


def test_mumps_is_named_for_all_that_it_takes(caplog):
    system = parlyap.System(chain(30), np.ones(30))
    with prepared(system, Limits(solver="cholmod")) as (solver, _):
        for shift, said in [(1j, "the complex shifts"), (-1.5, "takes over"), (2, "takes over")]:
            with caplog.at_level(logging.INFO, "parlyap"):
                X = np.vstack(WORLD.allgather(solved(solver, complex(shift), system.B, False)))
            np.testing.assert_allclose((chain(30) - shift * sp.identity(30)) @ X, 1)
            assert said in [text for text in caplog.messages if "MUMPS" in text][-1]


def test_a_stable_pencil_that_is_not_definite_is_not_called_unstable():
    E = -chain(30, 1.2)
    system = parlyap.System(-E, np.ones(30), E=E)
    with refused("not stable or its matrices are not definite"):
        parlyap.solve(system, method="adi", solver="cholmod")
    assert parlyap.solve(system, method="adi", solver="direct").converged


def test_what_it_cannot_serve_is_refused():
    heat = generate("heat2d", 8)
    for system in (generate("convdiff2d", 8), parlyap.System(-chain(9), np.ones(9))):
        with refused("needs symmetric definite matrices.*--solver direct"):
            parlyap.solve(system, solver="cholmod")
    with refused("positive diagonals in −A and E"):  # stable, symmetric, and definite
        parlyap.solve(parlyap.System(-chain(9), np.ones(9), E=chain(9, 0.5)), solver="cholmod")
    with refused("raise --max-memory, or use fewer ranks on a node"):
        parlyap.solve(heat, max_memory="10M", solver="cholmod")
    with refused("needs real shifts"):
        parlyap.solve(heat, shifts=[1 + 1j, 1 - 1j], solver="cholmod")
    if WORLD.size > 1:
        with refused("one rank a group"):
            parlyap.solve(heat, groups=1, solver="cholmod")
