"""What a run has to say goes to the logger ``parlyap``, which is silent until given a handler."""

import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

logger = logging.getLogger("parlyap")
logger.addHandler(logging.NullHandler())


def announce_plan(*lines: str) -> None:
    logger.info("plan: " + "\n      ".join(lines))


def show_progress(activity: str, detail: str = "", share: float | None = None) -> None:
    """Say what the job is doing now, and which share of that is done if that is known."""
    text = ": ".join(filter(None, (activity, detail)))
    logger.debug(text, extra={"activity": activity, "share": share})


def share_of_digits(error: float, target: float) -> float:
    """Of the way from 1 down to the target, for an error that falls by a factor at each step."""
    target = min(max(target, 1e-300), 0.5)
    return math.log(min(max(target, error), 1)) / math.log(target)


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"


class Notices(list[str]):
    """Remarks on how input was read or a result was reached."""

    def add(self, notice: str) -> None:
        if notice not in self:
            self.append(notice)
            logger.warning(notice)


_collected: ContextVar[Notices] = ContextVar("notices")


@contextmanager
def collecting_notices(earlier: Iterable[str] = ()) -> Iterator[Notices]:
    """The list to which ``notify`` adds during the block."""
    token = _collected.set(Notices(earlier))
    try:
        yield _collected.get()
    finally:
        _collected.reset(token)


def notify(notice: str) -> None:
    """Log a remark, and keep it for the result of the job that is running."""
    _collected.get(Notices()).add(notice)
