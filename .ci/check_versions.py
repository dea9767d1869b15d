"""Checks that need other versions of packages, each in a virtual environment of its own.

Usage: python .ci/check_versions.py libraries [NAME ...]   the recipes of docs/libraries.md
       python .ci/check_versions.py lowest [PYTEST ARGUMENT ...]   the tests, on the lower bounds
       python .ci/check_versions.py newest [PYTEST ARGUMENT ...]   the tests, on the newest Python
       python .ci/check_versions.py newest-version   prints that Python's version

The newest Python is the newest that Numba supports. It is looked for on PATH, under a name such as
python3.15, unless the variable NEWEST_PYTHON gives its path.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TORCH = "torch==2.13.0"
RECIPE = re.compile(
    r"^## (?P<name>\w+).*?^```sh\npip install (?P<packages>.*?)\n```"
    r".*?^```python\n(?P<code>.*?)^```",
    re.DOTALL | re.MULTILINE,
)
PYTHON_CLASSIFIER = re.compile(r"Programming Language :: Python :: 3\.(\d+)")
EXTRAS = ("train", "data", "dask", "multiagent", "offline")


def prepare(name: str, requirements: list[str], base_python: str = sys.executable) -> Path:
    """The Python of an environment with these packages. The first of them is busgym."""
    requirements = [TORCH if package == "torch" else package for package in requirements]
    folder = ROOT / f".venv-{name}"
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not python.exists():
        subprocess.run([base_python, "-m", "venv", folder], check=True)
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "--editable"]
    subprocess.run([*install, *requirements], cwd=ROOT, check=True)
    return python


def bounds(extra: str) -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    return project["dependencies"] if extra == "base" else project["optional-dependencies"][extra]


def check_libraries(names: list[str]) -> int:
    page = (ROOT / "docs" / "libraries.md").read_text(encoding="utf-8")
    recipes = {match["name"].lower(): match for match in RECIPE.finditer(page)}
    if unknown := set(names) - recipes.keys():
        sys.exit(f"no recipe for {', '.join(unknown)}; choose from {', '.join(recipes)}")
    failed = [name for name in names or recipes if not recipe_runs(name, recipes[name])]
    print(f"{len(names or recipes) - len(failed)} passed, {len(failed)} failed", *failed)
    return len(failed)


def recipe_runs(name: str, recipe: re.Match[str]) -> bool:
    print(f"== {name}", flush=True)
    try:
        python = prepare(name, shlex.split(recipe["packages"]))
    except subprocess.CalledProcessError:  # pip has said why
        return False
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "recipe.py").write_text(recipe["code"], encoding="utf-8")
        # A Ray cluster would look for cloud services as it starts, so none may start by itself.
        variables = os.environ | {"MINARI_DATASETS_PATH": scratch, "RAY_ENABLE_AUTO_CONNECT": "0"}
        return subprocess.run([python, "recipe.py"], cwd=scratch, env=variables).returncode == 0


def check_lowest(pytest_arguments: list[str]) -> int:
    pins = [bound.replace(">=", "==") for extra in ("base", *EXTRAS) for bound in bounds(extra)]
    python = prepare("lowest", [".[test]", *pins])
    # Old releases warn of one another's deprecations, which no change to busgym could mend.
    command = [python, "-m", "pytest", "-o", "filterwarnings=", *pytest_arguments]
    return subprocess.run(command, cwd=ROOT).returncode


def newest_version() -> str:
    """Such as "3.15", from the classifiers of the Numba that pip would install today."""
    ask = ["install", "--dry-run", "--ignore-installed", "--no-deps", "--quiet", "--report", "-"]
    answer = subprocess.run([sys.executable, "-m", "pip", *ask, "numba"], stdout=subprocess.PIPE)
    if answer.returncode:
        sys.exit("pip could not look up Numba, whose metadata names the newest Python")
    classifiers = json.loads(answer.stdout)["install"][0]["metadata"]["classifier"]
    matches = filter(None, map(PYTHON_CLASSIFIER.fullmatch, classifiers))
    return f"3.{max(int(match[1]) for match in matches)}"


def find_python(version: str) -> str:
    name = os.environ.get("NEWEST_PYTHON") or f"python{version}"
    if (python := shutil.which(name)) is None:
        fault = "was not found"
    else:
        ask = "import sys; print(*sys.version_info[:2], sep='.')"
        found = subprocess.run([python, "-c", ask], capture_output=True, text=True).stdout.strip()
        if found == version:
            return python
        fault = f"is Python {found}" if found else "does not run"
    sys.exit(
        f"The newest Python that Numba supports is {version}, but {name} {fault}. "
        f"Put python{version} on PATH, or set NEWEST_PYTHON to its path."
    )


def check_newest(pytest_arguments: list[str]) -> int:
    version = newest_version()
    # PyTorch is left free, since the pinned release has no build for a Python newer than itself.
    requirements = [f".[test,{','.join(EXTRAS)}]"]
    python = prepare(f"python{version}", requirements, find_python(version))
    return subprocess.run([python, "-m", "pytest", *pytest_arguments], cwd=ROOT).returncode


if __name__ == "__main__":
    checks = {"libraries": check_libraries, "lowest": check_lowest, "newest": check_newest}
    if sys.argv[1:] == ["newest-version"]:
        print(newest_version())
    elif len(sys.argv) < 2 or sys.argv[1] not in checks:
        sys.exit(__doc__)
    else:
        try:
            sys.exit(checks[sys.argv[1]](sys.argv[2:]))
        except subprocess.CalledProcessError:
            sys.exit("The virtual environment could not be set up, for the reason above.")
