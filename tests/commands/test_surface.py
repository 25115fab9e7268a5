"""What a release made public is still there, unchanged. Additions pass."""

import sys

import pytest
import surface
from shell import run


@pytest.mark.quick
def test_the_released_surface_is_intact():
    released = surface.from_text(surface.RELEASED.read_text())
    present = set(surface.from_text(run(sys.executable, surface.__file__).stdout))
    lost = [fact for fact in released if fact not in present]
    assert released
    if lost:
        pytest.fail(f"released, but no longer true:\n{surface.to_text(lost)}", pytrace=False)


CHANGES = {
    "a new optional argument": (lambda a, b=1, new=0, *, c=2: None, True),
    "a new keyword": (lambda a, b=1, *, new=0, c=2: None, True),
    "a new required keyword": (lambda a, b=1, *, c=2, new: None, False),
    "an inserted argument": (lambda a, new=0, b=1, *, c=2: None, False),
    "another name": (lambda x, b=1, *, c=2: None, False),
    "another default": (lambda a, b=1, *, c=3: None, False),
    "keyword-only": (lambda a, *, b=1, c=2: None, False),
    "positional-only": (lambda a, /, b=1, *, c=2: None, False),
    "a removal": (lambda a, b=1: None, False),
}


@pytest.mark.parametrize("change", CHANGES)
def test_which_changes_of_a_signature_pass(change):
    function, passes = CHANGES[change]
    released = set(surface.signature_facts(lambda a, b=1, *, c=2: None))
    assert (released <= set(surface.signature_facts(function))) == passes
