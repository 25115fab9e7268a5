"""Progress on standard error and the summary on standard output, from rank 0 alone."""

import json
import logging
import math
import os
import sys
import textwrap
import time
from collections.abc import Mapping
from typing import Any, TextIO

_BAR_WIDTH, _USUAL_COLUMNS = 16, 80
_SECONDS_BETWEEN_LINES, _SHARE_BETWEEN_LINES = (1, 30), 0.1


class Console(logging.Handler):
    """Progress is one line that is redrawn on a terminal, and in a log a line for each tenth."""

    def __init__(self, speaks: bool, as_json: bool) -> None:
        super().__init__()
        self._speaks, self._as_json = speaks, as_json
        self._width = terminal_width()
        self._started = self._last_time = time.monotonic()
        self._logged_shares: dict[str, float] = {}
        self._bar_shown = False

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno == logging.DEBUG:
            self._progress(message, vars(record)["activity"], vars(record)["share"])
        else:
            self.line(f"note: {message}" if record.levelno > logging.INFO else message)

    def line(self, text: str) -> None:
        self.erase_bar()
        self._write(wrapped(text, self._width) + "\n")

    def _progress(self, text: str, activity: str, share: float | None) -> None:
        now = time.monotonic()
        text = f"{text}  {now - self._started:.1f} s"
        if self._width:
            bar = "" if share is None else f"[{'#' * round(share * _BAR_WIDTH):<{_BAR_WIDTH}}] "
            self._write(f"\r{(bar + text)[: self._width - 1]}\033[K")
            self._bar_shown = True
            return
        moved = abs((share or 0) - self._logged_shares.get(activity, math.inf))
        least, most = _SECONDS_BETWEEN_LINES
        if moved == math.inf or now - self._last_time > (
            least if moved >= _SHARE_BETWEEN_LINES else most
        ):
            self.line(text)
            self._last_time, self._logged_shares[activity] = now, share or 0

    def summary(self, facts: Mapping[str, Any], **details: Any) -> None:
        """``details`` appear in JSON only."""
        self.erase_bar()
        if not self._speaks:
            return
        if self._as_json:
            _send(json.dumps(_plain({**facts, **details})) + "\n", sys.stdout)
            return
        width = max(map(len, facts)) + 2
        for name, value in _plain(facts).items():
            text = _text(value).replace("\n", "\n" + " " * width)
            _send(f"{name.replace('_', ' '):<{width}}{text}\n", sys.stdout)

    def erase_bar(self) -> None:
        if self._bar_shown:
            self._write("\r\033[K")
            self._bar_shown = False

    def _write(self, text: str) -> None:
        if self._speaks:
            _send(text, sys.stderr)


def _send(text: str, stream: TextIO) -> None:
    try:
        print(text, end="", file=stream, flush=True)
    except BrokenPipeError:  # a reader that has seen enough, such as head, must not cost the result
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def terminal_width() -> int:
    """Of standard error, or 0 if that is no terminal."""
    # mpirun puts a pipe in between, so look at where its own standard error goes.
    owner = os.getppid() if "OMPI_COMM_WORLD_RANK" in os.environ else None
    try:
        if owner and not os.readlink(f"/proc/{owner}/fd/2").startswith(("/dev/pts/", "/dev/tty")):
            return 0
        stream = os.open(f"/proc/{owner}/fd/2", os.O_WRONLY | os.O_NOCTTY) if owner else os.dup(2)
        try:
            return os.get_terminal_size(stream).columns or _USUAL_COLUMNS
        finally:
            os.close(stream)
    except OSError:
        return 0


def wrapped(text: str, width: int) -> str:
    """Broken between words, where the terminal would break inside them. A log keeps long lines."""
    if not width:
        return text
    wrapper = textwrap.TextWrapper(
        width - 1, subsequent_indent=" " * 6, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, text.splitlines()))


def _plain(value: Any) -> Any:
    """With Python's own types, and null for what JSON has no number for."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ("\n" if len(value) > 8 or any(isinstance(v, str) for v in value) else ", ").join(
            map(_text, value)
        )
    if value is None:
        return "none"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
