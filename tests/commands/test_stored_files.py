"""Files of every released format version open, whole. The fixtures are never written again."""

import shutil
from pathlib import Path

import h5py
import pytest
import truth
from shell import ROOT, parlyap, summary

pytestmark = pytest.mark.quick


@pytest.fixture(
    autouse=True, params=sorted((ROOT / "tests/fixtures").iterdir()), ids=lambda p: p.name
)
def _copies(request, _in_a_fresh_folder):
    shutil.copytree(request.param, Path.cwd(), dirs_exist_ok=True)


def test_the_model():
    parlyap("convert model.h5 -o again.h5", ranks=2)
    for old, new in zip(truth.read_h5("model.h5"), truth.read_h5("again.h5"), strict=True):
        assert truth.distance(new, old) == 0


def test_the_result():
    facts = summary("info result.h5")
    assert (facts["gramian"], facts["inputs"]) == ("observability", [1]) and facts["obliqueness"]
    assert summary("verify model.h5 result.h5", ranks=2)["residual"] <= 1e-10
    parlyap("plot result.h5 -o figure.png")


@pytest.mark.parametrize("name", ["reduced.h5", "reduced.mat"])
def test_the_reduced_model(name):
    with h5py.File("reduced.h5") as file:
        hsv = file["hsv"][()]
    assert summary("info", name)["error_bound"] == pytest.approx(2 * hsv[5:].sum())
    assert summary("analyze --hsv", name)["hsv"] == pytest.approx(hsv[:5])
    parlyap("plot", name, "-o figure.png --model model.h5")


@pytest.mark.parametrize("method", ["adi", "rksm"])
def test_the_checkpoint(method):
    done = parlyap(f"solve model.h5 -o z.h5 --method {method} --checkpoint {method}.ckpt")
    assert f"resumed from {method}.ckpt at step 4" in done.stderr
    with h5py.File("z.h5") as file:
        assert file["shifts"][:4].tolist() == [2, 5 + 4j, 5 - 4j, 30]
        assert truth.residual(truth.read_h5("model.h5"), file["Z"][()]) <= 1e-10
