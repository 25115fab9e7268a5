import numpy as np
import pytest
import scipy.sparse as sp
import truth
from mpi4py import MPI
from support import WORLD, assert_same, outer, refused

import parlyap
from parlyap.parallel.stack import PETSc

pytestmark = [pytest.mark.core, pytest.mark.many_ranks]

MODEL = truth.random_model(12, m=2, p=3)
SPARSE_FORMATS = ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")


def mat(M, kind="aij", lopsided=False, comm=WORLD):
    """With ``lopsided`` the last rank owns all rows."""
    M = truth.dense(M)
    sizes = [((n if comm.rank == comm.size - 1 else 0) if lopsided else None, n) for n in M.shape]
    handle = PETSc.Mat().create(comm)
    handle.setSizes(sizes)
    handle.setType(kind)
    handle.setUp()
    rows = range(*handle.getOwnershipRange())
    handle.setValues(rows, range(M.shape[1]), M[rows])
    handle.assemble()
    return handle


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "form", [*SPARSE_FORMATS, sp.csr_array, truth.dense, np.matrix, np.ndarray.tolist]
)
def test_every_scipy_and_numpy_form(form):
    def converted(M):
        if isinstance(form, str):
            return sp.csr_matrix(M).asformat(form)
        return form(truth.dense(M))

    assert_same(parlyap.System(*map(converted, MODEL)), MODEL)


def test_unsorted_and_repeated_indices_are_summed_and_left_as_they_were():
    A = sp.csr_matrix(([1, -3, -1, -2], [1, 0, 1, 1], [0, 2, 4]), dtype=np.int8)
    B = np.array([True, False])
    system = parlyap.System(A, B, C=np.array([1, 2], np.uint8), D=0)
    assert_same(system, truth.Model(np.array([[-3, 1], [0, -3]]), [[1], [0]], [[1, 2]], [[0]]))
    assert A.indices.tolist() == [1, 0, 1, 1] and not system.notices


def test_small_integers_do_not_overflow_when_summed():
    A = sp.coo_matrix((np.array([-100, -100], np.int8), ([0, 0], [0, 0])))
    assert parlyap.System(A, [1]).A.dense().item() == -200


def test_inputs_are_neither_changed_nor_kept(capfd):
    model = truth.random_model(12, m=2, p=3)
    system = parlyap.System(*model)
    parlyap.reduce(system, order=2)
    assert_same(system, model)
    model.A.data[:], model.B[:], model.C[:], model.D[:] = 0, 0, 0, 0
    assert_same(system, MODEL)
    assert capfd.readouterr() == ("", "")


def test_transposed_blocks_get_a_notice():
    system = parlyap.System(MODEL.A, MODEL.B.T, MODEL.C.T, MODEL.D.T, MODEL.E)
    assert_same(system, MODEL)
    assert len(system.notices) == 3


def test_empty_and_really_real_matrices():
    system = parlyap.System(MODEL.A + 0j, MODEL.B + 0j, MODEL.C, np.zeros((0, 0)), [])
    assert_same(system, MODEL._replace(D=np.zeros((3, 2)), E=None))


@pytest.mark.parametrize("lopsided", [False, True])
def test_petsc_mats_in_the_callers_layout(lopsided):
    A, E = mat(MODEL.A, lopsided=lopsided), mat(MODEL.E, "baij")
    system = parlyap.System(A, mat(MODEL.B, "dense"), mat(MODEL.C), MODEL.D, E)
    assert_same(system, MODEL)
    result = parlyap.solve(system, method="adi")
    assert result.Z.rows == range(*A.getOwnershipRange())
    assert truth.distance(outer(result), truth.gramian(MODEL)) < 1e-9
    assert A.norm() == pytest.approx(np.linalg.norm(MODEL.A.toarray()))


def test_vecs_and_local_rows():
    A = mat(MODEL.A)
    rows, c = slice(*A.getOwnershipRange()), A.createVecRight()
    c.array[:] = MODEL.C[0, rows]
    assert_same(parlyap.System(A, MODEL.B[rows], c), truth.Model(MODEL.A, MODEL.B, MODEL.C[:1]))


def test_solves_on_sub_communicators_are_independent():
    comm = WORLD.Split(WORLD.rank % 2)
    model = truth.random_model(30, seed=WORLD.rank % 2)
    with parlyap.System(mat(model.A, comm=comm), model.B, E=model.E) as system:
        assert system.comm.size == comm.size
        assert truth.distance(outer(parlyap.solve(system)), truth.gramian(model)) < 1e-9


def test_the_hosts_messages_and_options_are_left_alone():
    options = PETSc.Options()
    options["ksp_type"], options["pc_type"] = "richardson", "none"
    buffer = np.zeros(1)
    pending = WORLD.Irecv(buffer, MPI.ANY_SOURCE, MPI.ANY_TAG)
    before = options.getAll()
    assert parlyap.solve(parlyap.System(*MODEL), method="adi").converged
    assert options.getAll() == before and not pending.Test()
    WORLD.Send(np.ones(1), WORLD.rank)
    pending.Wait()
    del options["ksp_type"], options["pc_type"]


def with_entry(M, value):
    M = truth.dense(M).astype(type(value))
    M[-1, 1] = value
    return M


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.ones((12, 11))}, "A is 12×11.*square"),
        ({"E": np.eye(11)}, "E is 11×11.*12×12"),
        ({"B": np.ones((11, 2))}, "B is 11×2.*12 rows"),
        ({"C": np.ones((3, 13))}, "C is 3×13.*12 columns"),
        ({"D": np.ones((3, 3))}, "D is 3×3.*3×2"),
        ({"D": 1.0}, "D is 1×1.*3×2"),
        ({"B": None}, "B is empty or missing"),
        ({"A": "text"}, "matrix of numbers"),
        ({"B": np.ones((12, 2, 2))}, "3 dimensions"),
        ({"A": with_entry(MODEL.A, np.nan)}, "A has NaN at row 11, column 1"),
        ({"B": with_entry(MODEL.B, -np.inf)}, "B has Inf at row 11, column 1"),
        ({"C": with_entry(MODEL.C, np.nan)}, "C has NaN at row 2, column 1"),
        ({"E": with_entry(MODEL.E, 1j)}, "E has the complex entry 1j at row 11"),
        ({"comm": 3}, "communicator"),
    ],
)
def test_refusals(changes, message):
    with refused(message):
        parlyap.System(**{**MODEL.variables(), **changes})


@pytest.mark.skipif(WORLD.size == 1, reason="needs ranks that can differ")
def test_ranks_that_disagree_are_told_so():
    with refused("differs between ranks"):
        parlyap.System(MODEL.A, np.ones((12, 1 + WORLD.rank)))
    with refused("differs between ranks"):
        parlyap.System(MODEL.A, MODEL.B, E=None if WORLD.rank else MODEL.E)
