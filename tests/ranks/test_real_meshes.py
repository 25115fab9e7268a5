"""The iterative solver on thin layers and on elasticity, and ``mesh``."""

import logging
import shutil
import sys
from contextlib import ExitStack
from functools import reduce
from itertools import product

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from constrained import index_2
from decks import EXPORT, beam, block, mesh, run
from petsc4py import PETSc
from support import WORLD, once, refused

import parlyap
from parlyap.io.mesh import read_mesh
from parlyap.models import generate
from parlyap.shifted.accurate import solved
from parlyap.shifted.multigrid import Level, aggregation
from parlyap.shifted.quadratic import QuadraticForm, Structure
from parlyap.shifted.solver import Limits
from parlyap.shifts.spectrum import Spectrum
from parlyap.solving.preparation import prepared

meshio = pytest.importorskip("meshio")
needs_ccx = pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX's ccx is not installed")


def layers(side, order="by columns"):
    """Conduction and capacity of trilinear elements, up to 100 times as wide as they are thick."""

    def along(widths, weights):
        ends = sp.eye(len(widths), len(widths) + 1), sp.eye(len(widths), len(widths) + 1, 1)
        slope, mean = ends[1] - ends[0], (ends[0] + ends[1]) / 2
        stiffness, mass = sp.diags(weights / widths), sp.diags(weights * widths)
        return slope.T @ stiffness @ slope, mean.T @ mass @ mean + slope.T @ mass @ slope / 12

    thickness = np.array([0.01, 0.3, 0.3, 0.02, 0.2, 0.2, 0.05, 0.5])
    k, m = along(np.ones(side - 1), 1)
    kz, mz = along(thickness, np.array([400, 0.3, 0.3, 400, 0.04, 0.04, 150, 2]))
    film = sp.diags(1e-2 * np.eye(9)[0])
    K = sum(reduce(sp.kron, term) for term in [(k, m, mz), (m, k, mz), (m, m, kz + film)])
    E, nodes = reduce(sp.kron, (m, m, along(thickness, 1)[1])), np.arange(9 * side**2)
    numbering = {
        "by columns": nodes,
        "by layers": nodes.reshape(-1, 9).T.ravel(),
        "at random": np.random.default_rng(0).permutation(nodes),
    }[order]
    return [sp.csr_matrix(M)[numbering][:, numbering] for M in (K, E)]


def iterations(system, K, E, shifts):
    """The most that a solve takes, which must agree with SciPy's."""
    B, counts = system.layout.gather(system.B), []
    with prepared(system, Limits(solver="iterative"), known=Spectrum(1, 10)) as (solver, _):
        solver.solve([0j], [(system.B, False)])  # in which it finds its smoother
        for shift in map(complex, shifts):
            before = solver.iterations
            X = np.vstack(WORLD.allgather(solved(solver, shift, system.B, False)))
            counts.append(solver.iterations - before)
            expected = spla.spsolve(sp.csc_matrix(-K - shift * E), B + 0j).reshape(B.shape)
            np.testing.assert_allclose(X, expected, atol=1e-6 * abs(expected).max())
        assert solver.inexact
    return max(counts)


@pytest.mark.core
@pytest.mark.many_ranks
@pytest.mark.parametrize("order", ["by columns", "by layers", "at random"])
def test_thin_layers_take_few_iterations(order):
    K, E = layers(16, order)
    system = parlyap.System(-K, np.eye(K.shape[0], 2), E=E)
    assert iterations(system, K, E, [0, 1e6, 3, 3, 0.1j, 0]) < 100


@pytest.mark.many_ranks
def test_thin_layers_on_ranks_without_rows():
    K, E = layers(14)
    rows = slice(0, K.shape[0] if WORLD.rank == WORLD.size - 1 else 0)
    own, sizes = -K[rows], (rows.stop, K.shape[0])
    csr = own.indptr, own.indices, own.data.astype(PETSc.ScalarType)
    A = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=WORLD)
    assert iterations(parlyap.System(A, np.eye(K.shape[0], 1), E=E), K, E, [0, 1e6]) < 100


def test_equilibration_costs_no_iterations():
    K, E = layers(24)
    E = sp.diags(E.diagonal() * 10 ** np.random.default_rng(0).uniform(-3, 3, K.shape[0])).tocsr()
    system = parlyap.System(-K, np.eye(K.shape[0], 1), E=E)
    with system.equilibrated() as (scaled, scales):
        units = sp.diags(system.layout.gather(scales.right)[:, 0])
        assert scaled is not system
        count = iterations(scaled, units @ K @ units, units @ E @ units, [0])
    assert count < 1.3 * iterations(system, K, E, [0])


@pytest.mark.many_ranks
def test_a_part_without_capacity_costs_no_iterations():
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (60, 60))
    K, E = sp.kronsum(line, line), sp.diags(1.0 * (np.arange(3600) < 700))
    system = parlyap.System(-K, np.ones(3600), E=E)
    assert iterations(system, K, E, [0.01, 1]) < 1.3 * iterations(system, K, E, [0])


@pytest.mark.many_ranks
def test_a_smoother_that_fails_on_one_rank_is_given_up_on_all(monkeypatch):
    monkeypatch.setattr("parlyap.shifted.iterative._SMOOTHERS", [("sor", 2000)])
    A = sp.diags([-3.0, -4.0, 3.0], [-1, 0, 1], (1300, 1300)).tolil()
    A[5, 5] = 1
    system = parlyap.System(A.tocsr(), np.ones(1300))
    with prepared(system, Limits(solver="iterative"), known=Spectrum(1, 10)) as (solver, _):
        X = system.layout.gather(solved(solver, 1 + 0j, system.B, False))
    np.testing.assert_allclose((A - sp.identity(1300)) @ X, 1)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_singular_matrix_draws_no_warning_from_numpy():
    system = parlyap.System(np.array([[-4.0, 4], [4, -4]]), np.eye(2, 1))
    with refused("marginally stable"):
        parlyap.solve(system, method="adi", solver="iterative")


@pytest.mark.long
def test_a_board_reduces_as_with_the_direct_solver():
    system = generate("board", 10)
    expected, rom = (parlyap.reduce(system, order=8, solver=s) for s in ("direct", "iterative"))
    assert rom.factorizations == 0
    np.testing.assert_allclose(rom.hsv[:8], expected.hsv[:8], rtol=1e-4)


@pytest.fixture
def solid(folder):
    """block3d's matrices, and its mesh without the clamped nodes."""
    system = generate("block3d", 20)
    K, M = (sp.vstack(WORLD.allgather(matrix.local())) for matrix in (system.K, system.M))
    B = system.layout.gather(system.B)
    points = np.array(list(product(range(1, 21), range(5), range(6)))) / 20
    cells = [("vertex", np.arange(len(points))[:, None])]
    matrices = {"K": K, "M": M, "B": B}
    once(scipy.io.savemat, folder / "solid.mat", matrices)
    once(meshio.write_points_cells, folder / "solid.vtu", points, cells)
    once(meshio.write_points_cells, folder / "other.vtu", np.roll(points, 7, axis=0), cells)
    once(meshio.write_points_cells, folder / "short.vtu", points[1:], [("vertex", [[0]])])
    once(scipy.io.savemat, folder / "static.mat", {"A": -K, "E": M, "B": B})
    return matrices


@pytest.mark.core
@pytest.mark.many_ranks
def test_rigid_motions_save_iterations(solid, folder):
    systems = (parlyap.load(folder / "static.mat", mesh=m) for m in (None, folder / "solid.vtu"))
    without, with_mesh = (iterations(s, solid["K"], solid["M"], [0]) for s in systems)
    assert with_mesh < min(0.8 * without, 40)


def test_a_structure_reduces_as_with_the_direct_solver(solid, folder):
    system = parlyap.load(folder / "solid.mat", rayleigh=(100, 1e-5), mesh=folder / "solid.vtu")
    expected, rom = (parlyap.reduce(system, order=4, solver=s) for s in ("direct", "iterative"))
    assert rom.factorizations == 0 and not any("rigid" in text for text in rom.notices)
    np.testing.assert_allclose(rom.hsv[:4], expected.hsv[:4], rtol=1e-4)


@pytest.mark.many_ranks
def test_a_mesh_that_does_not_fit(solid, folder, monkeypatch):
    def load(name):
        return parlyap.load(folder / "static.mat", mesh=folder / name)

    assert any("this model's mesh" in text for text in load("other.vtu").notices)
    once((folder / "empty.inp").write_text, "*HEADING\n")
    once((folder / "twice.inp").write_text, "*NODE\n1,0,0,0\n*NODE\n1,1,0,0\n")
    once((folder / "damaged.vtu").write_text, "<VTKFile")
    for name, cause in {
        "short.vtu": "599 nodes, and the model's 1800 unknowns",
        "absent.inp": "cannot open",
        "empty.inp": r"no \*NODE",
        "twice.inp": "two nodes of one number",
        "damaged.vtu": "cannot be read as a mesh",
        "solid.mat": "cannot be read as a mesh",
    }.items():
        with refused(cause):
            load(name)
    monkeypatch.setitem(sys.modules, "meshio", None)
    with refused("pip install meshio"):
        load("solid.vtu")


@needs_ccx
@pytest.mark.many_ranks
def test_a_deck_s_nodes_are_matched_by_number(folder):
    """They have gaps, stand in two cards and two files, and one is held in one direction only."""
    points = {p: np.array(p) / 8 for p in product(range(-2, 9), range(3), range(2))}
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    elements = [
        [(i + a, j + b, c) for c in (0, 1) for a, b in square] for i in range(8) for j in range(2)
    ]
    first, *lines = mesh("C3D8", points, elements).split("\n")
    once((folder / "more.inp").write_text, "\n".join([first, *lines[:20][::-1], ""]))
    deck = "\n".join([first, *lines[20:54], "*INCLUDE, INPUT=more.inp", *lines[54:]])
    deck += "*SOLID SECTION,ELSET=E,MATERIAL=STEEL\n*BOUNDARY\n13,2,2\n"
    once(run, folder / "job", deck + EXPORT)
    system = parlyap.load(folder / "job", forces="66.1", mesh=folder / "job.inp")
    K, R = system.K.dense(), system.layout.gather(system.K.near_null)
    free = np.linalg.eigh(K)[1][:, :5]
    assert R.shape[1] == 6 and not any("rigid" in text for text in system.notices)
    np.testing.assert_allclose(R @ np.linalg.lstsq(R, free, rcond=None)[0], free, atol=1e-8)
    assert [len(cells) for cells in read_mesh(folder / "job.inp").cells] == [16]
    once((folder / "block.inp").write_text, block("C3D8"))
    with refused("node 21, which .*block.inp lacks"):
        parlyap.load(folder / "job", forces="66.1", mesh=folder / "block.inp")


def test_a_deck_may_leave_out_zeros(folder):
    once((folder / "short.inp").write_text, "*NODE\n4\n7, 1.5\n2, , 2.d-1,\n9, 1, 2, 3, 0, 0, 1\n")
    found = read_mesh(folder / "short.inp")
    assert found.numbers.tolist() == [4, 7, 2, 9]
    assert found.points.tolist() == [[0, 0, 0], [1.5, 0, 0], [0, 0.2, 0], [1, 2, 3]]


@needs_ccx
def test_incompatible_modes_take_no_part_in_rigid_motions(folder):
    once(run, folder / "job", block("C3D8I").split("*NSET")[0] + EXPORT)
    system = parlyap.load(folder / "job", forces="20.1", mesh=folder / "job.inp")
    K, R = system.K.dense(), system.layout.gather(system.K.near_null)
    assert R.shape == (96, 6) and abs(K @ R).max() < 1e-10 * abs(K).max()


@needs_ccx
@pytest.mark.many_ranks
def test_incompatible_modes_do_not_swell_the_coarse_grid(folder):
    points = {p: np.array(p) / 8 for p in product(range(13), range(4), range(4))}
    square, corners = [(0, 0), (1, 0), (1, 1), (0, 1)], product(range(12), range(3), range(3))
    elements = [[(i + a, j + b, k + c) for c in (0, 1) for a, b in square] for i, j, k in corners]
    deck = mesh("C3D8I", points, elements) + "*SOLID SECTION,ELSET=E,MATERIAL=STEEL\n"
    once(run, folder / "job", deck + "*NSET,NSET=R,GENERATE\n1,16\n*BOUNDARY\nR,1,3\n" + EXPORT)
    system = parlyap.load(folder / "job", forces="208.3", mesh=folder / "job.inp")
    with ExitStack() as resources:
        fine = Level.of(QuadraticForm(Structure(system.M, system.M, system.K)), resources)
        first, *_ = aggregation(fine, True, system.K.near_null, 1, resources)
        assert first.getSize()[1] < system.layout.n / 4


@needs_ccx
def test_elements_that_meshio_does_not_know(folder):
    once(run, folder / "job", beam("B32R") + EXPORT)
    system = parlyap.load(folder / "job", forces="9.2", mesh=folder / "job.inp")
    assert any("solid elements" in text for text in system.notices)


@pytest.mark.parametrize("job", [parlyap.solve, lambda *a, **k: parlyap.reduce(*a, order=4, **k)])
def test_after_a_fallback_the_last_plan_is_that_of_mumps(job, caplog):
    with caplog.at_level(logging.INFO, "parlyap"):
        result = job(parlyap.System(*index_2()), solver="iterative")
    plans = [text for text in caplog.messages if text.startswith("plan")]
    assert result.factorizations and "a factorisation takes" in plans[-1]
    assert "multigrid" not in plans[-1] and "iterative" not in plans[-1]
