"""The commands on good input."""

import json
import os
import pty
import re
import sys
from pathlib import Path

import h5py
import matplotlib.image
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
import truth
from shell import PARLYAP, ROOT, complaint, finish, parlyap, start, summary


def stored(path):
    with h5py.File(path) as file:
        return file["Z"][()], dict(file.attrs)


@pytest.mark.quick
@pytest.mark.parametrize("ranks", [0, 2, 3])
def test_solve_and_verify(heat, ranks):
    facts = summary("solve", heat, "-o z.h5 --gramian observability --inputs 0,2", ranks=ranks)
    Z, attributes = stored("z.h5")
    model = truth.read_h5(heat).dual()
    residual = truth.residual(model._replace(B=model.B[:, [0, 2]]), Z)
    assert facts["converged"] and attributes["converged"] and residual <= 1e-10
    assert facts["rank"] == Z.shape[1] and facts["seconds"] > 0
    assert 0 < facts["factorizations"] < facts["steps"]
    assert summary("verify", heat, "z.h5", ranks=2)["residual"] == pytest.approx(residual, rel=1e-3)
    assert summary("info z.h5")["residual"] == facts["residual"]


@pytest.mark.parametrize("name", ["q.mtx", "q.npz", "q.mat"])
def test_riccati_takes_a_sparse_weight(name):
    rng = np.random.default_rng(0)
    A, B, C = -np.diag([1.0, 2, 3, 4]), rng.random((4, 2)), rng.random((3, 4))
    Q = sp.csr_matrix([[2.0, 1, 0], [1, 2, 0], [0, 0, 0]])
    scipy.io.savemat("plant.mat", {"A": A, "B": B, "C": C})
    scipy.io.mmwrite("q.mtx", Q)
    sp.save_npz("q.npz", Q)
    scipy.io.savemat("q.mat", {"Q": Q})
    parlyap("riccati plant.mat -o x.h5 -Q", name)
    Z = stored("x.h5")[0]
    X = scipy.linalg.solve_continuous_are(A, B, C.T @ Q @ C, np.eye(2))
    np.testing.assert_allclose(Z @ Z.T, X, atol=1e-8)
    assert summary("verify plant.mat x.h5")["converged"]


def test_a_file_may_be_named_like_an_option():
    np.savetxt("A", -np.eye(2))
    np.savetxt("B", np.ones((2, 1)))
    assert summary("info -A A -B B")["states"] == 2


def test_the_large_rail(models):
    path = models / "rail/rail_79841.mat"
    facts = summary("solve", path, "-o z.h5", ranks=2)
    assert facts["converged"] and facts["factorizations"] <= 12
    assert truth.residual(truth.read_mat(path), stored("z.h5")[0]) <= 1e-10


@pytest.mark.quick
def test_a_missed_tolerance_is_written_and_marked(heat):
    done = parlyap("solve", heat, "-o z.h5 --max-steps 3 --shifts -10,-1e3", ranks=2, status=3)
    assert "--max-steps" in complaint(done) and "mirrored" in done.stderr
    Z, attributes = stored("z.h5")
    assert not attributes["converged"]
    assert attributes["residual"] == pytest.approx(truth.residual(truth.read_h5(heat), Z), rel=0.03)
    parlyap("verify", heat, "z.h5", status=3)


def test_verify_does_not_believe_the_file(heat):
    parlyap("solve", heat, "-o z.h5")
    with h5py.File("z.h5", "r+") as file:
        file["Z"][1000, 0] *= 1 + 1e-6
    assert not summary("verify", heat, "z.h5", status=3)["converged"]


def test_petsc_options_reach_the_shifted_solver(heat):
    done = parlyap(
        "solve",
        heat,
        "-o z.h5 -parlyap_ksp_type cg -parlyap_pc_type none -parlyap_ksp_max_it 2",
        ranks=2,
        status=1,
    )
    assert "'cg' failed" in complaint(done)


@pytest.mark.parametrize("ranks", [0, 2])
def test_progress_is_redrawn_on_a_terminal_and_plain_in_a_log(heat, ranks):
    logged = parlyap("solve", heat, "-o z.h5", ranks=ranks).stderr
    assert logged.count("plan: ") == 1 and "\nstep " in logged and "\033" not in logged
    screen, terminal = pty.openpty()
    finish(start(PARLYAP, "solve", heat, "-o", "z.h5", ranks=ranks, stderr=terminal))
    shown = os.read(screen, 10**5).decode()
    assert "\r[###" in shown and max(map(len, re.split("\033\\[K|[\r\n]", shown))) < 80


def test_long_phases_show_their_own_progress(heat):
    log = parlyap("reduce", heat, "-o rom.h5 --method irka --order 4").stderr
    for text in ("\nstep ", "\nIRKA: ", "measuring the error", "writing rom.h5"):
        assert text in log
    log = parlyap("analyze", heat, "--h2 --frequencies 1,2").stderr
    assert "\nstep " in log and "solving the full model: point" in log


def test_a_misspelt_petsc_option_gets_a_notice(heat):
    options = "-parlyap_mat_mumps_icntl_7 0 -parlyap_pc_typ gamg"
    [notice] = summary("solve", heat, "-o z.h5", options, ranks=2)["notices"]
    assert "has not used -parlyap_pc_typ:" in notice
    options = "--solver iterative -parlyap_pc_gamg_threshold 0.02 -parlyap_pc_gamg_treshold 0.1"
    [notice] = summary("solve", heat, "-o z.h5", options)["notices"]
    assert "has not used -parlyap_pc_gamg_treshold:" in notice


def test_plot_of_a_range(heat):
    parlyap("reduce", heat, "-o rom.h5 --order 4")
    parlyap("plot rom.h5 -o part.svg --frequencies 2e3:3e5", ranks=2)
    ticks = set(re.findall(r"10\^\{(\d)\}", Path("part.svg").read_text()))
    assert {"4", "5"} <= ticks and not {"2", "6"} & ticks
    for wrong in ("10:1", "0:10", "ten", "1:inf"):
        done = parlyap("plot rom.h5 -o no.png --frequencies", wrong, status=2)
        assert "no rising range" in done.stderr


def test_plot_of_one_channel(heat):
    parlyap("reduce", heat, "-o rom.h5 --order 6")
    parlyap("plot rom.h5 -o one.svg --channel 3,1")
    assert "from input 1 to output 3" in Path("one.svg").read_text()
    assert "last channel is 3,3" in complaint(
        parlyap("plot rom.h5 -o no.png --channel 4,0", status=2)
    )


@pytest.mark.parametrize(
    ("method", "name"), [("bt", "rom.h5"), ("pork", "rom.mat"), ("irka", "rom.h5")]
)
def test_reduce_analyze_and_plot(models, method, name):
    path = models / "rail/rail_371.mat"
    facts = summary("reduce", path, f"-o {name} --method {method} --order 6 --inputs 1", ranks=2)
    assert facts["converged"] and summary("info", name)["order"] == 6
    reduced = (truth.read_mat if name.endswith("mat") else truth.read_h5)(name)
    analysis = summary("analyze", name, "--h2 --hsv --frequencies 1e-3:1:4")
    assert analysis["h2_norm"] == pytest.approx(truth.h2_norm(reduced))
    assert np.array(analysis["imag"][-1]) == pytest.approx(truth.transfer(reduced, 1j).imag)
    assert "full model at" in parlyap("plot", name, "-o figure.png", ranks=2).stderr
    assert matplotlib.image.imread("figure.png").std() > 0.05
    if method == "bt":
        with h5py.File(name) as file:
            assert 1 <= file["error_bound"][()] / (2 * file["hsv"][6:].sum()) < 1 + 1e-4


def test_analyze_lists_modes_and_the_peak_gain(models):
    words = "analyze", models / "slicot/build.mat", "--modes 3 --hinf"
    facts, text = summary(*words, ranks=2), parlyap(*words).stdout
    assert "h2_norm" not in facts and "None" not in text
    assert [facts["hinf_norm"], facts["hinf_frequency"]] == pytest.approx([0.00527633, 5.20608])
    lowest = abs(np.linalg.eigvals(truth.dense(truth.read_mat(words[1]).A))).min() / (2 * np.pi)
    assert facts["modes"][0]["frequency_hz"] == pytest.approx(lowest) and f"{lowest:.6g}" in text


def test_info_takes_an_export_in_parts(models):
    K, M = (models / f"exports/ansys_hb/{letter}MatrixTMD.matrix" for letter in "KM")
    done = parlyap("info -K", K, "-M", M, "--rayleigh 1,0 --json", ranks=2)
    facts = json.loads(done.stdout)
    assert facts["kind"] == "second-order model" and "inputs" not in facts
    assert "sensors" not in done.stderr
    with_forces = summary("info -K", K, "-M", M, "--rayleigh 1,0 --forces 0,1")
    assert with_forces == {**facts, "inputs": 2, "outputs": 2}


def test_the_gain_axis_does_not_follow_a_response_that_vanishes(monkeypatch):
    from parlyap.api.frequencies import Frequencies
    from parlyap.cli import figures

    omega = np.geomspace(1, 1e4, 50)
    full, reduced = (G[:, None, None] for G in (np.exp(-((1j * omega) ** 0.5)), 1 / (1j * omega)))
    curves = {"full": (omega, full), "reduced": (omega, reduced), "error": (omega, full - reduced)}
    drawn = []
    monkeypatch.setattr(figures, "_save", lambda figure, _: drawn.append(figure))
    figures.draw_model(
        Path(), {"order": 1, "method": "bt"}, {}, curves, None, Frequencies(np.zeros(0))
    )
    [axes] = (axes for axes in drawn[0].axes if axes.get_title() == "Response")
    low, high = axes.get_ylim()
    assert abs(full).min() < 1e-30 and 1e-6 < low < 1e-4 and 1 < high < 100


def test_convert_and_info(models):
    parlyap("convert", models / "rail/rail_1357_c60", "-o rail.h5", ranks=2)
    expected = scipy.io.loadmat(models / "rail/rail_1357.mat")
    assert (expected["E"] != truth.read_h5("rail.h5").E).nnz == 0
    assert summary("info rail.h5", ranks=2)["states"] == 1357
    assert summary("info", models / "formats/tiny_system")["matrices"] == ["0 4×4", "1 4"]
    sample = models / "formats/tiny_system"
    assert summary("convert -A", sample, "-B", Path(f"{sample}:1"), "-o tiny.h5")["states"] == 4


@pytest.mark.quick
def test_doctor():
    facts = summary("doctor", ranks=2)
    assert facts["ranks"] == 2 and facts["mumps"] and facts["test_residual"] <= 1e-10


@pytest.mark.timeout(660)
def test_the_papers_figures(models):
    script = ROOT / "scripts/reproduce_paper.py"
    process = start(sys.executable, script, models / "rail/rail_1357.mat", ranks=2)
    out = finish(process, timeout=600).stdout  # two minutes on a busy machine
    assert "theta 0.242, error 0.08212" in out and "q = 120: theta 1.547, error 9.78e-10" in out
    assert Path("paper.png").stat().st_size > 10_000
