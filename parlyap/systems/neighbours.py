"""The matrices of another library's model. None of the libraries is imported."""

from typing import Any

from parlyap.errors import InputError


def matrices_of(model: Any) -> dict[str, Any] | None:
    """The arguments of ``System``, or None if this is no model."""
    if hasattr(model, "to_matrices") and hasattr(model, "sampling_time"):  # pyMOR's LTIModel
        if model.parametric:
            raise InputError("this pyMOR model has parameters: fix their values first")
        matrices = model.to_matrices(format="csr")
        if len(matrices) != 5:
            raise InputError("of pyMOR's models only an LTIModel is taken: use its to_lti()")
        return {**dict(zip("ABCDE", matrices, strict=True)), "dt": model.sampling_time}
    if not all(hasattr(model, name) for name in ("A", "B", "C", "D", "dt")):
        return None
    # A ReducedModel of second order gives its first-order form.
    matrices = (
        model._copies() if hasattr(model, "_copies") else (model.A, model.B, model.C, model.D)
    )
    # python-control and SciPy write True for a sample time that is not specified.
    return {**dict(zip("ABCD", matrices, strict=True)), "E": None, "dt": float(model.dt or 0)}
