"""Run a program in a new process, on this checkout or on the last release, so that one run compares the two."""

import compileall
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "8b9472f7ddfb64f60f0f0896c893982868036136"


def unpack_release(folder):
    """Unpack the last release from git's history into `folder`, and return the path to import it from."""
    archive = Path(folder) / "release.zip"
    release = Path(folder) / "release"
    subprocess.run(["git", "archive", "-o", archive, RELEASE], check=True, cwd=ROOT)
    shutil.unpack_archive(archive, release)
    (release / "models").rename(release / "pcefilt" / "models")
    compileall.compile_dir(release / "pcefilt", quiet=1)  # Its first run must not pay for the bytecode.
    return release


def run_python(*arguments, cache, release=None, python=sys.executable):
    """Run `python` with these arguments and its compiled code in the folder `cache`, and return what it prints.

    It imports this checkout, or else the `release` that `unpack_release` returned.
    """
    environment = os.environ | {"PCEFILT_CACHE_DIR": str(cache), "MPLBACKEND": "Agg", "PYTHONDONTWRITEBYTECODE": ""}
    if release is not None:
        environment["PYTHONPATH"] = str(release)
    command = [python, *arguments]
    return subprocess.check_output(command, stdin=subprocess.DEVNULL, text=True, cwd=cache, env=environment)


def run_program(code, *, cache, release=None):
    """Do what `run_python` does, for a program that is given as source."""
    return run_python("-c", code, cache=cache, release=release)
