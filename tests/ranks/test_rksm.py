import numpy as np
import pytest
import scipy.sparse as sp
import truth
from support import after_steps, outer, refused, whole

import parlyap
from parlyap.models import generate
from parlyap.parallel.stack import COMPLEX_BUILD

pytestmark = pytest.mark.core


@pytest.mark.parametrize("shifts", ["auto", "projection", [2, 2, 10 + 3j, 10 - 3j]])
@pytest.mark.parametrize("gramian", ["controllability", "observability"])
@pytest.mark.parametrize("mass", ["absent", "nonsymmetric"])
def test_matches_a_dense_solver(mass, gramian, shifts):
    model = truth.random_model(200, m=3, mass=mass)
    result = parlyap.solve(parlyap.System(*model), method="rksm", shifts=shifts, gramian=gramian)
    side = model.dual() if gramian == "observability" else model
    assert result.method == "rksm"
    assert truth.distance(outer(result), truth.gramian(side)) < 1e-8
    assert truth.residual(side, result.Z.gather()) <= 1e-10


@pytest.mark.parametrize("name", ["heat2d", "convdiff2d"])
def test_takes_fewer_steps_than_adi_with_the_same_shifts(name):
    system = generate(name, 40)
    adi, rksm = (parlyap.solve(system, method=m, shifts="wachspress") for m in ("adi", "rksm"))
    assert rksm.steps < adi.steps
    assert rksm.factorizations == adi.factorizations


@pytest.mark.xfail(
    COMPLEX_BUILD,
    reason="a known limit: with the shifts of this build's plan on 2 ranks, RKSM stalls near 1e-9",
    raises=(parlyap.ConvergenceError, AssertionError),  # the second if it ends on the last step
    strict=False,
)
def test_spurious_ritz_values_do_not_mislead_the_shifts():
    system = generate("springs", 1500)  # A + Aᵀ is indefinite
    too_many = int(1.3 * parlyap.solve(system, method="adi").steps)
    assert parlyap.solve(system, method="rksm", max_steps=too_many).steps < too_many


@pytest.mark.parametrize("deflates", [False, True])
def test_adis_projection_converges_although_it_grows_singular(deflates):
    chain = parlyap.System(sp.diags([1, -2.1, 1], [-1, 0, 1], (400, 400)), np.eye(400, 2))
    system = chain if deflates else generate("heat2d", 20)
    result = parlyap.solve(system, method="rksm", W="adi")
    assert truth.residual(whole(system), result.Z.gather()) <= 1e-10
    assert "ill conditioned" in result.notices[0]


def test_a_tolerance_out_of_reach_ends_the_run_soon():
    rng, line = np.random.default_rng(0), sp.diags([1.0, -2, 1], [-1, 0, 1], (30, 30))
    D = sp.diags(10 ** rng.uniform(-6, 6, 900))
    with refused("rounding.*--method adi", parlyap.ConvergenceError) as caught:
        parlyap.solve(parlyap.System(D @ sp.kronsum(line, line), np.ones(900), E=D), method="rksm")
    assert caught.value.result.steps < 200


def test_the_history_holds_the_true_residual():
    system = generate("convdiff2d", 20)
    result = after_steps(system, [1e3, 1e4], 8, method="rksm")
    expected = truth.residual(whole(system), result.Z.gather())
    assert result.residual_history[-1] == pytest.approx(expected, rel=0.05)


def test_dependent_inputs_and_invariant_subspaces_are_deflated():
    B = np.zeros((50, 4))
    B[:3, 0] = B[:3, 1] = B[10:15, 2] = 1
    model = truth.Model(sp.diags(-np.arange(1.0, 51)).tocsr(), B)
    result = parlyap.solve(
        parlyap.System(*model), 1e-13, method="rksm", shifts=[2, 12], compress=False
    )
    assert result.rank <= 8
    assert truth.distance(outer(result), truth.gramian(model)) < 1e-12


def test_an_unstable_projection_does_not_end_the_run():
    A = sp.block_diag([np.array([[-k, 30.0 * k], [0, -k]]) for k in np.linspace(1, 2, 20)], "csr")
    model = truth.Model(A, np.ones((40, 1)))
    v = np.linalg.solve(A.toarray() - 100 * np.eye(40), model.B)
    assert v.T @ A @ v > 0
    result = parlyap.solve(parlyap.System(*model), method="rksm", shifts=[100, 1.5])
    assert truth.distance(outer(result), truth.gramian(model)) < 1e-9
