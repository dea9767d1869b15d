"""Install busgym as a user would, in a fresh environment outside the checkout, and use it.

Usage: python .ci/check_install.py [wheel] [sdist] [git]
"""

import json
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
INSIDE = """
import importlib.resources, importlib.util
assert importlib.util.find_spec("torch") is None, "the base install has PyTorch"
for package in ("busgym", "baselines", "agents"):
    files = importlib.resources.files(package)
    assert "site-packages" in str(files) and (files / "py.typed").is_file(), package
"""


def run(folder: Path, *command: object, status: int = 0) -> subprocess.CompletedProcess:
    done = subprocess.run(
        list(map(str, command)), cwd=folder, capture_output=True, encoding="utf-8", errors="replace"
    )
    if done.returncode != status:
        sys.exit(f"{command} ended with status {done.returncode}:\n{done.stdout}\n{done.stderr}")
    return done


def locate(kind: str, folder: Path) -> str:
    if kind == "git":  # older pips want a host in a named requirement's URL
        return ROOT.as_uri().replace("file://", "git+file://localhost", 1)
    run(folder, sys.executable, "-m", "build", f"--{kind}", "--outdir", "dist", ROOT)
    return next((folder / "dist").iterdir()).as_uri()


def check(kind: str, folder: Path) -> None:
    source = locate(kind, folder)
    venv.create(folder / "venv", with_pip=True)
    scripts = folder / "venv" / ("Scripts" if os.name == "nt" else "bin")
    python, busgym = scripts / "python", scripts / "busgym"
    install = (python, "-m", "pip", "install", "--no-compile")
    run(folder, *install, f"busgym @ {source}")
    run(folder, python, "-c", INSIDE)

    policies = ("--policy", "schedule", "--policy", "agent:delay")
    printed = run(folder, busgym, "evaluate", "guangzhou", *policies, "--json").stdout
    change_s = json.loads(printed)["results"][1]["difference"]["cumulative_delay_s"]
    assert change_s["high"] < 0, f"the shipped agent does not beat the schedule rule: {change_s}"
    run(folder, busgym, "report", "uniform", "--episodes", 10, "--out", "report.html")
    run(folder, busgym, "reproduce", "--episodes", 10, "--out", "paper")

    train = (busgym, "train", "uniform", "--algo", "ppo", "--steps", 4096, "--out", "run")
    assert 'pip install "busgym[train]"' in run(folder, *train, status=2).stderr
    run(folder, *install, f"busgym[train] @ {source}", "torch==2.13.0")
    run(folder, *train)
    run(folder, busgym, "evaluate", "uniform", "--policy", "agent:run", "--episodes", 10)
    print(f"{kind}: installs, evaluates without PyTorch, and trains with it")


if __name__ == "__main__":
    for source_kind in sys.argv[1:] or ["wheel", "sdist", "git"]:
        with tempfile.TemporaryDirectory() as scratch:
            check(source_kind, Path(scratch))
