import numpy as np
import pytest
import truth
from mpi4py import MPI
from structures import chain
from support import WORLD, once, outer, refused

import parlyap

pytestmark = pytest.mark.many_ranks

MODEL = truth.random_model(500)


@pytest.fixture(scope="module")
def system():
    return parlyap.System(*MODEL)


def interrupted(system, path, at, **options):
    def monitor(steps, _):
        return steps >= at and system.comm.rank == system.comm.size - 1

    with pytest.raises(parlyap.ConvergenceError, match="stopped") as caught:
        parlyap.solve(system, checkpoint=path, checkpoint_interval=0, monitor=monitor, **options)
    return caught.value.result


def resumed(system, path, tol=1e-10, **options):
    """The result, and the step count after the first sweep."""
    seen = []
    result = parlyap.solve(
        system, tol, checkpoint=path, monitor=lambda k, _: seen.append(k), **options
    )
    assert truth.residual(MODEL, result.Z.gather()) <= tol
    return result, seen[0] if seen else None


@pytest.mark.core
@pytest.mark.parametrize("shifts", ["auto", [1, 4 + 3j, 4 - 3j, 30]])
@pytest.mark.parametrize("method", ["adi", "rksm"])
def test_resumes_on_other_ranks_and_groups(system, folder, method, shifts):
    options = {"method": method, "shifts": shifts}
    path = folder / "run.ckpt"
    first = once(
        lambda: interrupted(parlyap.System(*MODEL, comm=MPI.COMM_SELF), path, 3, **options).steps
    )
    second = interrupted(system, path, first + 3, groups=1, **options)
    result, start = resumed(system, path, **options)
    assert start > second.steps > first
    assert np.array_equal(result.shifts[: second.steps], second.shifts)
    if shifts != "auto":
        assert np.array_equal(result.shifts[:12], shifts * 3)
    assert truth.distance(outer(result), outer(parlyap.solve(system, **options))) < 1e-8


@pytest.mark.parametrize("method", ["adi", "rksm"])
def test_a_tighter_tolerance_continues_a_finished_run(system, folder, method):
    path = folder / "run.ckpt"
    loose, _ = resumed(system, path, 1e-4, method=method)
    before = path.read_bytes()
    again, start = resumed(system, path, 1e-4, method=method)
    assert (again.factorizations, again.steps, start) == (0, loose.steps, None)
    _, start = resumed(system, path, 1e-12, method=method)
    assert start > loose.steps and path.read_bytes().startswith(before)


@pytest.mark.parametrize("damage", ["cut", "zeroed", "garbage"])
def test_a_torn_record_costs_only_its_own_steps(system, folder, damage):
    path = folder / "run.ckpt"
    kept = interrupted(system, path, 6).steps
    whole = len(path.read_bytes())
    interrupted(system, path, kept + 1)

    def tear():
        data = path.read_bytes()
        middle = whole + 4200
        tails = {"cut": b"", "zeroed": bytes(len(data) - middle), "garbage": b"\xff" * 99999}
        path.write_bytes(data[:middle] + tails[damage])

    once(tear)
    assert kept < resumed(system, path)[1] <= kept + 2 * WORLD.size
    assert resumed(system, path)[0].factorizations == 0


def test_a_checkpoint_of_anything_else_is_refused_and_kept(system, folder):
    path = folder / "run.ckpt"
    interrupted(system, path, 2)
    before, nudged = path.read_bytes(), MODEL.A.copy()
    nudged.data[-1] *= 1 + 1e-15
    for other, options in (
        (parlyap.System(*MODEL._replace(A=nudged)), {}),
        (system, {"inputs": [1, 0]}),
        (system, {"gramian": "observability"}),
    ):
        with refused("belongs to another model"):
            parlyap.solve(other, checkpoint=path, **options)
    with refused("is of --method adi"):
        parlyap.solve(system, checkpoint=path, method="rksm")
    once((folder / "notes.txt").write_text, "my notes")
    with refused("no checkpoint"):
        parlyap.solve(system, checkpoint=folder / "notes.txt")
    assert path.read_bytes() == before and (folder / "notes.txt").read_text() == "my notes"


@pytest.mark.parametrize("then", ["iterative", "direct"])
@pytest.mark.parametrize("first", ["iterative", "direct"])
def test_resumes_with_either_solver(system, folder, first, then):
    path = folder / "run.ckpt"
    stopped = interrupted(system, path, 5, solver=first)
    result, start = resumed(system, path, solver=then)
    assert start > stopped.steps
    assert np.array_equal(result.shifts[: stopped.steps], stopped.shifts)


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        ("bt", "plain"),
        ("pork", "plain"),
        ("lqg", "plain"),
        ("bt", "unstable"),
        ("sobt", "structure"),
    ],
)
def test_a_reduction_resumes_on_other_ranks(folder, method, kind):
    def reduce(comm, monitor=None, path=folder / "run.ckpt"):
        if kind == "structure":
            system = parlyap.SecondOrderSystem(**chain(120).arguments(), comm=comm)
        else:
            model = truth.random_model(80, mass="symmetric")
            model = model._replace(A=model.A + 1.5 * model.E) if kind == "unstable" else model
            system = parlyap.System(*model, comm=comm)
        options = {"keep_unstable": kind == "unstable", "monitor": monitor, "checkpoint": path}
        return parlyap.reduce(system, method, 12, checkpoint_interval=0, **options)

    def stop_early():
        with pytest.raises(parlyap.ConvergenceError, match="stopped"):
            reduce(MPI.COMM_SELF, lambda steps, _: steps >= 5)

    once(stop_early)
    seen = []
    rom, expected = reduce(WORLD, lambda steps, _: seen.append(steps)), reduce(WORLD, path=None)
    assert seen[0] > 5 and rom.error_measured < 3 * expected.error_measured
    if rom.hsv is not None:
        np.testing.assert_allclose(rom.hsv[:6], expected.hsv[:6], rtol=1e-6)


def test_a_reduction_refuses_the_checkpoint_of_another_job(system, folder):
    path = folder / "run.ckpt"
    parlyap.reduce(system, order=4, checkpoint=path)
    with refused("is of reduce --method bt"):
        parlyap.reduce(system, "lqg", 4, checkpoint=path)
    with refused("another model"):
        parlyap.reduce(parlyap.System(*MODEL._replace(C=2 * MODEL.C)), order=4, checkpoint=path)
