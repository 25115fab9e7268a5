"""Whatever a model's files hold is used, or named in a notice or a refusal."""

import re

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import truth
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from structures import chain
from support import once, refused
from writers import harwell_boeing, matrix_market, save_mat73, triplets

import parlyap
from parlyap.analysis import frequency_response

FIRST = truth.random_model(5, m=2, p=3).variables()
CHAIN = chain(6)
M, DAMPING, K, B = CHAIN.M, CHAIN.D, CHAIN.K, CHAIN.B
F, G = np.random.default_rng(0).standard_normal((2, 3, 6))
SECOND = {"M": M, "K": K, "B": B, "damping": DAMPING}
MECHSS = {"M": M, "C": DAMPING, "K": K, "B": B, "F": F, "G": G, "D": np.zeros((3, 2)), "ts": 0}
PYMOR = {"M": M, "E": DAMPING, "K": K, "B": B, "Cp": F, "Cv": G}


def saved(folder, variables, name="m.mat"):
    once(scipy.io.savemat, folder / name, variables)
    return folder / name


def written(folder, files):
    once(lambda: [(folder / name).write_text(text) for name, text in files.items()])


def named(system, name):
    return bool(re.search(rf"\b{re.escape(name)}\b.*not use|not use.*\b{name}\b", notices(system)))


def notices(system):
    return "\n".join(system.notices)


def assert_response(system, B, F, G):
    s = 0.7j
    expected = (F + s * G) @ np.linalg.solve((s * s * M + s * DAMPING + K).toarray(), B)
    np.testing.assert_allclose(frequency_response(system, [0.7])[0], expected, rtol=1e-9)


@pytest.mark.parametrize("variables", [MECHSS, PYMOR], ids=["MATLAB", "pyMOR"])
def test_second_order_outputs_under_their_other_names(folder, variables):
    written(folder, {f"set_{k}.mtx": matrix_market(v) for k, v in variables.items() if k != "ts"})
    lower = {name.lower(): value for name, value in variables.items()} | {"K": K}
    del lower["k"]
    for model in (saved(folder, variables), saved(folder, {"sys": lower}, "s.mat"), folder / "set"):
        system = parlyap.load(model)
        assert_response(system, B, F, G)
        assert "not use" not in notices(system)


def test_matlabs_model_with_as_many_ports_as_unknowns(folder):
    one = np.eye(6)
    variables = MECHSS | {"B": one, "F": 2 * one, "G": 3 * one, "D": 0 * one}
    assert_response(parlyap.load(saved(folder, variables)), one, 2 * one, 3 * one)


def test_a_second_order_feedthrough_is_named(folder):
    system = parlyap.load(saved(folder, MECHSS | {"D": np.ones((3, 2))}))
    assert_response(system, B, F, G)
    assert named(system, "D")


def test_a_load_and_a_gyroscopic_term_are_no_outputs(folder):
    variables = {"M": M, "C": DAMPING, "K": K, "F": np.ones(6), "G": sp.eye(6, k=1)}
    system = parlyap.load(saved(folder, variables), forces=[2])
    assert_response(system, np.eye(6, 1, -2), np.eye(1, 6, 2), 0)
    assert named(system, "F") and named(system, "G")


@pytest.mark.parametrize("name", ["ts", "TS", "Dt", "tsamp", "sampling_time", "SampleTime"])
def test_sample_times(folder, name):
    path = saved(folder, FIRST | {name: 0.25})
    assert parlyap.load(path).dt == parlyap.load(A=path, B=path).dt == 0.25
    assert parlyap.load(path, dt=0).dt is None
    path = saved(folder, {"sys": FIRST | {name: 0.25}}, "struct.mat")
    assert parlyap.load(A=f"{path}:sys.A", B=f"{path}:sys.B").dt == 0.25
    path = saved(folder, SECOND | {name: 0.25}, "second.mat")
    for model in ({"model": path}, {"K": path, "M": path, "B": path}):
        with refused(f"sample time {name} = 0.25.*--dt 0"):
            parlyap.load(**model)
    assert parlyap.load(path, dt=0).is_second_order


def test_a_sample_time_that_may_be_anothers_is_named(folder):
    others = {f"x{k}": np.ones(5) for k in range(40)}
    path = saved(folder, {"sys": FIRST, **others, "options": {"Ts": 0.1}})
    system = parlyap.load(path, B=saved(folder, {"B": FIRST["B"], "ts": 0.2}, "input.mat"))
    assert system.dt is None and named(system, "options.Ts") and named(system, "ts")


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([FIRST, SECOND]),
    st.sampled_from(["F", "G", "N", "Cp", "cp", "A2", "Kg", "InputDelay", "h", "alpha"]),
    st.sampled_from([np.ones((1, 1)), np.ones((4, 4)), sp.eye(7, 2)]),
    st.booleans(),
    st.sampled_from([scipy.io.savemat, save_mat73]),
)
def test_any_other_variable_is_named(folder, model, name, value, in_struct, save):
    once(save, folder / "m.mat", model | ({"p": {name: value}} if in_struct else {name: value}))
    assert named(parlyap.load(folder / "m.mat"), name)


def test_the_rest_of_a_file_from_which_single_matrices_come(folder):
    path = saved(folder, FIRST)
    system = parlyap.load(A=path, B=path)
    assert not system.has_E and all(named(system, name) for name in "CDE")


def test_what_places_replace_and_a_feedthrough_without_outputs(folder):
    system = parlyap.load(saved(folder, FIRST), forces=[0, 1], sensors=[0, 1, 2])
    assert named(system, "B") and named(system, "C") and not named(system, "D")
    assert named(parlyap.load(saved(folder, {k: FIRST[k] for k in "ABD"})), "D")


@pytest.mark.parametrize("form", [np.array, sp.csr_matrix])
def test_a_feedthrough_that_is_handed_over_without_outputs(form):
    D = np.zeros((3, 2))
    assert not parlyap.System(FIRST["A"], FIRST["B"], D=form(D)).notices
    D[2, 1] = 1
    system = parlyap.System(FIRST["A"], FIRST["B"], D=form(D))
    assert system.p == 0 and len(system.notices) == 1 and named(system, "D")


def test_what_else_an_hdf5_file_holds(folder):
    def write():
        with h5py.File(folder / "m.h5", "w") as file:
            group = file.create_group("sys")
            group.update(A=-np.eye(2), B=np.ones(2), N=np.ones((2, 2, 2)), mass=np.eye(2))
            group["E"] = h5py.SoftLink("/sys/mass")
            group.attrs.update(TS=0.5, delay=2.0, unset=h5py.Empty("f"))

    once(write)
    system = parlyap.load(folder / "m.h5")
    assert system.dt == 0.5 and all(named(system, k) for k in ("N", "E", "mass", "delay"))


JOB = {"job_STIF1.mtx": triplets(K), "job_MASS1.mtx": triplets(M)}
SET = {f"m.{name}": matrix_market(FIRST[name]) for name in "AB"}
ANSYS = {"stiff.txt": harwell_boeing(K), "mass.txt": harwell_boeing(M)}


@pytest.mark.parametrize(
    ("files", "arguments", "sibling"),
    [
        *((JOB, {"model": "job_STIF1.mtx"}, f"job_{k}1.mtx") for k in ("DMPS", "LOAD")),
        (JOB, {"K": "job_STIF1.mtx", "M": "job_MASS1.mtx"}, "job_DMPV1.mtx"),
        *((SET, {"model": "m"}, k) for k in ("m.N", "m_Ts.txt", "m.K", "m_A1.mtx", "m.Cv")),
        (SET, {"A": "m.A", "B": "m.B"}, "m.E"),
        (ANSYS, {"K": "stiff.txt", "M": "mass.txt"}, "damp.txt"),
    ],
)
def test_a_file_beside_the_model_is_named(folder, files, arguments, sibling):
    strangers = {"job2_STIF1.mtx": "", "job2_DMPS1.mtx": "", "job.log": "", "m.log": "", "m2.A": ""}
    written(folder, files | strangers)
    arguments = {option: folder / name for option, name in arguments.items()} | {"forces": [0]}
    arguments.pop("forces" if files is SET else "", None)
    assert "not use" not in notices(parlyap.load(**arguments))
    written(folder, {sibling: matrix_market(np.eye(5))})
    assert named(parlyap.load(**arguments), sibling)


def test_structural_damping_is_not_taken_as_viscous_in_silence(folder):
    written(folder, JOB | {"job_DMPS1.mtx": triplets(K)})
    system = parlyap.load(folder / "job", damping=folder / "job_DMPS1.mtx", forces=[0])
    assert "structural damping" in notices(system)


def test_parlyaps_own_files_leave_nothing_over(folder):
    rom = parlyap.reduce(parlyap.load(saved(folder, FIRST)), order=2)
    for name in ("rom.h5", "rom.mat"):
        rom.save(folder / name)
        assert not parlyap.load(folder / name).notices
