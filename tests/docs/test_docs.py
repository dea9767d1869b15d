import contextlib
import io
import re
import shlex
import shutil
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import busgym
from busgym.cli.main import cli

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# On these pages, a command that is shown with its output is run as well.
PATHS = ("index.md", "analysts.md", "researchers.md")
# These take minutes, or print what depends on a time limit and so on the machine's speed.
SLOW_COMMANDS = ("plan", "report", "train", "benchmark", "reproduce")
TIME_LIMITED_CALL = re.compile(r"\b(plan|train)\(")
BLOCK_AND_OUTPUT = re.compile(
    r"^```(\w+)\n(.*?)^```\n(?:\n*```text\n(.*?)^```$)?", re.DOTALL | re.MULTILINE
)


def blocks(page, *languages):
    """Each block's language and text, and the `text` block directly after it or None."""
    found = BLOCK_AND_OUTPUT.finditer(page.read_text(encoding="utf-8"))
    return [match.groups() for match in found if match[1] in languages]


def commands_in(text):
    lines = text.replace("\\\n", " ").splitlines()
    found = (re.match(r"(?:\$ )?(?:\.venv/bin/)?busgym (.*)", line) for line in lines)
    return [shlex.split(match[1], comments=True) for match in found if match]


def commands(page):
    return commands_in("\n".join(text for _, text, _ in blocks(page, "console", "sh")))


def steps(page):
    """The blocks of a page that are run, in order."""
    if page.name == "libraries.md":  # `make test-libraries` runs these in environments of their own
        return []
    if page.name not in PATHS:
        return blocks(page, "python")
    return [
        (language, text, shown)
        for language, text, shown in blocks(page, "python", "console", "sh")
        if language == "python" or (shown and are_quick(commands_in(text)))
    ]


def are_quick(found):
    return bool(found) and not any(arguments[0] in SLOW_COMMANDS for arguments in found)


def matches(shown, printed):
    """Whether the two are the same, if `...` stands for anything and whitespace is ignored."""
    parts = ("".join(part.split()) for part in shown.split("..."))
    return bool(re.fullmatch(".*?".join(map(re.escape, parts)), "".join(printed.split())))


def run_python(code, name, namespace):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, name, "exec"), namespace)
    return printed.getvalue()


def run_command(arguments):
    result = CliRunner().invoke(cli, arguments, prog_name="busgym", catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def pages_with(content):
    return pytest.mark.parametrize("page", list(filter(content, PAGES)), ids=lambda page: page.name)


@pages_with(steps)
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, (language, text, shown) in enumerate(steps(page), start=1):
        name = f"{page.name}, block {number}"
        if language == "python":
            printed = run_python(text, name, namespace)
        else:
            printed = "".join(map(run_command, commands_in(text)))
        if shown and not TIME_LIMITED_CALL.search(text):
            assert matches(shown, printed), f"{name} prints:\n{printed}"


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        ("delay 1.5\nwait 20", True),
        ("delay ...\nwait   20", True),
        ("...\nwait 20", True),
        ("delay 1.\n...\nwait 20", True),
        ("delay 1.5", False),
        ("wait 20", False),
        ("delay 1.6 ...", False),
        ("wait ... delay ...", False),
    ],
)
def test_shown_output_may_leave_out_only_what_its_dots_stand_for(shown, expected):
    assert matches(shown, "delay  1.5\nwait  20\n") == expected


def test_only_a_text_block_directly_after_code_is_its_output(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\na\n```\n\n```text\nA\n```\n\n```python\nb\n```\n\nWords.\n\n```text\nB\n```\n",
        encoding="utf-8",
    )
    assert blocks(page, "python") == [("python", "a\n", "A\n"), ("python", "b\n", None)]


@pages_with(commands)
def test_the_commands_of_a_page_use_real_flags_and_policies(page):
    for arguments in commands(page):
        command, context = cli, click.Context(cli)
        while isinstance(command, click.Group):
            command = command.get_command(context, arguments.pop(0))
        given = command.make_context(command.name, arguments).params
        for policy in given.get("policies", ()):
            policy = re.sub(r"^[\w-]+=", "", policy)  # a benchmark's task may have its own
            if not policy.startswith(("agent:", "python:")):
                assert {"holds_s", "orders"} & set(dir(busgym.make_policy(policy)))


def test_the_readme_links_to_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert set(re.findall(r"\(docs/(\w+\.md)", readme)) == {page.name for page in PAGES[1:]}
