import numpy as np
import pytest
import scipy.io
import scipy.linalg as sla
import scipy.sparse as sp
import truth
from constrained import index_1, index_2, mixed_up, proper_part, shuffled, with_dirichlet_rows
from support import once, outer, refused, whole

import parlyap
from parlyap import analysis
from parlyap.api.verify import verify
from parlyap.cli.info import index_of
from parlyap.models import generate

MODELS = {
    "index 1": (index_1(), 1),
    "index 2": (index_2(), 2),
    "pressure outputs": (index_2(pressure_outputs=True), 2),
    "inputs in the constraints": (index_2(inputs_in_constraints=True), 2),
    "Dirichlet rows": (with_dirichlet_rows(truth.random_model(40), [0, 7, 39]), 1),
    "Dirichlet columns": (with_dirichlet_rows(truth.random_model(40), [0, 7, 39]).dual(), 1),
    "flow with Dirichlet rows": (with_dirichlet_rows(index_2(pressure_outputs=True), [0, 7]), 2),
    "index 1 without zero rows": (mixed_up(index_1()), 1),
    "index 2 without zero rows": (mixed_up(index_2(pressure_outputs=True)), 2),
}
POINTS = 1j * np.append(0, np.geomspace(1e-2, 1e5, 40))


@pytest.mark.core
@pytest.mark.many_ranks
@pytest.mark.parametrize("name", MODELS)
def test_the_proper_gramians(name, folder):
    model = shuffled(MODELS[name][0])
    system = parlyap.System(*model)
    assert index_of(system) == {"index": MODELS[name][1]}
    for gramian, side in (("controllability", model), ("observability", model.dual())):
        ordinary, V, projector = proper_part(side)
        for method in ("auto", "adi"):
            result = parlyap.solve(system, method=method, gramian=gramian)
            assert truth.distance(outer(result), V @ truth.gramian(ordinary) @ V.T) < 1e-8
            assert truth.residual(side._replace(B=projector @ side.B), result.Z.gather()) < 1.1e-10
        result.save(folder / "z.h5")
        assert verify(system, folder / "z.h5")["residual"] <= 1e-10


@pytest.mark.parametrize("name", list(MODELS)[:7])
def test_rksm_stays_on_the_constraints(name):
    """Unshuffled, since a Galerkin projection pairs each equation with its own unknown."""
    model = MODELS[name][0]
    ordinary, V, _ = proper_part(model)
    result = parlyap.solve(parlyap.System(*model), method="rksm")
    assert truth.distance(outer(result), V @ truth.gramian(ordinary) @ V.T) < 1e-8


@pytest.mark.parametrize("method", ["bt", "pork", pytest.param("irka", marks=pytest.mark.long)])
@pytest.mark.parametrize("name", MODELS)
def test_reduced_models_are_ordinary_and_hold_the_feedthrough(name, method):
    model = shuffled(MODELS[name][0], seed=1)
    ordinary = proper_part(model)[0]
    try:
        rom = parlyap.reduce(parlyap.System(*model), method, 8)
    except parlyap.ConvergenceError as failure:
        assert "IRKA did not converge" in str(failure)
        rom = failure.result
    D = truth.transfer(model, 1.0) - truth.transfer(ordinary, 1.0)
    np.testing.assert_allclose(rom.D, D.real, atol=1e-9)
    error = truth.largest_error(model, truth.model_of(rom), POINTS)
    assert rom.error_measured == pytest.approx(error, rel=0.2)
    if method == "bt":
        np.testing.assert_allclose(rom.hsv[:8], truth.hankel_values(ordinary)[:8], rtol=1e-6)
        assert error <= rom.error_bound
    elif method == "pork":
        assert rom.h2_error == pytest.approx(
            truth.h2_error(ordinary, truth.model_of(rom)), rel=1e-5
        )


@pytest.mark.many_ranks
def test_the_smallest_example():
    system = parlyap.System([[0, 1], [-1, -2]], [0, 1], [1, 0], E=[[2, 4], [4, 8]])
    rom = parlyap.reduce(system, order=1)
    found = rom.A.item(), (rom.B * rom.C).item(), rom.D.item()
    assert found == pytest.approx((-0.25, 0.5, -1))


def test_a_checkpoint_resumes(folder):
    model, options = index_2(), {"checkpoint": folder / "run.ckpt", "method": "adi"}
    with refused("step limit", parlyap.ConvergenceError):
        parlyap.solve(parlyap.System(*model), max_steps=6, **options)
    ordinary, V, _ = proper_part(model)
    result = parlyap.solve(parlyap.System(*model), **options)
    assert truth.distance(outer(result), V @ truth.gramian(ordinary) @ V.T) < 1e-8


@pytest.mark.many_ranks
@pytest.mark.parametrize("columns_too", [False, True])
def test_dirichlet_rows_are_as_good_as_removed(columns_too):
    heat = whole(generate("heat2d", 16))
    heat = heat._replace(A=sp.csr_matrix(heat.A), E=sp.csr_matrix(heat.E))
    fixed = np.arange(0, 256, 16)
    free = np.setdiff1d(np.arange(256), fixed)
    removed = truth.Model(
        heat.A[free][:, free], heat.B[free], heat.C[:, free], None, heat.E[free][:, free]
    )
    zeroed = with_dirichlet_rows(heat, fixed)
    if columns_too:
        zeroed = with_dirichlet_rows(zeroed.dual(), fixed).dual()
    found, expected = (
        analysis.hankel_singular_values(parlyap.System(*model)) for model in (zeroed, removed)
    )
    np.testing.assert_allclose(found[:20], expected[:20], rtol=0, atol=1e-9 * expected[0])


def test_stokes_flow_stays_free_of_divergence():
    system = generate("stokes2d", 32)
    Z, A = parlyap.solve(system).Z.gather(), sp.vstack(system.comm.allgather(system.A.local()))
    velocities = 2 * 32 * 31
    assert system.n == velocities + 32**2 - 1 and index_of(system) == {"index": 2}
    assert abs(A[velocities:] @ Z).max() < 1e-11 * (abs(A[velocities:]) @ abs(Z)).max()
    # The lowest eigenvalue of the Stokes operator on the unit square is 52.3447.
    poles = np.linalg.eigvals(parlyap.reduce(system, order=20).A)
    assert poles.real.max() == pytest.approx(-52.3447, rel=0.01)


def flow(A, M, G, B, C, Cp=None):
    k = G.shape[1]
    C = np.hstack([truth.dense(C), np.zeros((C.shape[0], k))])
    if Cp is not None:
        C = np.vstack([C, np.hstack([np.zeros((1, A.shape[0])), truth.dense(Cp)])])
    B = np.vstack([truth.dense(B), np.zeros((k, B.shape[1]))])
    E = sp.block_diag([M, sp.csr_matrix((k, k))], "csr")
    return truth.Model(sp.bmat([[A, G], [G.T, None]], "csr"), B, C, None, E)


def published(models, name):
    folder = models / "singular"
    if name == "nse":
        return flow(*(scipy.io.mmread(folder / f"nse/NSE_RE_100_lvl1_{k}.mtx") for k in "AMGBC"))
    if name == "bips":
        found = scipy.io.loadmat(folder / "bips98_606.mat")
        A, E = sp.csr_matrix(found["A"] - 0.05 * found["E"]), sp.csr_matrix(found["E"])
        return truth.Model(A, *(truth.dense(found[k]) for k in "bcd"), E)
    found = scipy.io.loadmat(folder / "drivencavity__mats_NV722_Re1.mat")
    pressures = slice(None) if name == "enclosed cavity" else slice(-1)
    G, Cp = sp.csr_matrix(found["J"])[pressures].T, truth.dense(found["Cp"])[:, pressures]
    return flow(-found["A"], found["M"], G, found["B"], found["Cv"], Cp)


HANKEL_VALUES = {"bips": [78.26234, 77.68754, 67.44112], "nse": [9.202953, 8.656778, 4.715811]}


@pytest.mark.parametrize(
    ("name", "seed"), [("bips", None), ("bips", 1), ("nse", None), ("nse", 1), ("cavity", 1)]
)
def test_published_models(models, name, seed):
    model = published(models, name)
    rom = parlyap.reduce(parlyap.System(*(shuffled(model, seed) if seed else model)), order=30)
    if name in HANKEL_VALUES:
        np.testing.assert_allclose(rom.hsv[:3], HANKEL_VALUES[name], rtol=2e-7)
    points = 1j * np.append(0, np.geomspace(1e-1, 1e9, 21))
    assert once(truth.largest_error, model, truth.model_of(rom), points) <= rom.error_bound


def test_a_flow_is_put_together_from_its_files(models):
    system = parlyap.load(models / "singular/nse/NSE_RE_100_lvl1")
    expected = published(models, "nse")
    assert (system.A.local() != expected.A[system.layout.owned]).nnz == 0
    assert (system.E.local() != expected.E[system.layout.owned]).nnz == 0


def test_index_3_of_a_small_model():
    """A chain of masses whose two ends are tied together by a rod."""
    n = 12
    K = sp.diags([-1.0, 2.5, -1.0], [-1, 0, 1], (n, n))
    G, one = sp.csr_matrix(np.eye(n)[:1] - np.eye(n)[-1:]), sp.identity(n)
    A = sp.bmat([[None, one, None], [-K, -0.3 * K, -G.T], [G, None, None]], "csr")
    model = truth.Model(
        A, np.eye(25, 1, -12), np.eye(25)[[0, 17]], None, sp.diags([1.0] * 24 + [0])
    )
    assert index_of(parlyap.System(*model)) == {"index": 3}
    rom = parlyap.reduce(parlyap.System(*model), tol=1e-6)
    assert truth.largest_error(model, truth.model_of(rom), POINTS[:-10]) <= rom.error_bound


def test_what_is_refused(models):
    with refused("pencil is singular.*fix one pressure"):
        parlyap.solve(parlyap.System(*published(models, "enclosed cavity")))
    with refused("grows with s"):
        parlyap.solve(parlyap.load(models / "singular/MNA_1.mat"))


def test_an_improper_model_is_refused_but_has_a_response():
    model = index_2(inputs_in_constraints=True, pressure_outputs=True)
    for form in (model, mixed_up(model)):
        with refused("grows with s"):
            parlyap.reduce(parlyap.System(*form), order=4)
    response = analysis.frequency_response(parlyap.System(*model), [3.0])[0]
    np.testing.assert_allclose(response, truth.transfer(model, 3j), rtol=1e-10)


def test_an_unstable_model_with_constraints_is_refused():
    model = index_2()
    with refused("unstable"):
        parlyap.solve(parlyap.System(*model._replace(A=model.A + 10 * model.E)))


@pytest.mark.parametrize("gain", [1, 1e4])
def test_a_channel_that_grows_is_refused_beside_a_larger_one(gain):
    coupled = np.array([[1.0, -1], [-1, 1]])
    E = sla.block_diag(coupled + np.diag([1, 0]), 0, 1, coupled)
    A = -np.eye(6)
    A[:3, :3] = [[0, 0, 1], [0, -1, 0], [-1, 0, 0]]
    B = np.eye(6)[:, [2, 3]] * [1, gain]
    with refused("improper"):
        parlyap.reduce(parlyap.System(A, B, B.T, E=E), order=2)


def test_constraints_without_zero_rows_are_found_in_any_units():
    rng, n = np.random.default_rng(0), 30
    J = np.eye(6, 24) + rng.normal(size=(6, 24)) * (rng.random((6, 24)) < 0.2)
    flow = 1.3 * np.eye(24, k=1) + 0.7 * np.eye(24, k=-1) - 2 * np.eye(24)
    A, E = np.block([[flow, J.T], [J, np.zeros((6, 6))]]), np.diag(np.arange(n) < 24) * 1.0
    B, C = E @ rng.normal(size=(n, 2)), rng.normal(size=(2, n))
    left = 10 ** rng.uniform(-6, 6, (n, 1)) * (np.eye(n) + np.eye(n, k=-6) / 2)
    right = (np.eye(n) + np.eye(n, k=6) / 2) * 10 ** rng.uniform(-6, 6, n)
    system = parlyap.System(left @ A @ right, left @ B, C @ right, E=left @ E @ right)
    rom = parlyap.reduce(system, order=6)
    exact = C @ np.linalg.solve(0.7j * E - A, B)
    assert np.linalg.norm(rom.frequency_response([0.7])[0] - exact, 2) <= rom.error_bound < 1
