"""One step of an iteration. The steps are all its state, and a checkpoint holds them."""

from dataclasses import dataclass

from parlyap.dense import Array


@dataclass
class Step:
    """What one real shift or one conjugate pair added."""

    shift: complex
    block: Array
    """This rank's rows of the new columns."""
    mix: Array
    """ADI: the combinations of inputs that were solved for. RKSM: picks the next continuation."""
    residual: float
