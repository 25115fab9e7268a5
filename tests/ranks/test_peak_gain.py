"""The H∞ norm, against published values and against a search with SciPy's solves."""

import numpy as np
import pytest
import scipy.linalg as sla
import scipy.optimize
import structures
import truth
from support import refused

import parlyap
from parlyap.analysis import hinf_norm


def assert_peak(found, model, dt=None):
    A, E, D = truth.dense(model.A), truth.dense(model.mass), 0 if model.D is None else model.D

    def gain(omega):
        s = np.exp(1j * omega * dt) if dt else 1j * omega
        return np.linalg.norm(model.C @ np.linalg.solve(s * E - A, model.B) + D, 2)

    poles = sla.eigvals(A, E)
    poles = np.log(poles) / dt if dt else poles[abs(poles) < 1e12]
    grid = np.geomspace(abs(poles).min() / 100, np.pi / dt if dt else abs(poles).max() * 100, 100)
    grid = np.unique([0, *grid, *abs(poles.imag).round(9)])
    k = np.argmax([gain(omega) for omega in grid])
    bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    best = scipy.optimize.minimize_scalar(lambda w: -gain(w), bounds=bounds, method="bounded")
    assert found >= max(gain(grid[k]), -best.fun) * (1 - 1e-6)
    assert found == pytest.approx(gain(min(found.frequency, 1e13)), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "norm", "frequency"),
    [
        ("build", 0.00527633, 5.20608),
        ("pde", 10.8358, 0),
        ("CDplayer", 2.31982e6, 22.5682),
        pytest.param("iss", 0.115887, 0.775093, marks=pytest.mark.long),
    ],
)
def test_published_norms(models, name, norm, frequency):
    with parlyap.load(models / f"slicot/{name}.mat") as system:
        found = hinf_norm(system)
    assert (float(f"{found:.6g}"), float(f"{found.frequency:.6g}")) == (norm, frequency)


@pytest.mark.core
@pytest.mark.many_ranks
def test_with_D_in_any_units():
    model = truth.random_model(30)
    left, right = 10 ** np.random.default_rng(1).uniform(-6, 6, (2, 30, 1))
    A, E = (left * truth.dense(M) * right.T for M in (model.A, model.E))
    assert_peak(hinf_norm(parlyap.System(A, left * model.B, model.C * right.T, model.D, E)), model)


@pytest.mark.many_ranks
def test_peaks_at_the_ends():
    def peak(a, c, d, dt=None):
        found = hinf_norm(parlyap.System(*(np.array([[x]]) for x in (a, 1.0, c, d)), dt=dt))
        return found, found.frequency

    assert peak(-2.0, 1.0, 1.0) == pytest.approx((1.5, 0))
    assert peak(-2.0, -1.0, 1.0) == pytest.approx((1, np.inf))
    assert peak(-2.0, 0.0, -3.0) == pytest.approx((3, 0))
    assert peak(-0.5, 1.0, 0.0, dt=0.1) == pytest.approx((2, 10 * np.pi))


def test_discrete_descriptor_and_defective_models():
    model = truth.random_model(20, mass="absent")
    sampled = model._replace(A=sla.expm(0.2 * truth.dense(model.A)))
    assert_peak(hinf_norm(parlyap.System(*sampled, dt=0.2)), sampled, 0.2)
    singular = model._replace(E=np.diag(np.arange(20) % 3 > 0) * 1.0)
    assert_peak(hinf_norm(parlyap.System(*singular)), singular)
    A = np.kron(np.eye(6), [[-0.3, 2], [-2, -0.3]]) + np.eye(12, k=-2)
    chain = truth.Model(A, np.eye(12, 1), np.eye(1, 12, 11))
    assert_peak(hinf_norm(parlyap.System(*chain)), chain)


@pytest.mark.parametrize(("damping", "massless"), [("rayleigh", True), ("gyroscopic", False)])
def test_structures(damping, massless):
    model = structures.chain(15, damping, massless)
    assert_peak(hinf_norm(parlyap.SecondOrderSystem(**model.arguments())), model.first_order())


def test_a_faint_sharp_resonance_in_a_stiff_model():
    A = sla.block_diag(np.diag(-np.geomspace(1e-3, 1e7, 12)), [[-1e-4, 300], [-300, -1e-4]])
    ports = np.append(abs(A.diagonal()[:12]) ** 0.5, [0.06, 0])
    model = truth.Model(A, ports[:, None], ports[None])
    found = hinf_norm(parlyap.System(*model))
    assert_peak(found, model)
    assert found.frequency == pytest.approx(300)


def test_an_unstable_model_is_refused():
    with refused("stable"):
        hinf_norm(parlyap.System(np.diag([-1.0, 2]), np.ones((2, 1)), np.ones((1, 2))))
