"""Checks that need other versions of packages, each in a virtual environment of its own.

Usage: python .ci/check_versions.py libraries [NAME ...]   the recipes of docs/libraries.md
       python .ci/check_versions.py lowest [PYTEST ARGUMENT ...]   the tests, on the lower bounds
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TORCH = "torch==2.13.0"
RECIPE = re.compile(
    r"^## (?P<name>\w+).*?^```sh\npip install (?P<packages>.*?)\n```"
    r".*?^```python\n(?P<code>.*?)^```",
    re.DOTALL | re.MULTILINE,
)


def prepare(name: str, requirements: list[str]) -> Path:
    """The Python of an environment with these packages. The first of them is busgym."""
    requirements = [TORCH if package == "torch" else package for package in requirements]
    folder = ROOT / f".venv-{name}"
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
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
    extras = ("base", "train", "data", "dask", "multiagent", "offline")
    pins = [bound.replace(">=", "==") for extra in extras for bound in bounds(extra)]
    python = prepare("lowest", [".[test]", *pins])
    # Old releases warn of one another's deprecations, which no change to busgym could mend.
    command = [python, "-m", "pytest", "-o", "filterwarnings=", *pytest_arguments]
    return subprocess.run(command, cwd=ROOT).returncode


if __name__ == "__main__":
    checks = {"libraries": check_libraries, "lowest": check_lowest}
    if len(sys.argv) < 2 or sys.argv[1] not in checks:
        sys.exit(__doc__)
    sys.exit(checks[sys.argv[1]](sys.argv[2:]))
