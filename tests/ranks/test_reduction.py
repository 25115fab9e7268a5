import numpy as np
import pytest
import scipy.io
import scipy.linalg as sla
import scipy.sparse as sp
import truth
from support import once, refused

import parlyap
from parlyap import analysis

MODEL = truth.random_model(300, m=3, p=2)


@pytest.fixture(scope="module")
def system():
    return parlyap.System(*MODEL)


@pytest.fixture(scope="module")
def hsv():
    product = truth.gramian(MODEL) @ MODEL.E.T @ truth.gramian(MODEL.dual()) @ MODEL.E
    return np.sort(np.sqrt(abs(np.linalg.eigvals(product))))[::-1]


def worst_error(full, rom, frequencies):
    G = (
        [truth.transfer(full, 1j * omega) for omega in frequencies]
        if isinstance(full, truth.Model)
        else full
    )
    return np.linalg.norm(G - rom.frequency_response(frequencies), 2, axis=(1, 2)).max()


@pytest.mark.core
@pytest.mark.many_ranks
def test_balanced_truncation(system, hsv):
    rom = parlyap.reduce(system, order=8)
    np.testing.assert_allclose(rom.hsv[:12], hsv[:12], rtol=1e-6)
    assert rom.error_bound == pytest.approx(2 * hsv[8:30].sum(), rel=1e-3)
    assert 0.9 * hsv[8] < worst_error(MODEL, rom, np.geomspace(1e-2, 1e3, 40)) < rom.error_bound
    assert rom.stable and np.array_equal(rom.D, MODEL.D)
    assert truth.distance(truth.gramian(truth.model_of(rom)), np.diag(hsv[:8])) < 1e-7
    assert any("approximate Gramians" in notice for notice in rom.notices)
    V, W = rom.V.gather(), rom.W.gather()
    assert truth.distance(W.T @ MODEL.E @ V, np.eye(8)) < 1e-12
    assert truth.distance(W.T @ MODEL.A @ V, rom.A) < 1e-12


def test_a_tolerance_gives_the_smallest_order_that_meets_it(system):
    rom = parlyap.reduce(system, tol=1e-4)
    assert rom.error_bound <= 1e-4 < parlyap.reduce(system, order=rom.order - 1).error_bound


def test_what_cannot_be_had_is_said(system):
    rom = parlyap.reduce(system, order=250)
    assert rom.order < 100 and rom.stable
    assert any("numerical rank" in notice for notice in rom.notices)
    with refused("resolve nothing smaller", parlyap.ConvergenceError) as caught:
        parlyap.reduce(system, tol=1e-20)
    assert not caught.value.result.converged
    with refused("raise the order", parlyap.ConvergenceError):
        parlyap.reduce(system, order=2, tol=1e-6)
    with refused("needs an order or a tolerance"):
        parlyap.reduce(system)
    with refused("needs the output matrix C"):
        parlyap.reduce(parlyap.System(MODEL.A, MODEL.B), order=2)


def test_the_bound_is_never_finer_than_the_gramians(models):
    path = models / "slicot/pde.mat"
    rom, model = parlyap.reduce(parlyap.load(path), order=84), truth.read_mat(path)
    for s in (0, 100j, 1000j):
        error = truth.transfer(model, s) - truth.transfer(truth.model_of(rom), s)
        assert abs(error) <= rom.error_bound


def in_awkward_units(kind):
    """A well scaled model, and one with the same transfer function."""
    n = 2600  # too large for the dense solver
    A = sp.block_diag([sp.diags([1, -2.1, 1], [-1, 0, 1], (n // 2, n // 2))] * 2, "csr")
    B = np.eye(n)[:, [0, n // 2 + 1]]
    plain = truth.Model(A, B, np.eye(n)[[2, n // 2]])
    if kind == "rows":
        D = sp.diags(np.logspace(-6, 6, n))
        return plain, plain._replace(A=D @ A, B=D @ B, E=D)
    return plain, plain._replace(B=B * [1, 1e-7], C=plain.C * [[1], [1e7]])


@pytest.mark.parametrize("kind", ["rows", "inputs"])
def test_reductions_do_not_depend_on_units(kind):
    plain, awkward = in_awkward_units(kind)
    system = parlyap.System(*awkward)
    rom, expected = (parlyap.reduce(s, order=8) for s in (system, parlyap.System(*plain)))
    np.testing.assert_allclose(rom.hsv[:10], expected.hsv[:10], rtol=0, atol=1e-8 * rom.hsv[0])
    for s in (0, 0.3j):
        error = truth.transfer(plain, s) - truth.transfer(truth.model_of(rom), s)
        assert np.linalg.norm(error, 2) <= 1.001 * rom.error_bound
    np.testing.assert_allclose(
        rom.W.gather().T @ awkward.mass @ rom.V.gather(), np.eye(8), atol=1e-8
    )
    norm = truth.h2_norm(truth.model_of(expected))
    assert parlyap.reduce(system, "pork", tol=1e-3).h2_norm == pytest.approx(norm, rel=1e-3)


def test_pork_of_a_lightly_damped_model(models):
    model = truth.read_mat(models / "slicot/iss.mat")
    rom = parlyap.reduce(parlyap.System(*model), "pork", tol=1e-2)
    assert rom.h2_error == pytest.approx(truth.h2_error(model, truth.model_of(rom)), rel=1e-4)
    assert rom.h2_error <= 1e-2 * truth.h2_norm(model) and rom.order < 270


def test_a_rough_gramian_tells_no_h2_error(system):
    result = parlyap.solve(system, 1e-2)
    assert parlyap.reduce(result, "pork").h2_error is None
    with refused("cannot tell the H2 error", parlyap.ConvergenceError):
        parlyap.reduce(result, "pork", tol=0.5)


def test_pork_from_a_long_run():
    model = truth.random_model(400, m=12)
    rom = parlyap.reduce(
        parlyap.solve(parlyap.System(*model), method="adi", shifts=[3, 30]), "pork", 60
    )
    assert rom.h2_error == pytest.approx(truth.h2_error(model, truth.model_of(rom)), rel=1e-3)


def test_both_gramians_share_their_factorisations(system):
    assert parlyap.reduce(system, order=5, shifts=[2, 10, 50]).factorizations == 3


@pytest.mark.parametrize("name", ["build", "pde", "CDplayer", "heat-cont", "iss"])
def test_hankel_singular_values_match_the_published_ones(models, name):
    published = np.sort(scipy.io.loadmat(models / f"slicot/{name}.mat")["hsv"].ravel())[::-1]
    published = published[published > 1e-6 * published[0]]
    found = analysis.hankel_singular_values(parlyap.load(models / f"slicot/{name}.mat"))
    np.testing.assert_allclose(found[: len(published)], published, rtol=0, atol=1e-8 * published[0])


@pytest.mark.parametrize(
    ("name", "band", "orders"),
    [("rail/rail_20209", (1e-6, 1e2), (10, 30, 60)), ("slicot/iss", (1e-1, 1e3), (10, 30, 60))],
)
@pytest.mark.long
def test_the_error_stays_under_the_bound(models, name, band, orders):
    model, system = truth.read_mat(models / f"{name}.mat"), parlyap.load(models / f"{name}.mat")
    frequencies = np.geomspace(*band, 12)
    if system.n < 1000:
        frequencies = np.union1d(frequencies, abs(np.linalg.eigvals(model.A.toarray()).imag))
    G = once(lambda: np.array([truth.transfer(model, 1j * omega) for omega in frequencies]))
    for order in orders:
        rom = parlyap.reduce(system, order=order)
        assert rom.order == order and np.linalg.eigvals(rom.A).real.max() < 0
        assert worst_error(G, rom, frequencies) < rom.error_bound


@pytest.mark.parametrize("order", [1, 7, 12])
def test_pork_has_the_order_asked_for_and_knows_its_error(system, order):
    rom = parlyap.reduce(system, "pork", order)
    assert rom.order == order and np.linalg.eigvals(rom.A).real.max() < 0
    assert rom.h2_error == pytest.approx(truth.h2_error(MODEL, truth.model_of(rom)), rel=1e-5)
    assert truth.distance(MODEL.C @ rom.V.gather(), rom.C) < 1e-13


@pytest.mark.parametrize("shifts", ["auto", "wachspress", [2, 20]])
def test_pork_to_a_tolerance(system, shifts):
    rom = parlyap.reduce(system, "pork", tol=1e-3, shifts=shifts)
    assert 1e-5 < truth.h2_error(MODEL, truth.model_of(rom)) / truth.h2_norm(MODEL) <= 1e-3


@pytest.mark.parametrize("gramian", ["controllability", "observability"])
def test_pork_comes_free_with_a_result(system, gramian):
    result = parlyap.solve(system, gramian=gramian)
    rom = parlyap.reduce(result, "pork")
    assert rom.factorizations == 0 and rom.D.shape == (len(rom.C), rom.B.shape[1]) == (2, 3)
    assert not rom.h2_error_resolved and any("can resolve" in notice for notice in rom.notices)
    assert truth.h2_error(MODEL, truth.model_of(rom)) <= rom.h2_error
    small = parlyap.reduce(result, "pork", order=6)
    assert (small.order, small.factorizations) == (6, 0)
    assert small.h2_error == pytest.approx(truth.h2_error(MODEL, truth.model_of(small)), rel=1e-3)


@pytest.mark.core
@pytest.mark.parametrize("start", [{"order": 6}, {"shifts": [1, 1, 5 + 2j, 5 - 2j]}])
def test_irka_meets_the_optimality_conditions(system, start):
    rom = parlyap.reduce(system, "irka", tol=1e-8, **start)
    reduced, h = truth.model_of(rom), 1e-4
    poles, X = np.linalg.eig(rom.A)
    for pole, b, c in zip(poles, np.linalg.solve(X, rom.B), (rom.C @ X).T, strict=True):
        b, c = b / sla.norm(b), c / sla.norm(c)
        at, above, below = (
            truth.transfer(MODEL, s) - truth.transfer(reduced, s)
            for s in (-pole, h - pole, -h - pole)
        )
        assert sla.norm(at @ b) + sla.norm(c @ at) + abs(c @ (above - below) @ b) / h < 1e-7


def test_irka_says_when_it_has_not_converged():
    with refused("did not converge", parlyap.ConvergenceError) as caught:
        parlyap.reduce(parlyap.System(*truth.random_model(20)), "irka", 4, tol=1e-30)
    assert caught.value.result.order == 4 and not caught.value.result.converged


@pytest.mark.core
@pytest.mark.many_ranks
def test_h2_norm_and_frequency_response(system):
    assert analysis.h2_norm(system) == pytest.approx(truth.h2_norm(MODEL), rel=1e-10)
    frequencies = [3.0, 0.0, -3.0, 100.0, 3.0001]
    expected = [truth.transfer(MODEL, 1j * omega) for omega in frequencies]
    np.testing.assert_allclose(
        analysis.frequency_response(system, frequencies), expected, rtol=1e-11
    )


@pytest.mark.parametrize("name", ["rom.h5", "rom.mat"])
def test_a_saved_reduced_model_is_a_model(system, folder, name):
    rom = parlyap.reduce(system, order=5)
    rom.save(folder / name)
    response = analysis.frequency_response(parlyap.load(folder / name), [1.0])
    np.testing.assert_allclose(response, rom.frequency_response([1.0]), rtol=1e-12)
