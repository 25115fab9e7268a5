"""Progress on standard error and the summary on standard output, from rank 0 alone."""

import json
import logging
import math
import os
import sys
import time
from collections.abc import Mapping
from typing import Any, TextIO

_BAR_WIDTH = 30
_SECONDS_BETWEEN_LINES = 30


class Console(logging.Handler):
    """One line that is redrawn on a terminal; in a log, a line per decade of the residual."""

    def __init__(self, speaks: bool, as_json: bool) -> None:
        super().__init__()
        self._speaks, self._as_json = speaks, as_json
        self._terminal = _stderr_is_terminal()
        self._started = self._last_time = time.monotonic()
        self._last_residual = math.inf
        self._bar_shown = False

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        self.line(f"note: {message}" if record.levelno > logging.INFO else message)

    def line(self, text: str) -> None:
        self.erase_bar()
        self._write(text + "\n")

    def progress(self, steps: int, residual: float, tol: float) -> None:
        now = time.monotonic()
        text = f"step {steps:4d}  residual {residual:.2e}  {now - self._started:.1f} s"
        if self._terminal:
            share = math.log(min(max(residual, tol), 1)) / math.log(min(tol, 0.5))
            self._write(f"\r[{'#' * round(share * _BAR_WIDTH):<{_BAR_WIDTH}}] {text}\033[K")
            self._bar_shown = True
        elif residual < self._last_residual / 10 or now > self._last_time + _SECONDS_BETWEEN_LINES:
            self.line(text)
            self._last_time, self._last_residual = now, residual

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


def _stderr_is_terminal() -> bool:
    if "OMPI_COMM_WORLD_RANK" not in os.environ:
        return sys.stderr.isatty()
    try:  # mpirun puts a pipe in between, so look at where its own standard error goes
        return os.readlink(f"/proc/{os.getppid()}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False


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
    return f"{value:.6g}" if isinstance(value, float) else str(value)
