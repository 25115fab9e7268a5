import os

import numpy as np
import pytest
import scipy.sparse as sp
import truth
from mpi4py import MPI
from support import WORLD, after_steps, outer, whole

import parlyap
from parlyap.io.model_file import write_model
from parlyap.models import generate
from parlyap.parallel.stack import COMPLEX_BUILD

pytestmark = pytest.mark.core

SHIFTS = {
    "real": [1.5, 8, 40],
    "complex": [2 + 1j, 2 - 1j, 25 - 10j, 25 + 10j],
    "repeated": [2, 2, 10 + 3j, 10 - 3j, 10 + 3j, 10 - 3j, 50],
    "auto": "auto",
}


def test_the_build_is_the_one_asked_for():
    assert bool(os.environ.get("PARLYAP_EXPECT_COMPLEX")) <= COMPLEX_BUILD


@pytest.mark.many_ranks
@pytest.mark.parametrize("shifts", SHIFTS)
@pytest.mark.parametrize("gramian", ["controllability", "observability"])
@pytest.mark.parametrize("m", [1, 3])
@pytest.mark.parametrize("mass", ["absent", "symmetric", "nonsymmetric"])
def test_matches_a_dense_solver(mass, m, gramian, shifts):
    model = truth.random_model(m=m, p=m, mass=mass)
    result = parlyap.solve(
        parlyap.System(*model), 1e-12, method="adi", shifts=SHIFTS[shifts], gramian=gramian
    )
    side = model.dual() if gramian == "observability" else model
    assert result.converged and result.Z.local.dtype == np.float64
    assert truth.distance(outer(result), truth.gramian(side)) < 1e-10
    assert truth.residual(side, result.Z.gather()) <= 1e-12


@pytest.mark.parametrize("shifts", ["auto", "wachspress", "penzl", "projection", "irka"])
@pytest.mark.parametrize("name", ["heat2d", "convdiff2d"])
def test_every_strategy_converges_and_reports_the_true_residual(name, shifts):
    system = generate(name, 24)
    result = parlyap.solve(system, method="adi", shifts=shifts)
    residual = truth.residual(whole(system), result.Z.gather())
    assert residual <= 1e-10
    assert result.residual == pytest.approx(residual, rel=0.05)
    assert result.steps == len(result.residual_history)
    assert result.steps < 150 or shifts == "irka"  # which fit G, and neglect the fast modes


@pytest.mark.parametrize(
    ("noise", "factorization"), [(0, "Cholesky"), (4e-16, "Cholesky"), (1e-9, "LU")]
)
def test_symmetry_up_to_rounding_gets_cholesky(noise, factorization, caplog):
    model = truth.random_model(mass="symmetric", symmetric=True)
    model.A.data *= 1 + noise * np.random.default_rng(1).uniform(-1, 1, model.A.nnz)
    with caplog.at_level("INFO", "parlyap"):
        result = parlyap.solve(parlyap.System(*model), method="adi")
    assert factorization in caplog.text
    assert truth.residual(model, result.Z.gather()) <= 1e-10


def test_a_symmetric_pencil_that_is_not_definite_falls_back_on_lu():
    block = np.array([[1.0, 2.0], [2.0, 1.0]])
    E = sp.block_diag([block] * 10, "csr")
    model = truth.Model(
        -sp.block_diag([k * block for k in range(1, 11)], "csr"), np.eye(20, 1) + 1, E=E
    )
    result = parlyap.solve(parlyap.System(*model), method="adi")
    assert truth.distance(outer(result), truth.gramian(model)) < 1e-9


def test_each_distinct_shift_is_factorised_once():
    result = after_steps(parlyap.System(*truth.random_model()), SHIFTS["repeated"], 20)
    assert (result.steps, result.factorizations) == (20, 3)


def test_a_pair_is_not_split_at_the_step_limit():
    result = after_steps(parlyap.System(*truth.random_model()), [1, 2 + 1j, 2 - 1j], 5)
    assert list(result.shifts) == [1, 2 + 1j, 2 - 1j, 1]
    assert not result.converged


def test_shifts_of_the_left_half_plane_are_mirrored():
    result = parlyap.solve(parlyap.System(*truth.random_model()), shifts=[-2, -20])
    assert list(result.shifts[:2]) == [2, 20]
    assert any("mirrored" in notice for notice in result.notices)


def test_compression_thins_z_and_keeps_the_tolerance(folder):
    system = generate("heat2d", 60)
    full, thin = (parlyap.solve(system, compress=compress) for compress in (False, True))
    assert full.rank == 4 * full.steps
    assert thin.rank < 0.6 * full.rank
    write_model(system, folder / "heat.h5")
    assert truth.residual(truth.read_h5(folder / "heat.h5"), thin.Z.gather()) <= 1e-10


@pytest.mark.parametrize("method", ["adi", "rksm"])
def test_the_recurrence_is_not_believed_below_the_rounding_floor(method):
    system = generate("heat2d", 20)
    with pytest.raises(parlyap.ConvergenceError, match="rounding") as caught:
        parlyap.solve(system, 1e-19, method=method)
    result = caught.value.result
    assert not result.converged and result.steps < 120
    assert 0.2 < result.residual / truth.residual(whole(system), result.Z.gather()) < 5
    assert 1e-17 < result.residual < 1e-12


def test_inputs_select_columns():
    model = truth.random_model(m=3)
    result = parlyap.solve(parlyap.System(*model), inputs=[0, 2])
    assert truth.distance(outer(result), truth.gramian(model._replace(B=model.B[:, [0, 2]]))) < 1e-9


@pytest.mark.many_ranks
@pytest.mark.parametrize("method", ["auto", "adi", "rksm"])
@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("groups", [1, "auto"])
def test_ranks_without_rows(n, method, groups):
    model = truth.random_model(n)
    result = parlyap.solve(parlyap.System(*model), method=method, groups=groups)
    assert truth.distance(outer(result), truth.gramian(model)) < 1e-9
    assert result.rank <= n


@pytest.mark.many_ranks
@pytest.mark.parametrize("method", ["adi", "rksm"])
@pytest.mark.parametrize("shifts", [[1, 5 + 4j, 5 - 4j, 20, 90, 1, 1.0001], [2, 9, 40]])
def test_any_number_of_groups_gives_the_factor_of_one_rank(shifts, method):
    model = truth.random_model(101)
    alone = after_steps(parlyap.System(*model, comm=MPI.COMM_SELF), shifts, 10, method=method)
    system = parlyap.System(*model)
    for groups in range(1, WORLD.size + 1):
        shared = after_steps(system, shifts, 10, groups=groups, method=method)
        assert truth.distance(outer(shared), outer(alone)) < 1e-12
        if method == "adi":
            assert truth.distance(shared.Z.gather(), alone.Z.gather()) < 1e-12
            assert np.array_equal(shared.S, alone.S) and np.array_equal(shared.L, alone.L)


@pytest.mark.many_ranks
def test_automatic_shifts_give_the_gramian_of_one_rank_and_repeat_exactly():
    alone = parlyap.solve(generate("convdiff2d", 20, comm=MPI.COMM_SELF), 1e-12, method="adi")
    system = generate("convdiff2d", 20)
    groups = 2 if WORLD.size == 4 else "auto"
    first, second = (parlyap.solve(system, 1e-12, method="adi", groups=groups) for _ in range(2))
    assert truth.distance(outer(first), outer(alone)) < 1e-10
    np.testing.assert_allclose(first.shifts, second.shifts, rtol=1e-6)
