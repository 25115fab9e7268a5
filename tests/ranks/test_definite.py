"""Symmetric definite models, which go through the projection."""

import numpy as np
import pytest
import scipy.linalg as sla
import scipy.sparse as sp
import structures
import truth
from support import once, refused

import parlyap
from parlyap import analysis
from parlyap.models import generate
from parlyap.projection.check import checked_gain
from parlyap.projection.definite import DefiniteProjection
from parlyap.shifted.direct import DirectSolver
from parlyap.solving.preparation import prepared
from parlyap.solving.run import Run

POINTS = 1j * np.append(0, np.geomspace(1e-6, 1e8, 60))


def hankel_values(model):
    """From the modes, whose Gramians are Cauchy matrices."""
    periods, shapes = sla.eigh(model.E.toarray(), -model.A.toarray())
    roots = []
    for ports in (model.B, model.C.T):
        ports = shapes.T @ ports / np.sqrt(periods)[:, None]
        gramian = ports @ ports.T / np.add.outer(1 / periods, 1 / periods)
        sizes = np.sqrt(gramian.diagonal())[:, None] + 1e-150
        values, vectors = np.linalg.eigh(gramian / sizes / sizes.T)
        roots.append(sizes * vectors * np.sqrt(values.clip(0)))
    return sla.svdvals(roots[1].T @ roots[0])


@pytest.mark.core
@pytest.mark.many_ranks
@pytest.mark.parametrize("seed", range(3))
def test_layers_take_a_few_real_factorisations(seed, factorised):
    model = truth.layered(seed=seed)
    rom = parlyap.reduce(parlyap.System(*model), order=12)
    assert rom.factorizations <= 12 and not np.imag(factorised()).any()
    expected = once(hankel_values, model)
    np.testing.assert_allclose(rom.hsv[:40], expected[:40], atol=1e-7 * expected[0])
    error = once(truth.largest_error, model, truth.model_of(rom), POINTS)
    assert error <= rom.error_bound == pytest.approx(2 * expected[12:].sum(), rel=0.01)
    assert rom.error_measured == pytest.approx(error, rel=0.05)


def test_the_figures_are_those_of_adi():
    with generate("board", 9) as system:
        rom, by_adi = (parlyap.reduce(system, order=20, shifts=s) for s in ("auto", "wachspress"))
        hsv, norm = analysis.hankel_singular_values(system), analysis.h2_norm(system)
        Z = parlyap.solve(system, 1e-12).Z
        assert norm == pytest.approx(np.linalg.norm(system.layout.inner(system.Ct, Z.local)))
    for values in (rom.hsv, hsv):
        np.testing.assert_allclose(values[:50], by_adi.hsv[:50], atol=2e-9 * hsv[0])
    assert rom.error_bound == pytest.approx(by_adi.error_bound, rel=0.01)


def test_a_structure_is_checked_without_a_complex_factorisation(factorised):
    model = structures.chain(300, "dampers")
    rom = parlyap.reduce(parlyap.SecondOrderSystem(**model.arguments()), order=10)
    assert not np.imag(factorised()).any()
    omega = np.geomspace(1e-3, 30, 600)
    errors = once(model.response, omega) - rom.frequency_response(omega)
    assert rom.error_measured == pytest.approx(np.linalg.norm(errors, 2, (1, 2)).max(), rel=0.05)


@pytest.mark.parametrize("spoilt", [0, 1e-6, 1e-2])
def test_the_check_covers_its_own_error_whatever_the_states(spoilt):
    model = truth.layered(200)
    with parlyap.System(*model) as system, prepared(system) as (solver, spectrum):
        spectrum = spectrum.with_low(1e-7)
        projection = DefiniteProjection(system, spectrum, solver.costs)
        projection.target = 1e-5
        for _ in Run(solver, spectrum, [projection], 1e-5).sweeps(projection.schedule(solver)):
            pass
        for s in (1e-3j, 0.01 + 1j, 1e3j):
            points, shift = np.array([s]), abs(s)
            q = projection.small.states(points)[0]
            q *= 1 + spoilt * np.random.default_rng(0).standard_normal(q.shape)
            gain = projection.small.amplification(np.array([shift]), points)[0]
            G, doubt = checked_gain(projection.terms, solver, s, q, shift, gain)
            exact = truth.transfer(model, s)
            assert (abs(G - exact) <= doubt + 1e-10 * abs(exact).max()).all()
            assert spoilt or doubt.max() < 1e-4 * projection.peak


def test_a_response_far_below_its_ports_own_keeps_its_digits():
    n = 200
    A = sp.diags([1.0, -2.1, 1.0], [-1, 0, 1], (n, n))
    model = truth.Model(A, np.eye(n, 1), np.eye(1, n, n - 1))
    rom = parlyap.reduce(parlyap.System(*model), order=6)
    static = abs(truth.transfer(model, 0)).item()
    assert static < 1e-25
    assert truth.largest_error(model, truth.model_of(rom), POINTS) <= rom.error_bound < static


@pytest.mark.parametrize("name", "AE")
def test_a_diagonal_of_the_right_sign_hides_no_unstable_mode(name):
    model = truth.layered(120, contrast=1)
    M, k = getattr(model, name).tolil(), int(model.B[:, 0].argmax())
    M[k, k - 1] = M[k - 1, k] = 2 * np.sqrt(M[k, k] * M[k - 1, k - 1])
    with refused("unstable"):
        parlyap.reduce(parlyap.System(*model._replace(**{name: M.tocsr()})), order=5)


def test_one_factorisation_a_group_is_not_made_over_and_over(monkeypatch):
    system = parlyap.System(*truth.layered())
    roomy = parlyap.reduce(system, order=12)
    monkeypatch.setattr(DirectSolver, "make_room", lambda self, _: setattr(self, "capacity", 1))
    tight = parlyap.reduce(system, order=12)
    assert tight.factorizations <= 2 * roomy.factorizations + 2
    np.testing.assert_allclose(tight.hsv[:20], roomy.hsv[:20], atol=1e-8 * roomy.hsv[0])


def test_the_trace_of_mass_in_a_massless_direction_counts_in_the_bound(models):
    name, options = models / "exports/abaqus/model", {"forces": ["2.1", "2.2"]}
    rom = parlyap.reduce(
        parlyap.load(name, rayleigh=(2, 1e-6), **options), order=20, keep_unstable=True
    )
    assert rom.error_measured <= rom.error_bound < 1e-7 * rom.hsv[0]


def test_a_mass_that_a_fast_shift_shows_to_be_indefinite_is_not_projected():
    A, B, C, _, E = truth.layered(120, contrast=1)
    A, E = sp.block_diag([A, -np.eye(2)]), sp.block_diag([E, [[1, 2], [2, 1]]])
    B, C = np.pad(B, ((0, 2), (0, 0))), np.pad(C, ((0, 0), (0, 2)))
    with refused("unstable"):
        parlyap.reduce(parlyap.System(A, B, C, E=E), order=5)


def test_a_fast_mode_below_the_rounding_of_a_slow_one_counts_in_the_h2_norm():
    n = 120
    A = np.eye(n, k=1) + np.eye(n, k=-1) - np.diag([1 + 1e-6, *[2] * (n - 2), 1])
    poles, shapes = np.linalg.eigh(A)
    poles, residues = np.append(poles, -1e6), np.append(shapes.mean(axis=0) ** 2, 1e4)
    expected = np.sqrt(residues @ (-1 / np.add.outer(poles, poles)) @ residues)
    B = np.append(np.full(n, 1 / n), 100)[:, None]
    system = parlyap.System(sp.block_diag([sp.csr_matrix(A), [[-1e6]]]), B, B.T)
    assert analysis.h2_norm(system) == pytest.approx(expected, rel=1e-6)
