"""Many frequencies of the full model, from a projection."""

import numpy as np
import pytest
import scipy.sparse as sp
import structures
import truth
from constrained import index_1
from support import once, refused, whole

import parlyap
from parlyap.analysis import frequency_response
from parlyap.api.response import responding
from parlyap.models import generate
from parlyap.projection.basis import Basis
from parlyap.projection.sweep import Sweep
from parlyap.shifted.costs import Costs
from parlyap.shifted.solver import Limits


@pytest.fixture(autouse=True)
def _factorisations_are_dear(monkeypatch):
    """As they are in a large model."""
    monkeypatch.setattr(Costs, "point", 1.0)


def exact(model, points):
    return once(lambda: np.array([truth.transfer(model, s) for s in points]))


def assert_close(G, expected, rtol=3e-9):
    assert (abs(G - expected).max(axis=(1, 2)) <= rtol * abs(expected).max(axis=(1, 2))).all()


def flow():
    with generate("convdiff2d", 24) as system:
        return whole(system)


def unstable():
    model = truth.layered(contrast=1)
    return model._replace(A=model.A + 1e-3 * model.E)


FIRST_ORDER = {
    "layers": (lambda: truth.layered(contrast=1), 1e-5, 1e3),
    "flow": (flow, 1, 3e3),
    "ringing": (lambda: truth.random_model(200), 0.1, 1e3),
    "unstable": (unstable, 1e-3, 1e3),
    "constrained": (lambda: index_1(120), 0.1, 1e3),
    "tiny": (lambda: truth.random_model(2, 1, 1), 0.1, 1e3),
}


@pytest.mark.core
@pytest.mark.many_ranks
@pytest.mark.parametrize("name", FIRST_ORDER)
def test_first_order_models(name, factorised):
    build, low, high = FIRST_ORDER[name]
    model, omega = build(), np.r_[0, -low, np.geomspace(low, high, 250)]
    G = frequency_response(parlyap.System(*model), omega)
    assert len(factorised()) <= 14
    assert_close(G[::5], exact(model, 1j * omega[::5]))
    np.testing.assert_array_equal(G[1], G[2].conj())


@pytest.mark.parametrize("damping", ["rayleigh", "dampers", "gyroscopic", "circulatory"])
def test_structures(damping, factorised):
    model, omega = structures.chain(200, damping), np.geomspace(0.01, 100, 200)
    G = frequency_response(parlyap.SecondOrderSystem(**model.arguments()), omega)
    assert len(factorised()) <= 8
    assert damping not in ("rayleigh", "dampers") or not np.imag(factorised()).any()
    assert_close(G[::4], once(model.response, omega[::4]))


def test_a_fine_free_beam_gets_twice_the_digits(factorised):
    model, omega = structures.free_beam(150), np.geomspace(5, 3e3, 200)
    G = frequency_response(parlyap.SecondOrderSystem(**model.arguments()), omega)
    assert len(factorised()) <= 8
    assert_close(G[::4], once(model.response, omega[::4]), 1e-8)


def test_in_discrete_time(factorised):
    A, B, C, _, E = truth.layered(contrast=1)
    model, omega = truth.Model(E, B, C, None, E - 0.5 * A), np.geomspace(1e-4, 6, 200)
    G = frequency_response(parlyap.System(*model, dt=0.5), omega)
    assert len(factorised()) <= 10
    assert_close(G[::4], exact(model, np.exp(0.5j * omega[::4])))


def test_a_channel_in_small_units_keeps_its_digits():
    model, omega = truth.layered(contrast=1), np.geomspace(1e-4, 1e3, 200)
    B = model.B * [1, 1e-12]
    model = model._replace(B=B, C=B.T)
    G, expected = frequency_response(parlyap.System(*model), omega), exact(model, 1j * omega)
    np.testing.assert_allclose(G[:, 1, 1], expected[:, 1, 1], rtol=3e-9)


def test_a_response_that_falls_by_dozens_of_decades_keeps_its_digits(factorised):
    n, omega = 300, np.geomspace(1e-6, 1, 120)
    A = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n))
    model = truth.Model(A, np.eye(n, 1), np.eye(1, n, n - 1))
    G, expected = frequency_response(parlyap.System(*model), omega), exact(model, 1j * omega)
    assert abs(expected[-1]) < 1e-60 and len(factorised()) < 80
    assert_close(G, expected)


def test_a_projection_that_the_full_model_refutes_is_not_used(monkeypatch):
    responses = Sweep.responses

    def spoilt(self, points):
        values = responses(self, points)
        return values._replace(G=values.G * (1 + 1e-6))

    monkeypatch.setattr(Sweep, "responses", spoilt)
    omega = np.geomspace(0.1, 100, 20)
    for model in (truth.layered(100, contrast=1), truth.random_model()):
        assert_close(frequency_response(parlyap.System(*model), omega), exact(model, 1j * omega))


def test_a_pole_among_the_frequencies_is_named():
    K = sp.diags(np.arange(1.0, 101) ** 2)
    system = parlyap.SecondOrderSystem(sp.identity(100), K, np.ones((100, 1)))
    with refused("pole at the frequency 3"):
        frequency_response(system, np.append(np.geomspace(0.11, 9.9, 50), 3))


def test_later_points_need_no_new_factorisation(factorised):
    model, omega = truth.layered(contrast=1), np.geomspace(1e-4, 100, 300)
    with responding(parlyap.System(*model), Limits(), 100) as response:
        response(omega[::4])
        made, G = len(factorised()), response(omega[1:-4:4])
    assert len(factorised()) == made
    assert_close(G, exact(model, 1j * omega[1:-4:4]))


@pytest.mark.parametrize("tiny", [1e-14, 1e-30, 1e-320])
def test_a_tiny_frequency_in_place_of_zero_spoils_no_other(tiny):
    model, omega = structures.chain(100), np.append(tiny, np.geomspace(0.01, 10, 20))
    G = frequency_response(parlyap.SecondOrderSystem(**model.arguments()), omega)
    assert_close(G, once(model.response, omega))


def test_a_basis_that_cannot_grow_ends_the_projection(monkeypatch):
    monkeypatch.setattr(Basis, "added_by", lambda _, X: X[:, :0])
    model, omega = truth.layered(100, contrast=1), np.geomspace(0.1, 100, 20)
    assert_close(frequency_response(parlyap.System(*model), omega), exact(model, 1j * omega))


def test_a_response_whose_square_underflows_is_not_called_spoilt():
    n, omega = 300, np.geomspace(1, 30, 40)
    model = truth.Model(
        sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)), np.eye(n, 1), np.eye(n)[-1:]
    )
    G, expected = frequency_response(parlyap.System(*model), omega), exact(model, 1j * omega)
    assert ((abs(expected) > 1e-290) & (abs(expected) < 1e-170)).any()
    np.testing.assert_allclose(G, expected, rtol=3e-9, atol=1e-290)
