"""Peers that run in R, each behind a script that answers one line with one line."""

import atexit
import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@cache
def has_package(name: str) -> bool:
    query = ["Rscript", "-e", f"quit(status = !nzchar(system.file(package = '{name}')))"]
    return shutil.which("Rscript") is not None and not subprocess.run(query, check=False).returncode


def ask(script: str, *request: object) -> list[str]:
    """Send the request's fields to a script in this folder, and return those of its answer."""
    session = _session(script)
    print(*request, sep="\t", file=session.stdin, flush=True)
    if not (answer := session.stdout.readline()):
        raise RuntimeError(f"{script} failed; R's message is above.")
    return answer.rstrip("\n").split("\t")


@cache
def _session(script: str) -> subprocess.Popen:
    """Return this process's session, which is reused because R takes seconds to start.

    It ends when its input is closed.
    """
    command = ["Rscript", str(Path(__file__).with_name(script))]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    session = subprocess.Popen(command, env=os.environ | ONE_THREAD, **pipes)
    atexit.register(session.communicate)
    return session
