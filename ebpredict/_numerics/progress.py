"""A one-line progress bar on standard error."""

import sys
import time
from typing import Self

_WIDTH = 30


class Progress:
    """A display of how far the current phase of a fit has come. It is silent unless enabled."""

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self.started = time.monotonic()

    def __enter__(self) -> Self:
        self.show("pilot", 0, 1)
        return self

    def __exit__(self, *exception: object) -> None:
        if self.enabled:
            print(file=sys.stderr)

    def show(self, phase: str, done: int, total: int) -> None:
        if self.enabled:
            bar = "#" * (_WIDTH * done // total)
            elapsed = time.monotonic() - self.started
            line = f"\r{phase:<8} [{bar:<{_WIDTH}}] {done / total:4.0%} {elapsed:6.1f} s"
            print(line, end="", file=sys.stderr, flush=True)
