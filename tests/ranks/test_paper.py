"""The paper's results, with nonsymmetric E, two inputs, and complex and repeated shifts."""

from itertools import islice

import numpy as np
import pytest
import scipy.linalg as sla
import truth
from support import MIXED_SHIFTS, after_steps, once, outer

import parlyap
from parlyap.dense.pork import pork_input, pork_output
from parlyap.reduction.irka import Interpolation, irka_iterations
from parlyap.solving.preparation import prepared

MODEL = truth.random_model(40)
A, B, C, E = MODEL.A.toarray(), MODEL.B, MODEL.C, MODEL.E.toarray()
RAIL_SHIFTS = [2.18977079e-5, 5.81980963e-4, 1.17554654e-2, 2.07753168e-1]


@pytest.fixture(scope="module")
def system():
    return parlyap.System(*MODEL)


@pytest.fixture(scope="module")
def adi(system):
    return after_steps(system, MIXED_SHIFTS)


def residual_matrix(P):
    return A @ P @ E.T + E @ P @ A.T + B @ B.T


@pytest.mark.core
def test_low_rank_adi_is_the_basic_iteration(adi):
    F, G, identity = np.linalg.solve(E, A), np.linalg.solve(E, B), np.eye(40)
    P = np.zeros((40, 40))
    for s in MIXED_SHIFTS:
        half = np.linalg.solve(F - s * identity, -G @ G.T - P @ (F.T + s * identity))
        P = np.linalg.solve(F - s * identity, -G @ G.T - half.conj().T @ (F.T + s * identity))
    assert truth.distance(outer(adi), P) < 1e-13


@pytest.mark.core
def test_z_solves_the_sylvester_equation(adi):
    Z, S, L = adi.Z.gather(), adi.S, adi.L
    assert S.dtype == L.dtype == np.float64
    assert truth.distance(A @ Z - E @ Z @ S, B @ L) < 1e-13
    assert truth.distance(S + S.T, L.T @ L) < 1e-15


def test_z_spans_the_rational_krylov_space(adi):
    Z = adi.Z.gather()
    for s in MIXED_SHIFTS:
        X = np.linalg.solve(A - s * E, B)
        assert truth.distance(Z @ np.linalg.lstsq(Z, X, rcond=None)[0], X) < 1e-12


@pytest.mark.parametrize("steps", [1, 3, 4, 5, 7])
def test_the_residual_is_b_perp_squared(system, steps):
    result = after_steps(system, MIXED_SHIFTS, steps)
    B_perp = B + E @ result.Z.gather() @ result.L.T
    assert truth.distance(residual_matrix(outer(result)), B_perp @ B_perp.T) < 1e-10
    expected = (np.linalg.norm(B_perp, 2) / np.linalg.norm(B, 2)) ** 2
    assert result.residual_history[-1] == pytest.approx(expected, rel=1e-10)


def test_adi_is_pork_in_any_basis(adi):
    V, T = np.linalg.qr(adi.Z.gather())
    S, L = T @ adi.S @ np.linalg.inv(T), adi.L @ np.linalg.inv(T)
    pork = pork_input(S, L, C @ V)
    Z = sla.solve_triangular(pork.R, V.T, trans="T").T
    assert truth.distance(Z @ Z.T, outer(adi)) < 1e-11
    assert truth.distance(E @ V @ pork.B, -E @ adi.Z.gather() @ adi.L.T) < 1e-11
    expected = truth.transfer(truth.Model(-adi.S.T, -adi.L.T, C @ adi.Z.gather()), 3j)
    assert truth.distance(truth.transfer(truth.Model(*pork[:3]), 3j), expected) < 1e-11


def test_porks_output_version_interpolates(system):
    dual = after_steps(system, MIXED_SHIFTS, gramian="observability")
    W, S, L = dual.Z.gather(), dual.S.T, dual.L.T
    assert truth.distance(W.T @ A - S @ W.T @ E, L @ C) < 1e-13
    reduced = truth.Model(*pork_output(S, L, W.T @ B)[:3], MODEL.D)
    for s in MIXED_SHIFTS:
        assert truth.distance(truth.transfer(reduced, s), truth.transfer(MODEL, s)) < 1e-12


@pytest.mark.core
def test_adi_is_rksm_with_the_constructed_w(system, adi):
    Z = adi.Z.gather()
    B_perp, span = B + E @ Z @ adi.L.T, sla.orth(np.hstack([E @ Z, B]))
    W = span @ sla.null_space(B_perp.T @ span)
    assert np.linalg.norm(residual_matrix(outer(adi)) @ W, 2) < 1e-13 * np.linalg.norm(B, 2) ** 2
    for test_space in (W, "adi"):
        rksm = after_steps(system, MIXED_SHIFTS, method="rksm", W=test_space)
        assert truth.distance(outer(rksm), outer(adi)) < 1e-10 and not rksm.notices
    galerkin = after_steps(system, MIXED_SHIFTS, method="rksm")
    assert truth.distance(outer(galerkin), outer(adi)) > 1e-7
    V = sla.orth(Z)
    assert np.linalg.norm(V.T @ residual_matrix(outer(galerkin)) @ V) < 1e-11


def test_the_pseudo_optimal_model_mirrors_the_shifts_and_interpolates(system):
    rom = parlyap.reduce(system, "pork", shifts=MIXED_SHIFTS)
    assert rom.order == 14 and np.array_equal(rom.D, MODEL.D)
    # Repeated poles are defective, so they are compared through their polynomial.
    np.testing.assert_allclose(np.poly(rom.A), np.poly(-np.repeat(MIXED_SHIFTS, 2)), rtol=1e-10)
    for s in MIXED_SHIFTS:
        assert (
            truth.distance(truth.transfer(truth.model_of(rom), s), truth.transfer(MODEL, s)) < 1e-13
        )


def test_no_other_b_and_c_lower_the_h2_error(system):
    rom = parlyap.reduce(system, "pork", shifts=MIXED_SHIFTS)
    best, rng = truth.model_of(rom), np.random.default_rng(0)
    error = truth.h2_error(MODEL, best)
    assert rom.h2_error_resolved and rom.h2_error == pytest.approx(error, rel=1e-5)
    for size in np.geomspace(1e-5, 1, 12):
        dB, dC = (size * rng.standard_normal(M.shape) for M in (rom.B, rom.C))
        for sign in (1, -1):
            assert (
                truth.h2_error(MODEL, best._replace(B=rom.B + sign * dB, C=rom.C + sign * dC))
                > error
            )


def test_galerkin_rksm_is_adi_at_an_irka_fixed_point(system):
    side = system.with_inputs([0])
    with prepared(side) as (solver, _):
        iterates = irka_iterations(side, solver, Interpolation([3 + 0j] * 4), two_sided=False)
        model = next(model for model, _, change in islice(iterates, 300) if change < 1e-12)
    adi = after_steps(side, model.shifts, obliqueness=True)
    assert truth.distance(outer(after_steps(side, model.shifts, method="rksm")), outer(adi)) < 1e-10
    assert adi.obliqueness < 1e-8


def test_obliqueness_follows_its_definition(system):
    result = after_steps(system, MIXED_SHIFTS, obliqueness=True)
    Z = result.Z.gather()
    V = sla.orth(Z)
    orthogonal = B - E @ V @ np.linalg.solve(V.T @ E @ V, V.T @ B)
    expected = sla.subspace_angles(orthogonal, B + E @ Z @ result.L.T).max()
    assert result.obliqueness == pytest.approx(expected, rel=1e-7)


@pytest.fixture(scope="module")
def rail(models):
    model = truth.read_mat(models / "rail/rail_1357.mat")

    def dense_gramian():
        values, X = sla.eigh(model.A.toarray(), model.E.toarray())
        b = X.T @ model.B[:, :1]
        return X @ (-b * b.T / (values + values[:, None])) @ X.T

    P = once(dense_gramian)

    def error(result):
        difference = P - outer(result)
        return once(lambda: abs(sla.eigvalsh(difference)).max()) / 3.253299e-4

    return parlyap.load(models / "rail/rail_1357.mat").with_inputs([0]), error


def test_the_papers_irka_example(rail):
    system, error = rail
    with prepared(system) as (solver, _):
        iterates = irka_iterations(system, solver, Interpolation([100 + 0j] * 4), two_sided=False)
        history = [following.shifts for _, following, _ in islice(iterates, 40)]
    np.testing.assert_allclose(history[-1], RAIL_SHIFTS, rtol=1e-7)
    published = {
        1: (1.356, 0.9873),
        10: (0.2420, 8.212e-2),
        20: (8.27e-3, 2.267e-2),
        40: (6.9e-6, 2.197e-2),
    }
    for iteration, (theta, expected) in published.items():
        result = after_steps(system, history[iteration - 1], obliqueness=True)
        assert result.obliqueness == pytest.approx(theta, rel=1e-2 if iteration == 40 else 1e-3)
        assert error(result) == pytest.approx(expected, rel=1e-3)


def test_the_papers_cyclic_example(rail):
    system, error = rail
    results = {q: after_steps(system, RAIL_SHIFTS, q, obliqueness=True) for q in (8, 20, 120)}
    assert results[8].obliqueness == pytest.approx(0.7846, rel=1e-3)
    assert results[20].obliqueness == pytest.approx(1.540, rel=1e-3)
    # Near π/2. The value is from a Lanczos recurrence on the eigenvalues in 400-digit arithmetic.
    assert results[120].obliqueness == pytest.approx(1.54730781, rel=1e-6)
    assert error(results[120]) == pytest.approx(9.78e-10, rel=1e-2)
    assert results[120].factorizations == 4


def test_irka_shifts_can_be_asked_for_by_name(rail):
    result = parlyap.solve(rail[0], 1e-4, shifts="irka:100,100,100,100")
    np.testing.assert_allclose(result.shifts[:4], RAIL_SHIFTS, rtol=1e-3)
