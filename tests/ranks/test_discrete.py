import numpy as np
import pytest
import scipy.io
import scipy.linalg as sla
import scipy.sparse as sp
import truth
from support import once, outer, refused

import parlyap
from parlyap import analysis
from parlyap.api.verify import verify

DT = 0.1
CONTINUOUS = truth.random_model(80)
# The trapezoidal rule, whose poles cover most of the unit disc.
MODEL = CONTINUOUS._replace(
    A=CONTINUOUS.E + DT / 2 * CONTINUOUS.A, E=CONTINUOUS.E - DT / 2 * CONTINUOUS.A
)
CIRCLE = np.exp(1j * np.linspace(0, np.pi, 200))


def stein(model):
    E = truth.dense(model.mass)
    F, G = np.linalg.solve(E, truth.dense(model.A)), np.linalg.solve(E, model.B)
    return sla.solve_discrete_lyapunov(F, G @ G.T)


def h2_error(rom):
    A, E = (
        sla.block_diag(MODEL.A.toarray(), rom.A),
        sla.block_diag(MODEL.E.toarray(), np.eye(rom.order)),
    )
    C = np.hstack([MODEL.C, -rom.C])
    return np.trace(C @ stein(truth.Model(A, np.vstack([MODEL.B, rom.B]), E=E)) @ C.T) ** 0.5


@pytest.fixture(scope="module")
def system():
    return parlyap.System(*MODEL, dt=DT)


@pytest.mark.core
@pytest.mark.many_ranks
@pytest.mark.parametrize("method", ["auto", "adi", "rksm"])
@pytest.mark.parametrize("gramian", ["controllability", "observability"])
def test_the_stein_equation(system, gramian, method, folder):
    side = MODEL if gramian == "controllability" else MODEL.dual()
    result = parlyap.solve(system, gramian=gramian, method=method)
    P, BB = outer(result), side.B @ side.B.T
    assert truth.distance(P, stein(side)) < 1e-9
    assert truth.distance(side.E @ P @ side.E.T - side.A @ P @ side.A.T, BB) <= 1e-10
    result.save(folder / "z.h5")
    assert verify(parlyap.System(*MODEL), folder / "z.h5")["residual"] <= 1e-10


@pytest.mark.parametrize("name", ["Ts", "dt"])
def test_a_sample_time_in_the_file(folder, name):
    variables = {
        "A": [[-0.31, 0.21], [-0.68, -0.57]],
        "B": [[1], [0]],
        "C": [[1.32, -0.55]],
        name: 1,
    }
    once(scipy.io.savemat, folder / "m.mat", variables)
    result = parlyap.solve(parlyap.load(folder / "m.mat"), gramian="observability")
    assert outer(result)[0, 0] == pytest.approx(2.0619369, rel=1e-7)
    result = parlyap.solve(parlyap.load(folder / "m.mat", dt=0), gramian="observability")
    assert outer(result)[0, 0] == pytest.approx(3.2463, rel=1e-4)


def test_the_h2_norm_counts_d():
    system = parlyap.System([[1, -0.25], [1, 0]], [1, 0], [-0.45, 0.225], [[1]], dt=1)
    assert analysis.h2_norm(system) == pytest.approx(1.27**0.5, rel=1e-12)


@pytest.mark.core
@pytest.mark.parametrize("method", ["bt", "pork", "irka"])
def test_reduced_models_are_discrete(system, method, folder):
    rom = parlyap.reduce(system, method, 6)
    error = truth.largest_error(MODEL, truth.model_of(rom), CIRCLE)
    assert rom.dt == DT and abs(np.linalg.eigvals(rom.A)).max() < 1
    assert rom.error_measured == pytest.approx(error, rel=0.05)
    if method == "bt":
        product = stein(MODEL) @ MODEL.E.T @ stein(MODEL.dual()) @ MODEL.E
        hsv = np.sort(abs(np.linalg.eigvals(product)) ** 0.5)[::-1]
        np.testing.assert_allclose(rom.hsv[:6], hsv[:6], rtol=1e-7)
        assert error <= rom.error_bound
    if method == "pork":
        assert rom.h2_error == pytest.approx(h2_error(rom), rel=1e-5)
    else:
        assert truth.distance(rom.W.gather().T @ MODEL.E @ rom.V.gather(), np.eye(6)) < 1e-10
    expected = truth.transfer(truth.model_of(rom), np.exp(3j * DT))
    np.testing.assert_allclose(rom.frequency_response([3])[0], expected, rtol=1e-12)
    for name in ("rom.h5", "rom.mat"):
        rom.save(folder / name)
        again = analysis.frequency_response(parlyap.load(folder / name), [3])[0]
        np.testing.assert_allclose(again, expected, rtol=1e-10)
    assert rom.to_scipy().dt == DT


@pytest.mark.parametrize("gramian", ["controllability", "observability"])
def test_pork_from_a_result(system, gramian):
    rom = parlyap.reduce(parlyap.solve(system, method="adi", gramian=gramian), "pork", 6)
    assert rom.h2_error == pytest.approx(h2_error(rom), rel=1e-4)


def test_the_neighbours_get_the_sample_time(system, monkeypatch):
    monkeypatch.setenv("PYMOR_CONFIG_DISABLE", "MPI")  # or importing it parks the other ranks
    pytest.importorskip("control")
    pytest.importorskip("pymor")
    rom = parlyap.reduce(system, order=4)
    assert rom.to_control().dt == rom.to_pymor().sampling_time == DT


@pytest.mark.many_ranks
def test_the_published_heat_model(models):
    path = models / "slicot/heat-disc.mat"
    published = np.sort(scipy.io.loadmat(path)["hsv"].ravel())[::-1]
    found = analysis.hankel_singular_values(parlyap.load(path, dt=1))
    np.testing.assert_allclose(found[:8], published[:8], rtol=0, atol=1e-8 * published[0])


def test_a_pure_delay():
    system = parlyap.System(sp.eye(30, k=-1), np.eye(30, 1), np.eye(1, 30, 29), dt=1)
    np.testing.assert_allclose(analysis.hankel_singular_values(system), np.ones(30), rtol=1e-8)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (1.5, "unstable.*near 1.5,.*unit circle"),
        (-1.5, "unstable.*near -1.5,"),
        (1, "marginally stable.*near 1,"),
        (-1, "marginally stable.*near -1,"),
    ],
)
def test_stability_is_judged_on_the_unit_circle(value, message):
    A = sp.diags(np.append(value, np.linspace(-0.9, 0.9, 3000)))
    with refused(message):
        parlyap.solve(parlyap.System(A, np.ones(3001), dt=1))


def test_a_discrete_model_without_its_sample_time_gets_a_hint():
    with refused("unstable.*--dt"):
        parlyap.solve(parlyap.System(*MODEL))
    with refused("unstable") as caught:
        parlyap.solve(parlyap.System(3 * MODEL.A, MODEL.B, E=MODEL.E))
    assert "--dt" not in str(caught.value)
    with refused("dt must be"):
        parlyap.System(*MODEL, dt=-1)
