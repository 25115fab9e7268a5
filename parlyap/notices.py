"""What a run has to say goes to the logger ``parlyap``, which is silent until given a handler."""

import logging

logger = logging.getLogger("parlyap")
logger.addHandler(logging.NullHandler())


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


class Notices(list[str]):
    """Remarks on how input was read or a result was reached."""

    def add(self, notice: str) -> None:
        if notice not in self:
            self.append(notice)
            logger.warning(notice)
