"""``reduce`` with ``keep_unstable``."""

import numpy as np
import pytest
import scipy.linalg as sla
import scipy.sparse as sp
import truth
from constrained import index_2, proper_part
from structures import chain
from support import once, refused

import parlyap

POINTS = 1j * np.geomspace(1e-2, 1e4, 60)


def shifted(model, by):
    return model._replace(A=model.A + by * model.mass)


def unstable_poles(A, E=None):
    poles = sla.eigvals(truth.dense(A), None if E is None else truth.dense(E))
    return np.sort_complex(poles[poles.real > 0].round(9))


@pytest.mark.core
@pytest.mark.many_ranks
@pytest.mark.parametrize("method", ["bt", "pork", "irka"])
@pytest.mark.parametrize("symmetric", [False, True])
def test_unstable_modes_are_kept_exactly(symmetric, method):
    model = shifted(truth.random_model(80, mass="symmetric", symmetric=symmetric), 1.5)
    expected = unstable_poles(model.A, model.E)
    with refused("unstable.*--keep-unstable"):
        parlyap.reduce(parlyap.System(*model), method, 20)
    try:
        rom = parlyap.reduce(parlyap.System(*model), method, len(expected) + 8, keep_unstable=True)
    except parlyap.ConvergenceError as failure:
        assert "IRKA did not converge" in str(failure)
        rom = failure.result
    assert rom.kept_modes == len(expected) > 0 and not rom.stable
    kept = slice(rom.kept_modes)
    np.testing.assert_allclose(unstable_poles(rom.A[kept, kept]), expected, atol=1e-8)
    error = truth.largest_error(model, truth.model_of(rom), POINTS)
    assert error <= min(1.1 * rom.error_measured, rom.error_bound or np.inf)
    if rom.W:
        assert truth.distance(rom.W.gather().T @ model.E @ rom.V.gather(), np.eye(rom.order)) < 1e-8


def test_the_rail_with_eleven_unstable_modes(models):
    model = shifted(truth.read_mat(models / "rail/rail_1357.mat"), 1e-3)
    rom = parlyap.reduce(parlyap.System(*model), order=50, keep_unstable=True)
    assert rom.kept_modes == len(unstable_poles(rom.A)) == 11 and rom.order == 50
    assert once(truth.largest_error, model, truth.model_of(rom), 1e-4 * POINTS) <= rom.error_bound
    with refused("takes 11 states: raise the order to at least 12"):
        parlyap.reduce(parlyap.System(*model), order=11, keep_unstable=True)


@pytest.mark.parametrize("n", [50, 3000])
def test_an_insulated_rod(n):
    A = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), "csr") * n
    E = sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (n, n), "csr") / (6 * n)
    model = truth.Model(A - sp.diags(A @ np.ones(n)), np.eye(n, 1), np.eye(1, n, n // 3), None, E)
    rom = parlyap.reduce(parlyap.System(*model), tol=1e-5, keep_unstable=True)
    assert rom.kept_modes == 1
    assert truth.largest_error(model, truth.model_of(rom), 10 * POINTS) <= rom.error_bound <= 1e-5


# With these seeds and without mass damping, the search can end with no Ritz value near 0.
@pytest.mark.parametrize(
    ("n", "seed", "alpha"), [(40, 0, 0.1), (40, 0, 0), (15, 7, 0), (15, 30, 0)]
)
def test_a_free_structure(n, seed, alpha):
    model = chain(n, seed=seed)
    K = model.K - sp.diags(model.K @ np.ones(n))
    model = model._replace(K=K, D=alpha * model.M + 0.02 * K)
    system = parlyap.SecondOrderSystem(**model.arguments())
    with refused("free, with 1 rigid mode.*--keep-unstable"):
        parlyap.reduce(system, order=10)
    rom = parlyap.reduce(system, tol=1e-4, keep_unstable=True)
    omega = np.geomspace(0.03, 1e3, 200)
    difference = model.response(omega) - rom.frequency_response(omega)
    assert np.linalg.norm(difference, 2, axis=(1, 2)).max() <= rom.error_bound <= 1e-4


@pytest.mark.parametrize("name", ["abaqus/rotorDiscTest", "calculix"])
@pytest.mark.long
def test_free_exports(models, name):
    system = parlyap.load(models / "exports" / name, forces=[100], rayleigh=(1, 1e-5))
    rom = parlyap.reduce(system, order=24, keep_unstable=True)
    M, D, K = system.M.dense(), system.damping.dense(), system.K.dense()
    omega = np.geomspace(300, 1e6, 12)
    full = once(
        lambda: [
            np.linalg.solve(K + 1j * w * D - w * w * M, np.eye(system.n)[100])[100] for w in omega
        ]
    )
    assert rom.kept_modes >= 6 and rom.error_bound < max(map(abs, full))
    assert abs(full - rom.frequency_response(omega).ravel()).max() <= rom.error_bound


def test_with_constraints_and_in_discrete_time():
    model = shifted(index_2(pressure_outputs=True), 2)
    rom = parlyap.reduce(parlyap.System(*model), tol=1e-4, keep_unstable=True)
    np.testing.assert_allclose(
        unstable_poles(rom.A), unstable_poles(proper_part(model)[0].A), atol=1e-8
    )
    assert truth.largest_error(model, truth.model_of(rom), POINTS) <= rom.error_bound
    values = np.append([1.2, 1], np.linspace(-0.5, 0.9, 60))
    model = truth.Model(sp.diags(values), np.ones((62, 1)), np.ones((1, 62)))
    rom = parlyap.reduce(parlyap.System(*model, dt=1), tol=1e-4, keep_unstable=True)
    circle = np.exp(1j * np.linspace(0.01, np.pi, 50))
    assert rom.kept_modes == 2 and truth.largest_error(model, truth.model_of(rom), circle) <= 1e-4


@pytest.mark.many_ranks
def test_nothing_but_unstable_modes_and_none_at_all():
    rom = parlyap.reduce(
        parlyap.System([[0, 1], [0, 0]], [0, 1], [1, 0]), order=2, keep_unstable=True
    )
    assert rom.frequency_response([2.0]) == pytest.approx(-0.25)
    system = parlyap.System(*truth.random_model(60))
    with_flag, without = (parlyap.reduce(system, order=6, keep_unstable=k) for k in (True, False))
    assert with_flag.stable and with_flag.error_bound == pytest.approx(
        without.error_bound, rel=1e-6
    )


@pytest.mark.parametrize("pole", [0, 1])
@pytest.mark.parametrize("length", [2, 3, 4])
def test_a_jordan_block_is_kept_whole(length, pole):
    A = sla.block_diag(-np.diag(np.arange(1.0, 11)), pole * np.eye(length) + np.eye(length, k=1))
    model = truth.Model(sp.csr_matrix(A), np.ones((len(A), 1)), np.ones((1, len(A))))
    rom = parlyap.reduce(parlyap.System(*model), order=length + 3, keep_unstable=True)
    assert rom.kept_modes == length
    error = truth.largest_error(model, truth.model_of(rom), POINTS[POINTS.imag > 0.2])
    assert error <= rom.error_bound < 1e-2


def test_a_rest_in_other_units_is_not_taken_for_nothing():
    B, C = np.array([[1e7], [1e-6], [1e-6]]), np.array([[1e-7, 1e6, 1e6]])
    rom = parlyap.reduce(parlyap.System(np.diag([1.0, -1, -2]), B, C), order=3, keep_unstable=True)
    s = 0.5j
    assert rom.frequency_response([0.5]).item() == pytest.approx(sum(1 / (s - np.r_[1, -1, -2])))
