"""The quick slice of the sweep over physical models."""

import sys

from shell import ROOT, run


def test_no_verdict_is_false():
    assert "Faults: none" in run(sys.executable, ROOT / "scripts/sweep.py", "--quick").stdout
