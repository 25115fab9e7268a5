"""What a run has to say goes to the logger ``parlyap``, which is silent until given a handler."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

logger = logging.getLogger("parlyap")
logger.addHandler(logging.NullHandler())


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
