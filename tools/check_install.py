"""Check that a built wheel and an install from a git URL each run `bcmap demo` outside the checkout.

Both hold the last commit, without uncommitted changes. Run as `python tools/check_install.py`; it needs only git and
the standard library, and exits with 1 if either install fails.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
OUTPUTS = ("variants.tsv.gz", "sets.tsv", "null_model.json", "results.zarr/zarr.json", "report.html", "bcmap.log")
PIP_OPTIONS = ("--quiet", "--disable-pip-version-check")
VERSIONS = """
import importlib.metadata, platform
libraries = (f"{name} {importlib.metadata.version(name)}" for name in ("numba", "numpy", "zarr"))
print(f"Python {platform.python_version()}", *libraries, sep=", ")
"""


class CheckError(Exception):
    pass


def run(*command: object, folder: Path) -> str:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(list(map(str, command)), cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise CheckError(f"`{' '.join(done.args)}` exited with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout


def wheel(pip: Path, folder: Path) -> object:
    run("git", "clone", "--quiet", CHECKOUT, "source", folder=folder)
    run(pip, "wheel", *PIP_OPTIONS, "--no-deps", "--wheel-dir", "dist", folder / "source", folder=folder)
    return next((folder / "dist").glob("bcmap-*.whl"))


def check(route: str, folder: Path) -> str:
    """Install into a new environment below `folder`. Returns the versions that it got, and what the demo prints."""
    venv.create(folder / "venv", with_pip=True)
    scripts = folder / "venv" / ("Scripts" if os.name == "nt" else "bin")
    requirement = wheel(scripts / "pip", folder) if route == "wheel" else f"git+{CHECKOUT.as_uri()}"
    run(scripts / "pip", "install", *PIP_OPTIONS, requirement, folder=folder)
    for package in ("bcmap", "bcmap_storage"):
        origin = run(scripts / "python", "-c", f"import {package}; print({package}.__file__)", folder=folder).strip()
        if not Path(origin).resolve().is_relative_to(folder / "venv"):
            raise CheckError(f"{package} is imported from {origin}, outside the new environment.")
    findings = run(scripts / "bcmap", "demo", "--out", "demo", folder=folder)
    if absent := [name for name in OUTPUTS if not (folder / "demo" / name).is_file()]:
        raise CheckError(f"The demo did not write {', '.join(absent)}.")
    return run(scripts / "python", "-c", VERSIONS, folder=folder) + findings


def main() -> int:
    failed = False
    for route in ("wheel", "git URL"):
        with tempfile.TemporaryDirectory() as folder:
            try:
                print(f"Installed from a {route}:\n{check(route, Path(folder).resolve())}", flush=True)
            except CheckError as error:
                print(f"FAILED from a {route}: {error}", flush=True)
                failed = True
    if not failed:
        print("All criteria are met.")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
