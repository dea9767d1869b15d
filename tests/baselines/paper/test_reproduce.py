import html
import re
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner
from mishaps import contents, file_size_limit
from PIL import Image

import busgym
from agents import shipped_agents
from baselines.paper import report
from busgym.cli.main import cli
from busgym.files import write_text

DAYS, SEED = 10, 3


def run(*arguments):
    return CliRunner().invoke(cli, ["reproduce", *map(str, arguments)])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    (folder / "notes.txt").write_text("mine", encoding="utf-8")
    result = run("--out", folder, "--episodes", DAYS, "--seed", SEED, "--force")
    assert result.exit_code == 0, result.output
    (folder / "printed.txt").write_text(result.stdout, encoding="utf-8")
    return folder


@pytest.fixture(scope="module")
def page(folder):
    return (folder / "index.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def claims(folder):
    return pd.read_csv(folder / "claims.csv")


def test_every_figure_has_its_data_and_is_on_the_page(folder, page):
    pictures = list(folder.glob("*.png"))
    assert len(pictures) == page.count("data:image/png;base64,") >= 15
    for picture in pictures:
        with Image.open(picture) as image:
            assert image.width > 1000
        data = pd.read_csv(picture.with_suffix(".csv"))
        assert data[["x", "y", "y low", "y high"]].notna().all(axis=None)


def test_importing_the_experiments_logs_no_note():
    command = [sys.executable, "-c", "import baselines.paper.report"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Note:" not in done.stderr


def test_force_leaves_other_files_alone(folder):
    assert (folder / "notes.txt").read_text(encoding="utf-8") == "mine"


def test_a_report_that_cannot_be_finished_leaves_the_old_one_whole(tmp_path, monkeypatch):
    def write_rows(path, rows):
        write_text(path, "new")

    (tmp_path / "claims.csv").write_text("old", encoding="utf-8")
    monkeypatch.setattr(report, "_EXPERIMENTS", ())
    monkeypatch.setattr(report, "_write_rows", write_rows)
    monkeypatch.setattr(report, "_render_page", lambda *_: "a page too long")
    with file_size_limit(10), pytest.raises(OSError, match="index"):
        report.write_report(None, tmp_path)
    assert contents(tmp_path) == {tmp_path / "claims.csv": b"old"}


def test_the_page_refers_to_nothing_outside_itself(page):
    targets = re.findall(r'(?:src|href)="([^"]{1,400})', page)
    assert all(target.startswith(("data:", "#")) for target in targets)
    assert all(f'id="{target[1:]}"' in page for target in targets if target.startswith("#"))


def test_the_page_marks_each_reading_as_its_data_does(page, claims):
    text = html.unescape(re.sub(r"\s+", " ", re.sub(r"<[^>]+>", "", page)))
    verdicts = claims.groupby("claim")["verdict"].first()
    for claim, verdict in verdicts.items():
        assert f"{verdict} {claim}" in text


def test_the_output_and_the_page_lead_with_each_claim_once_under_its_outcome(folder, page, claims):
    printed = (folder / "printed.txt").read_text(encoding="utf-8")
    lead = html.unescape(page[page.index("<h2>") : page.index("How a claim is judged")])
    outcomes = claims.groupby("paper's claim")["outcome"].first()
    assert len(outcomes) < claims["claim"].nunique() / 2
    words = {"holds": "claims that hold", "holds in part": "hold in part"}
    words |= {"does not hold": "do not hold", "needs more days": "cannot settle"}
    for text in (printed, lead):
        for claim, outcome in outcomes.items():
            assert text.count(claim) == 1
            headings = {text.rfind(own, 0, text.index(claim)): key for key, own in words.items()}
            assert headings[max(headings)] == outcome


@pytest.mark.parametrize(
    ("words", "verdict"),
    [
        ("At the counted demand holding does not pay", "agrees"),
        ("free of bus queues", "agrees"),
        ("coefficient of equation 2", "agrees"),
        ("at an arrival spread like Guangzhou's", "does not agree"),
    ],
)
def test_claims_that_are_plain_on_few_days_get_their_known_verdict(claims, words, verdict):
    assert set(claims[claims["claim"].str.contains(words)]["verdict"]) == {verdict}


def test_the_comparison_has_every_rule_and_shipped_agent(folder):
    policies = pd.read_csv(folder / "policies.csv")["Policy"]
    rules = "none headway schedule daganzo xuan daganzo-pilachowski bartholdi berrebi"
    is_agent = policies.str.startswith("agent:")
    assert {policy.partition(":")[0] for policy in policies[~is_agent]} == set(rules.split())
    assert set(policies[is_agent]) == {f"agent:{name}" for name in shipped_agents()}


def test_a_figure_is_what_evaluate_gives_on_the_same_seed(folder):
    table = pd.read_csv(folder / "robustness-payoff.csv", index_col="Variation")
    overrides = {"alighting": "explicit", "capacity": 80}
    results = busgym.evaluate("guangzhou", ["none", "headway"], DAYS, SEED, overrides=overrides)
    saved_percent = -100 * results.difference(1).mean / results.estimate(0).mean
    assert table.loc["capacity 80", "Saved (%)"] == pytest.approx(saved_percent)


def test_an_occupied_folder_is_refused_before_any_run(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "run_experiments", lambda *_, **__: pytest.fail("it ran"))
    (tmp_path / "index.html").touch()
    result = run("--out", tmp_path)
    assert result.exit_code == 2
    assert "--force" in result.output


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["--episodes", 1], "episodes"),
        (["--quick", "--episodes", 50], "--quick"),
        (["--seed", -1], "seed"),
        (["--jobs", 0], "jobs"),
    ],
)
def test_a_bad_option_is_named_and_nothing_is_written(tmp_path, arguments, named):
    result = run("--out", tmp_path / "out", *arguments)
    assert result.exit_code == 2
    assert named in result.output
    assert not (tmp_path / "out").exists()
