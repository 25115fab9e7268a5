import numpy as np
import pytest
import scipy.linalg as sla
import truth
from mpi4py import MPI
from support import assert_same, refused, whole

from parlyap.models import generate

pytestmark = pytest.mark.many_ranks


@pytest.mark.parametrize(("dimension", "size"), [(2, 2), (2, 7), (3, 2), (3, 4)])
def test_finite_elements_are_the_tensor_products(dimension, size):
    h, up = 1 / (size + 1), np.eye(size, k=1)
    M, K = h * (4 * np.eye(size) + up + up.T) / 6, (2 * np.eye(size) - up - up.T) / h

    def product(factors):
        return factors[0] if len(factors) == 1 else np.kron(product(factors[1:]), factors[0])

    terms = [
        product([K + 5 * (i + 1) * (up - up.T) / 2 if j == i else M for j in range(dimension)])
        for i in range(dimension)
    ]
    model = whole(generate(f"convdiff{dimension}d", size, velocity=5))
    assert truth.distance(model.A, -sum(terms)) < 1e-14
    assert truth.distance(model.E, product([M] * dimension)) < 1e-14


def test_heat_has_the_laplacians_lowest_eigenvalue_and_averaging_outputs():
    model = whole(generate("heat2d", 20))
    assert sla.eigvalsh(model.A, model.E)[-1] == pytest.approx(-2 * np.pi**2, rel=3e-3)
    np.testing.assert_allclose(model.B.sum(axis=0), 0.04)
    np.testing.assert_allclose(model.C.sum(axis=1), 1)


def test_the_board_stores_and_conducts_as_its_parts_do():
    chips, slot, lid = 10**2 + 6**2 + 8**2, 2 * 40, 40**2  # areas in mm²
    copper, pad = 0.035 * (2 * lid - slot), 1.2 * 10**2
    parts = np.array(  # mm³, W/mK and J/m³K
        [
            (copper, 400, 3.45e6),
            (1.6 * lid - copper, 0.3, 2e6),
            (0.05 * chips, 2, 2e6),
            (0.75 * chips, 148, 1.66e6),
            (pad, 3, 2e6),
            (2 * lid - 0.8 * chips - pad, 0.03, 1.2e3),
            (lid, 200, 2.4e6),
        ]
    )
    conduction, capacity = 1e-9 * parts[:, 0] @ parts[:, 1:]
    with generate("board", 41) as board:  # on this grid every part's edges are those of elements
        layout = board.layout
        ones = np.ones((layout.n_local, 1))
        assert layout.inner(ones, board.E @ ones).item() == pytest.approx(capacity, rel=1e-12)
        # The temperature T = x, with a gradient of one, also loses 20 T² on both faces.
        x = 1e-3 * (np.arange(layout.start, layout.stop) // (41 * 20))[:, None]
        film = 2 * 20 * 0.04**4 / 3
        assert -layout.inner(x, board.A @ x).item() == pytest.approx(conduction + film, rel=1e-9)


def test_the_board_loses_through_its_faces_the_power_of_each_chip():
    model = whole(generate("board", 8))
    steady = np.linalg.solve(-model.A, model.B)
    areas = np.r_[0.5, np.ones(6), 0.5] * 0.04 / 7
    faces = steady.reshape(8, 8, 20, 3)[:, :, [0, -1]]
    np.testing.assert_allclose(20 * np.einsum("i,j,ijfc->c", areas, areas, faces), 1, rtol=1e-8)
    assert (model.C @ steady).argmax(axis=0).tolist() == [0, 1, 2]


def test_the_board_is_symmetric_and_the_same_on_any_number_of_ranks():
    alone = whole(generate("board", 8, comm=MPI.COMM_SELF))
    assert np.array_equal(alone.A, alone.A.T) and np.array_equal(alone.E, alone.E.T)
    assert_same(generate("board", 8), alone)


def test_fom_is_penzls():
    model = whole(generate("fom", 10))
    pairs = [[[-1, omega], [-omega, -1]] for omega in (100, 200, 400)]
    assert np.array_equal(model.A, sla.block_diag(*pairs, -np.diag(np.arange(1, 11))))
    assert model.B.ravel().tolist() == model.C.ravel().tolist() == [10] * 6 + [1] * 10


def test_springs_is_the_second_order_chain():
    K = 4 * (2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1))
    K[0, 0], s = 4, 0.7j
    expected = s * np.linalg.inv((4 * s**2 + 0.1 * s) * np.eye(5) + K)[:2, :2]
    assert (
        truth.distance(truth.transfer(whole(generate("springs", 5, damping=0.1)), s), expected)
        < 1e-13
    )


def test_impossible_models_are_refused():
    with refused("has no damping"):
        generate("heat2d", damping=1)
    with refused("size of 8 or more"):
        generate("board", 7)
    with refused("32-bit"):
        generate("heat3d", 2000)
