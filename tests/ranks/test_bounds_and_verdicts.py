"""Bounds and verdicts on models whose time constants or units span many decades."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as sla
import scipy.sparse as sp
import truth
from support import WORLD, once, refused

import parlyap
from parlyap import analysis
from parlyap.reduction import adi_gramians


def gains(G):
    return np.linalg.norm(G, 2, axis=(1, 2))


def foster(n, low, high, symmetric):
    tau = np.logspace(low, high, n)
    B, C = (tau**-0.5, tau**-0.5 / n) if symmetric else (1 / tau, np.ones(n) / n)
    return tau, parlyap.System(sp.diags(-1 / tau), B, C)


def foster_error(tau, rom):
    omega = np.append(0, np.geomspace(0.01 / tau.max(), 100 / tau.min(), 300))
    exact = (1 / (1 + 1j * omega[:, None] * tau)).mean(axis=1)
    return abs(exact - rom.frequency_response(omega)[:, 0, 0]).max()


def thermal_chain(n, low=-4, high=6):
    """Grounded at one end, so that A is negative definite."""
    A = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), "lil")
    A[-1, -1] = -1
    return truth.Model(
        A.tocsr(), np.eye(n, 1), np.eye(1, n), None, sp.diags(np.logspace(low, high, n)).tocsr()
    )


@pytest.mark.parametrize(
    "network", [(2600, -9, 7, True), (2600, -6, 3, True), (2600, -3, 3, False), (8, -6, 6, False)]
)
def test_the_bound_holds_over_many_decades(network):
    tau, system = foster(*network)
    rom = parlyap.reduce(system, tol=1e-6)
    error = foster_error(tau, rom)
    assert error <= rom.error_bound <= 1e-6
    assert rom.error_measured == pytest.approx(error, rel=0.05, abs=1e-13)


def test_a_stiff_model_of_full_order_is_exact():
    tau, system = foster(8, -6, 6, False)
    rom = parlyap.reduce(system, order=8)
    assert foster_error(tau, rom) <= rom.error_bound < 1e-10


@pytest.mark.parametrize("network", [(2600, -9, 7, True), (2600, -6, 3, False)])
@pytest.mark.long
def test_hankel_values_of_slow_modes(network):
    tau, system = foster(*network)

    def exact():
        root = tau**-0.5
        return sla.eigvalsh(np.outer(root, root) / (1 / tau[:, None] + 1 / tau))[::-1] / len(tau)

    found, expected = analysis.hankel_singular_values(system), once(exact)
    np.testing.assert_allclose(found, expected[: len(found)], rtol=0, atol=1e-9 * expected[0])
    assert expected[len(found)] < 1e-9 * expected[0]


def test_a_sharp_resonance_that_the_residual_misses():
    n, decay, omega = 2600, 1e-6, 3.0
    background = sp.diags([1.0, -2.1, 1.0], [-1, 0, 1], (n, n))
    A = sp.block_diag([background, [[-decay, omega], [-omega, -decay]]], "csr")
    B = np.eye(n + 2, 1) + 1e-6 * np.eye(n + 2, 1, -n)
    model = truth.Model(A, B, B.T)
    rom = parlyap.reduce(parlyap.System(*model), tol=1e-7)
    error = truth.transfer(model, 1j * omega) - rom.frequency_response([omega])[0]
    assert abs(error) <= rom.error_bound <= 1e-7


@pytest.mark.parametrize("method", ["bt", "pork", "irka", "irka from shifts", "pork from a result"])
def test_the_measured_error_is_the_true_one(models, method):
    model = truth.read_mat(models / "slicot/build.mat")
    system = parlyap.System(*model)
    if method == "irka from shifts":
        rom = parlyap.reduce(system, "irka", shifts=[1 + 5j, 1 - 5j, 1 + 14j, 1 - 14j])
    elif method == "pork from a result":
        rom = parlyap.reduce(parlyap.solve(system, method="adi"), "pork", 8)
    else:
        rom = parlyap.reduce(system, method, 8)
    omega = np.linspace(0, 100, 4000)
    full = [
        model.C @ np.linalg.solve(1j * w * np.eye(48) - model.A.toarray(), model.B) for w in omega
    ]
    assert rom.error_measured == pytest.approx(
        gains(full - rom.frequency_response(omega)).max(), rel=0.1
    )


def test_a_model_that_fails_its_check_is_not_converged(monkeypatch):
    """Without the work on slow modes, the Gramians have a small residual and a false bound."""
    monkeypatch.setattr(adi_gramians.AdiGramians, "converge_for", lambda *_: None)
    monkeypatch.setattr(adi_gramians.AdiGramians, "_touch_every_decade", lambda _: None)
    tau, system = foster(2600, -9, 7, True)
    with refused("measured error .* is above", parlyap.ConvergenceError) as caught:
        parlyap.reduce(system, tol=1e-6, shifts=np.geomspace(1e9, 1e-3, 30))
    rom = caught.value.result
    assert not rom.converged and rom.error_bound == np.inf
    assert rom.error_measured == pytest.approx(foster_error(tau, rom), rel=0.05)


def beside_heat(oscillator, b, c, n=2600):
    A = sp.block_diag([sp.diags([1.0, -2.1, 1.0], [-1, 0, 1], (n, n)), oscillator], "csr")
    B, C = np.eye(n + 2, 1), np.eye(1, n + 2)
    B[n], C[0, n] = b, c
    return truth.Model(A, B, C)


def test_pork_from_a_result_notices_a_weak_input_that_the_output_magnifies():
    system = parlyap.System(*beside_heat([[-1e-3, 3], [-3, -1e-3]], 1e-6, 1e6))
    result = parlyap.solve(system, method="adi")
    with refused("cannot tell the H2 error", parlyap.ConvergenceError) as caught:
        parlyap.reduce(result, "pork", tol=1e-3)
    assert caught.value.result.error_measured == pytest.approx(500, rel=0.01)


@pytest.mark.parametrize("shifts", ["auto", "projection", [0.2, 1, 3]])
def test_a_slow_resonance_without_static_gain(shifts):
    model = beside_heat([[-2e-10, 1e-8], [-1e-8, 0]], 1e-8, 1e-8)
    try:
        rom = parlyap.reduce(parlyap.System(*model), tol=1e-8, shifts=shifts)
    except parlyap.ConvergenceError as failure:
        rom = failure.result
        assert shifts != "auto"
    assert abs(truth.transfer(model, 1e-8j) - rom.frequency_response([1e-8])) <= rom.error_bound


@pytest.mark.parametrize("method", ["bt", "pork", "irka"])
@pytest.mark.parametrize("n", [30, 300, 3000])
def test_a_stopped_reduction_says_so_and_nothing_else(method, n):
    model = thermal_chain(n, 0, 0)._replace(C=np.eye(1, n, n - 1))
    stop = (lambda *_: np.True_) if WORLD.rank == 0 else None
    with refused("was stopped", parlyap.ConvergenceError) as caught:
        parlyap.reduce(parlyap.System(*model), method, 6, monitor=stop)
    rom, points = caught.value.result, 1j * np.append(0, np.geomspace(0.1 / n**2, 10, 60))
    assert not any("numerical rank" in notice for notice in rom.notices)
    error = once(truth.largest_error, model, truth.model_of(rom), points)
    assert error / 10 < rom.error_measured < 1.1 * error


def decay_chain(seed):
    k = 10 ** np.random.default_rng(seed).uniform(-8, 9, 100)
    return truth.Model(sp.diags([0.9 * k[:-1], -k], [-1, 0], format="csr"), np.eye(100, 1))


@pytest.mark.parametrize(
    "model", [*map(decay_chain, range(3)), thermal_chain(60), thermal_chain(200)]
)
def test_the_default_converges_where_adi_does(model):
    for method in ("adi", "auto"):
        result = parlyap.solve(parlyap.System(*model), method=method)
        Z = result.Z.gather()
        AZ, EZ = model.A @ Z, model.mass @ Z
        assert np.linalg.norm(AZ @ EZ.T + EZ @ AZ.T + model.B @ model.B.T, 2) <= 1e-10


def test_a_lightly_damped_model_turns_dense_early():
    omega = np.geomspace(1, 1e3, 350)
    A = sp.block_diag([[[-2e-3 * w, w], [-w, -2e-3 * w]] for w in omega], "csr")
    model = truth.Model(A, np.ones((700, 1)))
    result = parlyap.solve(parlyap.System(*model))
    assert result.method == "dense" and result.steps < 120
    assert truth.residual(model, result.Z.gather()) <= 1e-10


@pytest.mark.parametrize("form", ["similar", "congruent"])
def test_the_units_of_states_do_not_matter(form):
    stencil = [1.3, -2.01, 0.7] if form == "similar" else [1.0, -2.01, 1.0]
    A = sp.diags(stencil, [-1, 0, 1], (200, 200), "csr")
    plain = truth.Model(A, np.eye(200)[:, [90]], np.eye(200)[[110]])
    right = sp.diags(np.repeat([1, 1e6], 100))
    left = sp.diags(1 / right.diagonal()) if form == "similar" else right
    scaled = truth.Model(left @ A @ right, left @ plain.B, plain.C @ right, None, left @ right)
    expected, rom = (parlyap.reduce(parlyap.System(*model), order=10) for model in (plain, scaled))
    assert rom.order == 10 and rom.error_bound == pytest.approx(expected.error_bound, rel=1e-2)
    omega = np.append(0, np.geomspace(1e-3, 10, 60))
    full = np.array([truth.transfer(plain, 1j * w) for w in omega])
    assert gains(full - rom.frequency_response(omega)).max() <= rom.error_bound
    W, V = rom.W.gather(), rom.V.gather()
    np.testing.assert_allclose(W.T @ scaled.E @ V, np.eye(10), atol=1e-9)


def test_the_transmission_line(models):
    path = models / "slicot/tline.mat"
    system, model = parlyap.load(path), truth.read_mat(path)
    rom = parlyap.reduce(system, order=40)
    np.testing.assert_allclose(rom.hsv[:4], [32568.5, 32568.0, 21314.2, 21314.1], atol=0.06)
    with refused("rounding", parlyap.ConvergenceError) as caught:
        parlyap.solve(system)
    published = truth.residual(model, truth.dense(scipy.io.loadmat(path)["S"]).T)
    assert truth.residual(model, caught.value.result.Z.gather()) < published


@pytest.mark.long
def test_a_stiff_beam_is_not_taken_for_marginally_stable(models):
    found = scipy.io.loadmat(models / "second_order/sandwich_beam_3360.mat")
    M, K, n = found["M"], found["Ke"] + 3.504e5 * found["Kv"], 3360
    A = sp.bmat([[None, sp.identity(n)], [-K, -M - 1e-6 * K]])
    E, B, C = (
        sp.block_diag([sp.identity(n), M]),
        np.eye(2 * n, 1, -n - 3358),
        np.eye(1, 2 * n, 3358),
    )
    rom = parlyap.reduce(parlyap.System(A, B, C, E=E), order=10)
    assert rom.hsv[0] == pytest.approx(0.74638, rel=1e-3)


@pytest.mark.parametrize("n", [300, 3000])
def test_a_grounded_chain_is_not_taken_for_marginally_stable(n):
    model = thermal_chain(n, -6, 8)
    rom = parlyap.reduce(parlyap.System(*model), tol=1e-4)
    assert abs(1 - rom.frequency_response([0])) <= rom.error_bound <= 1e-4


def test_a_marginal_mode_that_no_input_reaches_does_no_harm():
    A = sp.block_diag([[[0.0]], sp.diags(-np.geomspace(1, 1e3, 2600))], "csr")
    B = np.append(0, np.ones(2600))
    rom = parlyap.reduce(parlyap.System(A, B, B), order=6)
    exact = np.sum(1 / np.geomspace(1, 1e3, 2600))
    assert abs(exact - rom.frequency_response([0])) <= rom.error_bound < 0.01 * exact


@pytest.mark.parametrize("method", ["auto", "adi", "rksm"])
def test_the_tolerance_that_a_message_names_works(method):
    system = parlyap.System(*truth.random_model(200))
    with refused("rounding errors.*use --tol 1e-1", parlyap.ConvergenceError) as caught:
        parlyap.solve(system, 1e-18, method=method)
    named = float(str(caught.value).split("--tol ")[1].split(";")[0])
    assert parlyap.solve(system, named, method=method).converged


def test_reduce_advises_only_its_own_options():
    system = parlyap.System(*truth.random_model(200))
    with refused("stagnates", parlyap.ConvergenceError) as caught:
        parlyap.reduce(system, order=4, shifts=[1e9])
    assert "--" not in str(caught.value) and "tolerance" not in str(caught.value)
    with refused("use --tol", parlyap.ConvergenceError) as caught:
        parlyap.reduce(system, tol=1e-20)
    assert parlyap.reduce(system, tol=float(str(caught.value).split("--tol ")[1])).converged


@pytest.mark.parametrize(("n", "seed"), [(2, None), (30, 2)])
def test_a_floating_chain_is_refused_even_if_rounding_makes_it_stable(n, seed):
    links = np.ones(1) if seed is None else np.random.default_rng(seed).integers(1, 9, n - 1)
    A = np.diag(links, 1) + np.diag(links, -1)
    system = parlyap.System(A - np.diag(A.sum(axis=1)), np.eye(n, 1), np.eye(1, n))
    with refused("only marginally stable"):
        parlyap.reduce(system, order=1)
    with refused("only marginally stable"):
        parlyap.analysis.h2_norm(system)
