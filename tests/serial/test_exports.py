"""Exports of finite-element programs: right on good files, never wrong in silence on bad ones."""

import io
import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import truth
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from structures import chain
from writers import harwell_boeing, matrix_market, triplets

import parlyap
from parlyap.errors import InputError
from parlyap.io.formats import read_variables
from parlyap.io.unknowns import read_map
from parlyap.notices import Notices

entries = st.just(0.0) | st.floats(-1e30, 1e30)
matrices = arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=6), elements=entries)
MODEL = chain(6)
LABELS = [(-1, 1), (3, 1), (3, 2), (3, 6), (10, 2), (10, 6)]
ANSYS_NAMES = {1: "UX", 2: "UY", 6: "ROTZ"}
MAPS = {
    "ANSYS": "    Matrix Eqn          Node    DOF\n"
    + "".join(
        f"{k + 1:14d}{abs(n):14d}    {ANSYS_NAMES[d]:4}\n" for k, (n, d) in enumerate(LABELS)
    ),
    "CalculiX": "".join(f"{abs(node)}.{dof}\n" for node, dof in LABELS),
}


def symmetric(M):
    """With a full diagonal, as a stiffness matrix has."""
    M = M[: min(M.shape), : min(M.shape)]
    return M + M.T + np.diag(np.where(M.diagonal(), 0, 1.0))


def read(text, name="matrix", reader=lambda path: read_variables(path, Notices())[""]):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_text(text)
        found = reader(Path(folder, name))
    return truth.dense(getattr(found, "matrix", found))


def load(files, model=None, **options):
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text)
        options = {k: Path(folder, v) if str(v) in files else v for k, v in options.items()}
        return parlyap.load(model and Path(folder, model), **options)


@given(matrices, st.booleans(), st.integers(1, 5), st.booleans(), st.booleans())
def test_harwell_boeing_round_trip(M, is_symmetric, per_line, rutherford, packed):
    M = symmetric(M) if is_symmetric else M
    assert (
        read(harwell_boeing(M, is_symmetric, per_line, rutherford, packed)).tolist() == M.tolist()
    )


def test_harwell_boeing_as_scipy_writes_it():
    text = io.StringIO()
    scipy.io.hb_write(text, MODEL.K.tocsc())
    np.testing.assert_allclose(read(text.getvalue()), MODEL.K.toarray(), rtol=1e-15)


def test_fortrans_exponent_of_three_digits():
    text = harwell_boeing(np.array([[1.5e-120]])).replace("D-120", "-120")
    assert read(text) == pytest.approx(1.5e-120)


@given(matrices, st.sampled_from([sp.tril, sp.triu, sp.coo_matrix]), st.sampled_from([" ", ","]))
def test_one_triangle_is_mirrored_and_two_are_not(M, part, separator):
    M = symmetric(M)
    assert read(triplets(part(M), None, separator), "job.sti").tolist() == M.tolist()
    labelled = triplets(part(M), LABELS[: len(M)])
    assert read(labelled, "job_STIF1.mtx").tolist() == read(labelled).tolist() == M.tolist()


def test_a_nonsymmetric_matrix_stays_so():
    K = chain(6, "circulatory").K
    assert read(triplets(K), "job_STIF1.mtx").tolist() == K.toarray().tolist()


@given(st.data(), st.booleans())
def test_a_cut_harwell_boeing_file_is_refused(data, packed):
    text = harwell_boeing(MODEL.K, True, packed=packed)
    with pytest.raises(InputError):
        load(
            {"K": text[: data.draw(st.integers(0, len(text) - 27))], "M": text},
            K="K",
            M="M",
            forces=[0],
        )


@given(st.data(), st.sampled_from([None, LABELS]))
def test_a_stiffness_matrix_that_is_cut_short_of_its_last_unknown_is_refused(data, labels):
    text = triplets(sp.tril(MODEL.K).tocsr(), labels)
    cut = text[: data.draw(st.integers(0, len("".join(text.splitlines(True)[:-2]))))]
    with pytest.raises(InputError):
        load({"j.sti": cut, "j.mas": triplets(MODEL.M, labels)}, "j", forces=[0])


@given(st.data(), st.sampled_from(["0", "9", "-", ".", " ", "\n", "x", ",", "("]))
def test_damage_gives_a_matrix_or_a_message(data, character):
    samples = {
        "K.rsa": harwell_boeing(MODEL.K, True),
        "K.sti": triplets(sp.triu(MODEL.K)),
        "K.mtx": triplets(sp.tril(MODEL.K), LABELS),
    }
    name = data.draw(st.sampled_from(sorted(samples)))
    text, k = samples[name], data.draw(st.integers(0, len(samples[name]) - 1))
    try:
        files = {name: text[:k] + character + text[k + 1 :], "mass": matrix_market(MODEL.M)}
        assert load(files, K=name, M="mass", forces=[0]).n == 6
    except InputError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize("kind", MAPS)
def test_places_by_node(kind):
    files = {"K": matrix_market(MODEL.K), "M": matrix_market(MODEL.M), "map": MAPS[kind]}
    options = {"K": "K", "M": "M", "dof_map": "map"}
    system = load(files, forces="3.UY,10.6,0", sensors=["10.uy"], **options)
    assert system.B.argmax(axis=0).tolist() == [2, 5, 0] and system.Ct.argmax() == 4
    for place, message in (("4.UX", "node 4"), ("3.UZ", "only .* 2 .UY"), ("6", "from 0 to 5")):
        with pytest.raises(InputError, match=message):
            load(files, forces=place, **options)
    with pytest.raises(InputError, match="--dof-map"):
        load(files, forces="3.UY", K="K", M="M")


@given(st.data(), st.sampled_from(sorted(MAPS)))
def test_a_cut_map_is_refused(data, kind):
    text = MAPS[kind][: data.draw(st.integers(0, len(MAPS[kind]) - 6))]
    with pytest.raises(InputError):
        read(text, reader=lambda path: read_map(path, 6))


@pytest.mark.parametrize("labels", [None, LABELS])
def test_a_mass_matrix_may_end_early(labels):
    M = sp.diags([1.0, 0, 2, 0, 0, 0]).tocsr()
    M.eliminate_zeros()
    files = {"j_STIF1.mtx": triplets(sp.tril(MODEL.K), labels), "j_MASS1.mtx": triplets(M, labels)}
    system = load(files, "j", forces="3.2" if labels else [2])
    assert system.M.dense().tolist() == M.toarray().tolist() and system.B.argmax() == 2


def test_triplets_in_a_plain_text_file():
    files = {"k.txt": triplets(sp.triu(MODEL.K)), "m.csv": triplets(MODEL.M, None, ",")}
    system = load(files, K="k.txt", M="m.csv", forces=[5])
    assert system.K.dense().tolist() == MODEL.K.toarray().tolist()


@pytest.mark.parametrize("letter", "DEC")
def test_a_square_d_e_or_c_is_the_damping(letter):
    matrices = {"M": MODEL.M, "K": MODEL.K, "B": MODEL.B, letter: MODEL.D}
    system = load({f"m_{name}.mtx": matrix_market(M) for name, M in matrices.items()}, "m")
    assert system.damping.dense().tolist() == MODEL.D.toarray().tolist()
    assert f"{letter} in" in " ".join(system.notices) and system.p == 2


@pytest.mark.parametrize(
    ("name", "message"),
    [("ansys_hb/sparse.full", "HBMAT"), ("nastran/ascii_fabiola.op4", "OUTPUT4.*Export")],
)
def test_binary_exports_are_named(models, name, message, tmp_path):
    (tmp_path / "export").write_bytes((models / "exports" / name).read_bytes())
    with pytest.raises(InputError, match=message):
        parlyap.load(tmp_path / "export")


def test_an_extension_in_capitals(tmp_path):
    path = tmp_path / "K.STI"
    path.write_text("1 1 4.5\n1 2 -1.25\n2 2 3.5\n")
    [found] = read_variables(path, Notices()).values()
    assert found.matrix.toarray().tolist() == [[4.5, -1.25], [-1.25, 3.5]]
