"""Gives each judge a cached environment of its own, with pinned packages."""

import fcntl
import hashlib
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path


def enter_venv(name: str, pins: Sequence[str]) -> None:
    """Start this script again inside a venv that holds `pins`, building it on first use."""
    key = hashlib.sha256(repr((pins, sys.version)).encode()).hexdigest()[:12]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    venv = cache.resolve() / "sentry-test-tools" / f"{name}-{key}"
    if Path(sys.prefix).name == venv.name:
        return
    python = str(venv / "bin" / "python")
    venv.parent.mkdir(parents=True, exist_ok=True)
    with venv.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (venv / "ready").exists():
            print(f"{name}: installing into {venv}", file=sys.stderr)
            pip = [python, "-Im", "pip", "--disable-pip-version-check", "install", "-q"]
            for command in (
                [sys.executable, "-m", "venv", "--clear", str(venv)],
                [*pip, "--only-binary=:all:", *pins],
            ):
                subprocess.run(command, check=True, stdout=sys.stderr)
            (venv / "ready").touch()
    os.execv(python, [python, "-BEs", *sys.argv])
