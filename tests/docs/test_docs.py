import re
import shlex
from pathlib import Path

import click
import pytest

import busgym
from busgym.cli.main import cli

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    pattern = rf"^```(?:{'|'.join(languages)})\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def commands(page):
    lines = "\n".join(blocks(page, "console", "sh")).replace("\\\n", " ").splitlines()
    found = (re.match(r"(?:\$ )?(?:\.venv/bin/)?busgym (.*)", line) for line in lines)
    return [shlex.split(match[1], comments=True) for match in found if match]


def pages_with(content):
    return pytest.mark.parametrize("page", list(filter(content, PAGES)), ids=lambda page: page.name)


# `make test-libraries` runs the recipes, which need environments of their own.
@pages_with(lambda page: page.name != "libraries.md" and blocks(page, "python"))
def test_the_python_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(blocks(page, "python"), start=1):
        exec(compile(code, f"{page.name}, block {number}", "exec"), namespace)


@pages_with(commands)
def test_the_commands_of_a_page_use_real_flags_and_policies(page):
    for arguments in commands(page):
        command, context = cli, click.Context(cli)
        while isinstance(command, click.Group):
            command = command.get_command(context, arguments.pop(0))
        given = command.make_context(command.name, arguments).params
        for policy in given.get("policies", ()):
            if not policy.startswith(("agent:", "python:")):
                assert hasattr(busgym.make_policy(policy), "holds_s")


def test_the_readme_links_to_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert set(re.findall(r"\(docs/(\w+\.md)", readme)) == {page.name for page in PAGES[1:]}
