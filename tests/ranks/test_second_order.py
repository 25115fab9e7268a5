import numpy as np
import pytest
import scipy.io
import scipy.linalg as sla
import scipy.sparse as sp
import truth
from structures import Structure, chain
from support import after_steps, once, outer, refused

import parlyap
from parlyap import analysis
from parlyap.models import generate
from parlyap.shifted.factorization import Factorization

DAMPINGS = ["rayleigh", "mass", "dampers", "uneven", "gyroscopic", "circulatory"]


def system_of(model):
    return parlyap.SecondOrderSystem(**model.arguments())


def structure_of(system):
    gather = system.layout.gather
    matrices = (
        sp.vstack(system.comm.allgather(M.local())) for M in (system.M, system.damping, system.K)
    )
    return Structure(*matrices, gather(system.B), gather(system.Ct).T, gather(system.Cvt).T)


def error_of(model, rom, frequencies=None):
    frequencies = once(model.frequencies) if frequencies is None else frequencies
    difference = once(model.response, frequencies) - rom.frequency_response(frequencies)
    return np.linalg.norm(difference, 2, axis=(1, 2)).max()


@pytest.mark.core
@pytest.mark.many_ranks
@pytest.mark.parametrize("gramian", ["controllability", "observability"])
@pytest.mark.parametrize("method", ["auto", "adi", "rksm"])
@pytest.mark.parametrize("damping", ["dampers", "circulatory"])
def test_the_gramian_is_that_of_displacements_and_velocities(damping, method, gramian):
    model = chain(20, damping)
    side = model.first_order() if gramian == "controllability" else model.first_order().dual()
    result = parlyap.solve(system_of(model), 1e-9, method=method, gramian=gramian)
    assert truth.distance(outer(result), truth.gramian(side)) < 1e-8
    assert truth.residual(side, result.Z.gather()) <= 1e-9
    assert (result.method == "structural") == ((damping, method) == ("dampers", "auto"))


@pytest.mark.parametrize("damping", DAMPINGS)
def test_every_damping_gives_true_hankel_values_and_a_true_bound(damping):
    model = chain(60, damping)
    first = model.first_order()
    product = truth.gramian(first) @ first.E.T @ truth.gramian(first.dual()) @ first.E
    hsv = np.sort(np.sqrt(abs(np.linalg.eigvals(product))))[::-1]
    system = system_of(model)
    rom = parlyap.reduce(system, order=14)
    np.testing.assert_allclose(rom.hsv[:14], hsv[:14], rtol=0, atol=1e-8 * hsv[0])
    assert 0.7 * error_of(model, rom) <= rom.error_measured
    assert error_of(model, rom) <= rom.error_bound
    V, W = rom.V.gather(), rom.W.gather()
    assert truth.distance(W.T @ first.E @ V, np.eye(14)) < 1e-9
    assert truth.distance(W.T @ first.A @ V, rom.A) < 1e-9
    assert analysis.h2_norm(system) == pytest.approx(truth.h2_norm(first), rel=1e-8)
    omega = [0, 0.3, -2]
    np.testing.assert_allclose(
        analysis.frequency_response(system, omega), model.response(omega), rtol=1e-9, atol=1e-14
    )


@pytest.mark.parametrize("damping", ["rayleigh", "dampers", "gyroscopic"])
def test_only_matrices_of_order_n_are_factorised(damping, monkeypatch):
    seen, factorize = [], Factorization.factorize

    def spy(self, shift):
        seen.append((self._pencil.layout.n, self.cholesky, bool(complex(shift).imag)))
        factorize(self, shift)

    monkeypatch.setattr(Factorization, "factorize", spy)
    model = chain(1600, damping)
    model = model._replace(D=model.D + 5 * model.K)
    rom = parlyap.reduce(system_of(model), order=10)
    assert {order for order, _, _ in seen} == {1600}
    if damping != "gyroscopic":
        assert rom.factorizations <= 6 and all(cholesky or pair for _, cholesky, pair in seen)
    assert error_of(model, rom, np.append(0, np.geomspace(1e-3, 1e4, 80))) <= rom.error_bound


@pytest.mark.parametrize("damping", ["rayleigh", "mass", "uneven", "gyroscopic"])
def test_massless_unknowns(damping):
    """One force and one sensor are on a massless unknown, which without damping gives a D."""
    model = chain(30, damping, massless=True)
    system = system_of(model)
    rom = parlyap.reduce(system, tol=1e-5)
    assert error_of(model, rom) <= rom.error_bound <= 1e-5
    assert (abs(rom.D).max() > 1e-3) == (damping == "mass")
    by_adi = parlyap.reduce(system, order=rom.order, shifts="projection")
    np.testing.assert_allclose(by_adi.hsv[:8], rom.hsv[:8], rtol=1e-6)
    Z = parlyap.solve(system, 1e-8).Z.gather()
    norm = np.linalg.norm(model.first_order().C @ Z)
    assert analysis.h2_norm(system) == pytest.approx(norm, rel=1e-6)
    assert parlyap.reduce(system, "pork", 8).h2_norm == pytest.approx(norm, rel=1e-6)


def test_a_singular_mass_matrix_without_zero_rows():
    model = chain(1400, "rayleigh", massless=True)
    T = sp.identity(1400) + 0.5 * sp.eye(1400, k=1)
    M, D, K = (T.T @ X @ T for X in (model.M, model.D + 5 * model.K, model.K))
    mixed = Structure(M, D, K, T.T @ model.B, model.C @ T, model.Cv @ T)
    rom = parlyap.reduce(system_of(mixed), order=12)
    assert error_of(mixed, rom, np.append(0, np.geomspace(1e-3, 1e6, 80))) <= rom.error_bound


@pytest.mark.parametrize("method", ["pork", "irka"])
def test_h2_methods_give_first_order_models(method):
    model = chain(30, "dampers")
    rom = parlyap.reduce(system_of(model), method, 6)
    assert rom.A.shape == (6, 6) and rom.error_measured == pytest.approx(
        error_of(model, rom), rel=0.2
    )
    if method == "pork":
        error = truth.h2_error(model.first_order(), truth.model_of(rom))
        assert rom.h2_error == pytest.approx(error, rel=1e-5)


@pytest.mark.core
@pytest.mark.parametrize("massless", [False, True])
@pytest.mark.parametrize("damping", ["rayleigh", "dampers"])
def test_sobt_keeps_the_form(damping, massless, folder):
    model = chain(60, damping, massless)
    rom = parlyap.reduce(system_of(model), "sobt", 12)
    for matrix in (rom.M, rom.damping, rom.K):
        assert matrix.shape == (12, 12) and np.array_equal(matrix, matrix.T)
        assert np.linalg.eigvalsh(matrix)[0] > 0
    small = Structure(*map(sp.csr_matrix, (rom.M, rom.damping, rom.K)), rom.B, rom.C, rom.Cv)
    np.testing.assert_allclose(small.response([0.7]), rom.frequency_response([0.7]), rtol=1e-9)
    assert rom.stable and rom.error_measured == pytest.approx(error_of(model, rom), rel=0.2)
    modes = sla.eigh(model.M.toarray(), model.K.toarray())[1][:, -12:]
    modal = Structure(
        *(sp.csr_matrix(modes.T @ X @ modes) for X in model[:3]),
        *(modes.T @ model.B, model.C @ modes, model.Cv @ modes),
    )
    omega = model.frequencies()
    of_modes = np.linalg.norm(model.response(omega) - modal.response(omega), 2, axis=(1, 2)).max()
    assert error_of(model, rom) < 1.01 * of_modes
    assert parlyap.reduce(system_of(model), "sobt", 30).error_measured < of_modes / 50
    V = rom.V.gather()
    assert truth.distance(V.T @ model.K @ V, rom.K) < 1e-9
    for name in ("rom.h5", "rom.mat"):
        rom.save(folder / name)
        again = analysis.frequency_response(parlyap.load(folder / name), [0.7])
        np.testing.assert_allclose(again, small.response([0.7]), rtol=1e-9)


def test_sobt_to_a_tolerance():
    model = chain(60)
    rom = parlyap.reduce(system_of(model), "sobt", tol=1e-4)
    assert error_of(model, rom) <= 1e-4 and rom.order < 60
    with refused("measured error .* exceeds", parlyap.ConvergenceError):
        parlyap.reduce(system_of(model), "sobt", 3, tol=1e-4)


@pytest.mark.parametrize("method", ["auto", "adi"])
def test_a_checkpoint_resumes(folder, method):
    model, options = chain(60), {"checkpoint": folder / "run.ckpt", "method": method}
    with refused("step limit", parlyap.ConvergenceError) as caught:
        parlyap.solve(system_of(model), 1e-8, max_steps=6, **options)
    result = parlyap.solve(system_of(model), 1e-8, **options)
    assert np.array_equal(result.shifts[:6], caught.value.result.shifts)
    assert truth.residual(model.first_order(), result.Z.gather()) <= 1e-8


@pytest.mark.many_ranks
def test_one_mass():
    system = parlyap.SecondOrderSystem([[2.0]], [[8.0]], [1.0], damping=[[0.4]])
    expected = np.diag([1 / (2 * 0.4 * 8), 1 / (2 * 0.4 * 2)])
    assert truth.distance(outer(parlyap.solve(system)), expected) < 1e-12
    assert parlyap.reduce(system, order=2).frequency_response([0]) == pytest.approx(1 / 8)
    assert after_steps(system, [1 + 1j, 1 - 1j]).Z.shape == (2, 2)


def test_what_is_refused():
    model = chain(30)
    with refused("no damping.*--rayleigh"):
        parlyap.reduce(parlyap.SecondOrderSystem(model.M, model.K, model.B), order=4)
    free = model.K - sp.diags(model.K @ np.ones(30))
    two = [sp.block_diag([X, X]) for X in (model.M, free)]
    for job in (parlyap.solve, analysis.h2_norm):
        with refused("free, with 2 rigid modes.*supports"):
            job(parlyap.SecondOrderSystem(*two, np.ones(60), rayleigh=(0.1, 0.01)))
    with refused("unstable"):
        parlyap.solve(system_of(model._replace(K=model.K - 20 * model.M)))
    for job in (parlyap.solve, analysis.hankel_singular_values):
        with refused("unstable"):
            job(system_of(model._replace(D=model.D - 0.2 * model.M)))
    with refused("sobt needs.*symmetric"):
        parlyap.reduce(system_of(chain(30, "gyroscopic")), "sobt", 4)
    with refused("sobt needs a second-order"):
        parlyap.reduce(parlyap.System(*model.first_order()), "sobt", 4)
    with refused("rayleigh must be two numbers"):
        parlyap.SecondOrderSystem(model.M, model.K, model.B, rayleigh=(1, -1))
    with refused("M is 29×29, but it must be 30×30"):
        parlyap.SecondOrderSystem(model.M[1:, 1:], model.K, model.B)
    massless = chain(30, "mass", massless=True)
    with refused("improper"):
        parlyap.reduce(system_of(massless._replace(Cv=massless.C)), order=4)


def test_the_cantilever_has_the_reference_values():
    rom = parlyap.reduce(generate("cantilever"), order=12)
    expected = [4.76086643e-5, 3.85876630e-6, 5.07937669e-9]
    np.testing.assert_allclose(rom.hsv[[0, 2, 11]], expected, rtol=0, atol=1e-8 * expected[0])
    assert rom.factorizations <= 6


def test_the_block_bends_like_a_beam():
    model = structure_of(generate("block3d", 20))
    inertia, shear = 0.25 * 0.2**3 / 12, 5 / 6 * 210e9 / 2.6 * 0.05
    assert model.response([0]).real == pytest.approx(
        1 / (3 * 210e9 * inertia) + 1 / shear, rel=0.08
    )
    assert model.M.sum() / 3 == pytest.approx(7850 * 0.05, rel=0.04)


PUBLISHED = {
    "LF10": ("second_order/LF10.mat", {}),
    "LFAT5": ("second_order/LFAT5", {}),
    "shaft": ("second_order/shaft.mat", {"forces": [19], "rayleigh": (1, 1e-6)}),
    "shaft's damper": ("second_order/shaft.mat", {"forces": [20], "rayleigh": (1, 0)}),
    "ANSYS": (
        None,
        {
            "K": "exports/ansys_hb/KMatrixTMD.matrix",
            "M": "exports/ansys_hb/MMatrixTMD.matrix",
            "damping": "exports/ansys_hb/CMatrixTMD.matrix",
            "dof_map": "exports/ansys_hb/KMatrixTMD.mapping",
            "forces": "50.UY",
            "rayleigh": (0.01, 1e-5),
        },
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_structures(models, name):
    path, options = PUBLISHED[name]
    options = {k: models / v if "/" in v else v for k, v in options.items()}
    system = parlyap.load(path and models / path, **options)
    rom, model = parlyap.reduce(system, order=8), structure_of(system)
    assert error_of(model, rom) <= rom.error_bound
    assert rom.error_measured > 0.5 * error_of(model, rom) - 1e-14 * rom.hsv[0]


def test_the_sandwich_beam(models):
    found = scipy.io.loadmat(models / "second_order/sandwich_beam_3360.mat")
    K, B = found["Ke"] + 3.504e5 * found["Kv"], np.eye(3360, 1, -3358)
    system = parlyap.SecondOrderSystem(found["M"], K, B, rayleigh=(1, 1e-6))
    rom = parlyap.reduce(system, order=10)
    assert rom.hsv[0] == pytest.approx(0.74638, rel=1e-3) and rom.error_bound < 0.05
    omega = np.r_[0, np.linspace(125, 127, 9), np.geomspace(10, 1e7, 30)]
    assert error_of(structure_of(system), rom, omega) <= rom.error_bound


ROTORS = {
    "ansys_mmf/rotorAnsysStiffnessMatrixSparse.txt": (
        "ansys_mmf/rotorAnsysMassMatrixSparse.txt",
        1,
    ),
    "abaqus/rotorDiscTestSTIF1.mtx": ("abaqus/rotorDiscTestMASS1.mtx", 0.01),
}


@pytest.mark.parametrize("name", ROTORS)
def test_the_rotors_are_free_and_have_their_frequency(models, name):
    mass, factor = ROTORS[name]
    exports = models / "exports"
    system = parlyap.load(K=exports / name, M=exports / mass, forces=[0], rayleigh=(1, 1e-5))
    squares = sla.eigvalsh(factor * system.K.dense(), system.M.dense())
    assert np.sqrt(squares[6]) / (2 * np.pi) == pytest.approx(104.637, abs=1e-3)
    with refused("free, with 6 rigid modes"):
        parlyap.reduce(system, order=4)


@pytest.mark.parametrize(("path", "force"), [("calculix", "17.2"), ("abaqus/model", "2.2")])
@pytest.mark.long
def test_free_exports_are_reduced_once_they_are_held(models, path, force):
    system = parlyap.load(models / "exports" / path, forces=force, rayleigh=(1, 1e-5))
    with refused("free, with 6 rigid modes"):
        parlyap.reduce(system, order=4)
    model = structure_of(system)
    held = model._replace(K=model.K + sp.diags(1e-4 * model.K.diagonal()))
    held = held._replace(D=held.M + 1e-5 * held.K)
    rom = parlyap.reduce(system_of(held), order=8)
    assert error_of(held, rom) <= rom.error_bound


def test_the_h2_norm_of_a_structure_whose_basis_is_complete(models):
    system = parlyap.load(models / "second_order/LFAT5.mtx")
    assert analysis.h2_norm(system) == pytest.approx(0.01495548, rel=1e-6)  # by SciPy
