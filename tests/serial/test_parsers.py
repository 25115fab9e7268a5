"""The parsers that parlyap has of its own: right on good files, never wrong in silence on bad."""

import io
import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import truth
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from writers import matrix_market, petsc_bytes

from parlyap.errors import InputError
from parlyap.io.formats import read_variables
from parlyap.notices import Notices

matrices = arrays(
    float,
    array_shapes(min_dims=2, max_dims=2, max_side=5),
    elements=st.just(0.0) | st.floats(-1e30, 1e30),
)
SAMPLE = truth.random_model(6).A
SAMPLES = {
    "coordinate": matrix_market(SAMPLE).encode(),
    "array": matrix_market(SAMPLE.toarray()).encode(),
    "petsc 32": petsc_bytes(SAMPLE),
    "petsc 64": petsc_bytes(SAMPLE, ">i8"),
    "petsc round": petsc_bytes(SAMPLE.sign()),
}


def parsed(data):
    """The first matrix in the file, and the notices."""
    with tempfile.TemporaryDirectory() as folder:
        path, notices = Path(folder, "matrix"), Notices()
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return next(iter(read_variables(path, notices).values())), notices


def values(data):
    return truth.dense(parsed(data)[0]).tolist()


@given(matrices, st.booleans(), st.sampled_from(["general", "symmetric", "skew-symmetric"]))
def test_matrix_market_as_scipy_writes_it(M, sparse, symmetry):
    if symmetry != "general":
        M = M[: min(M.shape), : min(M.shape)]
        M = M + M.T if symmetry == "symmetric" else M - M.T
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, sp.coo_matrix(M) if sparse else M, symmetry=symmetry, precision=17)
    if symmetry == "skew-symmetric" and not sparse:  # old SciPys add the diagonal to these
        lines = [f"{v!r}\n" for v in M.T[np.triu_indices(len(M), 1)].tolist()]
        head = f"%%MatrixMarket matrix array real {symmetry}\n{len(M)} {len(M)}\n"
        buffer = io.BytesIO((head + "".join(lines)).encode())
    assert values(buffer.getvalue()) == M.tolist()


@given(matrices, st.booleans(), st.sampled_from([">i4", ">i8"]))
def test_petsc_round_trip(M, sparse, index):
    data = petsc_bytes(sp.csr_matrix(M) if sparse else M, index) + petsc_bytes(M[0], index)
    assert values(data) == M.tolist()


@given(
    matrices, st.sampled_from([" ", "\t", ",", ", ", ";"]), st.sampled_from(["\n", "\r\n", "\r"])
)
def test_table_round_trip(M, separator, end):
    text = "".join(separator.join(f"{v:.16e}" for v in row) + end for row in M)
    assert values(text) == M.tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("coordinate pattern symmetric\n2 2 2\n1 1\n2 1\n", [[1, 1], [1, 0]]),
        ("coordinate integer general\n1 2 3\n1 1 2\n1 2 7\n1 1 3\n", [[5, 7]]),
        ("array unsigned-integer general\n1 1\n7\n", [[7]]),
        ("coordinate real symmetric\n2 2 1\n1 2 1.0D+01\n", [[0, 10], [10, 0]]),
        ("COORDINATE Real General\n%\n\n  1\t1  1 \n\n 1 1 +.5E1\n% end\n", [[5]]),
    ],
)
def test_matrix_market_spellings(text, expected):
    assert values("%%MatrixMarket matrix " + text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "more than a triangle"),
        ("coordinate real general\n2 2 1\n0 1 1\n", "outside"),
        ("coordinate real general\n2 2 1\n1.5 1 1\n", "outside"),
        ("coordinate real general\n2 2 1\n1 1 1\n2 2 1\n", "declares 1 entries but holds 2"),
        ("coordinate real general\n2 2 1\n1 1 1,5\n", "line 3: '1,5' is not a number"),
        ("coordinate real general\n2 2 1\n1 1 1.#INF\n", "not a number"),
        ("coordinate real general\n2 2 1\n1 1 1 5\n", "4 numbers a line"),
        ("coordinate real genral\n2 2 0\n", "lacks a first line"),
    ],
)
def test_matrix_market_faults(text, message):
    with pytest.raises(InputError, match=message):
        parsed("%%MatrixMarket matrix " + text)


@pytest.mark.parametrize(
    ("text", "expected", "remark"),
    [
        ("1,5;2\n3;\N{MINUS SIGN}4,25\n", [[1.5, 2], [3, -4.25]], "decimal commas"),
        ("1,5\t2\n3\t4\n", [[1.5, 2], [3, 4]], "decimal commas"),
        ("1,0\n0,1\n", [[1, 0], [0, 1]], "two columns"),
        ('u1,u2\n"1.5","2",\n3,4,\n,,\n', [[1.5, 2], [3, 4]], "heading"),
        ("1.5,2,\n3,4,\n", [[1.5, 2], [3, 4]], "empty column"),
        ("0,1\n1.5,2\n3,4\n", [[1.5, 2], [3, 4]], "heading"),
        ('a,b\n"1,200.5",2\n"-3,000,000",4\n', [[1200.5, 2], [-3e6, 4]], "thousands"),
        ('"1,5",2\n3,"-4,25"\n', [[1.5, 2], [3, -4.25]], "decimal commas"),
        ('"1,5";2,5\n3;4\n', [[1.5, 2.5], [3, 4]], "decimal commas"),
        ("# inputs\n1 2\n\n3 4", [[1, 2], [3, 4]], "line break"),
    ],
)
def test_tables_say_how_they_were_read(text, expected, remark):
    M, notices = parsed(text)
    assert M.tolist() == expected and remark in " ".join(notices)


@pytest.mark.parametrize(
    "text",
    [
        "0,05\n1,25\n",
        "1 2\n3\n",
        "1,,2\n",
        ",0,1\n0,1.5,2\n",
        "1,234.5 2\n",
        "1 x\n2 3\n",
        "5% 1\n",
    ],
)
def test_ambiguous_tables_are_refused(text):
    with pytest.raises(InputError):
        parsed(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('"1,200",2\n3,4\n', 'the field "1,200", whose comma'),
        ('"1,200.5","1,5"\n', 'the field "1,5", whose comma'),
        ("force,torque\n", "the heading 'force,torque' and no numbers"),
        ('"u1";"u2"\nN;Nm\n\n', "no numbers below it"),
    ],
)
def test_a_refused_table_is_told_its_fault(text, message):
    with pytest.raises(InputError, match=message):
        parsed(text)


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "#NAME?"])
def test_a_spreadsheets_error_is_no_comment(cell):
    with pytest.raises(InputError, match="line 2.*not a number"):
        parsed(f"1.5,2\n{cell},4\n5,6\n")


@pytest.mark.parametrize("name", SAMPLES)
def test_no_truncation_passes_in_silence(name):
    for length in range(len(SAMPLES[name])):
        try:
            _, notices = parsed(SAMPLES[name][:length])
        except InputError:
            continue
        assert "cut short" in notices[0] and b"\n" not in SAMPLES[name][length:-1]


@settings(max_examples=600)
@given(st.sampled_from(list(SAMPLES)), st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_a_changed_byte_is_refused_or_changes_only_what_it_spells(name, where, byte):
    data = bytearray(SAMPLES[name])
    original = truth.dense(parsed(bytes(data))[0])
    data[int(where * len(data))] = byte
    try:
        M, notices = parsed(bytes(data))
    except InputError:
        return
    if not notices and M.shape == SAMPLE.shape:  # System refuses any other shape
        assert np.count_nonzero(truth.dense(M) != original) <= 2


def test_matlabs_three_versions_agree(models):
    v6, v7, v73 = (
        read_variables(models / f"formats/sparse_v{v}.mat", Notices()) for v in (6, 7, 7.3)
    )
    expected = scipy.io.loadmat(models / "formats/sparse_v7.mat")
    assert set(v6) == set(v7) == set(v73) and len(v73) > 4
    for name, M in v73.items():
        assert sp.csr_matrix(M).shape == expected[name].shape or not expected[name].size
        assert np.array_equal(sp.csr_matrix(M).toarray().ravel(), expected[name].toarray().ravel())


def test_petscs_own_samples(models):
    def first(name):
        return read_variables(models / "formats" / name, Notices())["0"].toarray()

    expected = first("ns-real-int32-float64")
    assert np.array_equal(first("ns-real-int64-float64"), expected)
    np.testing.assert_allclose(first("ns-real-int32-float32"), expected, rtol=1e-6)
    assert np.linalg.eigvalsh(first("spd-real-int32-float64")).min() > 0
    assert first("nh-complex-int32-float64").imag.any()
    assert first("tiny_system").shape[0] > 1
