"""Reading and writing scenario files."""

import random
import re
import unicodedata
from pathlib import Path

import pytest
from click.testing import CliRunner
from corridor_strategies import any_corridor, quick
from corridors import corridor, line, measures, stop
from hypothesis import example, given
from hypothesis import strategies as st

import busgym
from busgym.cli.main import cli

EVERY_KEY = Path(__file__).with_name("format_1.toml")
TEXT = EVERY_KEY.read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("scenario") / "corridor.toml"


def load(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return busgym.load_scenario(path)


def saved_and_loaded(scenario, path):
    busgym.save_scenario(scenario, path, overwrite=True)
    return busgym.load_scenario(path)


def test_a_stored_format_1_file_opens_and_runs():
    scenario = busgym.load_scenario(EVERY_KEY)
    assert scenario.control_points == ("entry", "Market")
    assert scenario.stops[2].link_samples_s == (40, 45.5, 70)
    assert scenario.lines[1].od_per_h[1] == (0, 0, 25, 5)
    assert measures(scenario, "headway")["holding_s"] > 0


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("Café", unicodedata.normalize("NFD", "Café"), 1),
        TEXT.encode("cp1252"),
    ],
    ids=["mark", "mark and CRLF", "CR", "UTF-16", "unmarked UTF-16", "decomposed", "Windows-1252"],
)
def test_a_file_saved_another_way_reads_as_the_clean_one(path, content):
    assert load(path, content) == busgym.load_scenario(EVERY_KEY)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace("\nformat = 1", "\nformat = 4\nnew_key = 1"), "format 4 is newer"),
        (TEXT.replace("\nformat = 1", ""), "format: missing"),
        (TEXT.replace("\nformat = 1", '\nformat = "1"'), "format: must be a whole number"),
        ("", "format: missing"),
        (b"format = 1\nname = '\x81'", "line 2 is not UTF-8"),
        (TEXT.replace("rush_s =", "rush_s =\xa0"), r"(at line 5, column 9): 'rush_s =\xa0 3600'"),
        (TEXT.replace("rush_s", "rush"), "rush: unknown key 'rush'; did you mean 'rush_s'"),
        (TEXT.replace("berths = 3", "births = 3"), "stops.Market.births: unknown key"),
        (TEXT + "demand_scale = 2\n", "lines.12.demand_scale: is a top-level key; move it"),
        ("a = " + "[" * 5000, "not valid TOML"),
        ("#" * (8 * 2**20 + 1), "larger than the limit of 8 MB"),
    ],
    ids=range(11),
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(path, content, message):
    with pytest.raises(ValueError, match=f"^{re.escape(str(path))}: .*{re.escape(message)}"):
        load(path, content)


@pytest.mark.parametrize("name", ["absent.toml", "."])
def test_a_path_that_is_no_file_is_refused(tmp_path, name):
    with pytest.raises(ValueError, match="cannot be read"):
        busgym.load_scenario(tmp_path / name)


@quick
@given(any_corridor)
def test_any_corridor_comes_back_from_its_file_unchanged(path, scenario):
    assert saved_and_loaded(scenario, path) == scenario


@quick
@given(st.text(st.characters(exclude_categories=["Cc", "Cs"]), min_size=1).filter(str.strip))
@example('say "hi" \\ # [[lines]]')
@example("岗顶 <script> $x^$ =1+1 🚌")
@example("a.b=c, *")
@example("007")
@example("line\u2028break\ufeff")
def test_any_name_comes_back_from_its_file_unchanged(path, name):
    stops = [stop("first stop"), stop(name, link_s=1e-7)]
    scenario = corridor(stops, [line(name, group=name, last_stop=name)], name=name)
    assert saved_and_loaded(scenario, path) == scenario
    assert scenario.lines[0].name == unicodedata.normalize("NFC", name)


def test_saving_keeps_an_existing_file(path):
    path.write_text("mine", encoding="utf-8")
    with pytest.raises(ValueError, match="already exists"):
        busgym.save_scenario(busgym.uniform_corridor(), path)
    assert path.read_text(encoding="utf-8") == "mine"


VALUES = [
    *["0", "1", "-1", "2", "0.001", "1e-320", "1e308", "nan", "86400", "9" * 30, "0x" + "f" * 5000],
    *['""', '"Market"', '"entry"', '"poisson"', "true", "1979-05-27", "07:00:00"],
    *["[]", "[0]", "[[]]", "[[1]]", "[0, 0, 0, 0]", '["Quay"]', "{}", "{name = 1}", "[{}]"],
]


def mangled(rng):
    lines = TEXT.splitlines()
    for _ in range(rng.randint(1, 2)):
        index, other = rng.randrange(len(lines)), rng.choice(lines)
        text, cut = lines[index], rng.randint(0, len(lines[index]))
        new_value = f"{text.partition('=')[0]}= {rng.choice(VALUES)}"
        typo = text[:cut] + rng.choice('"[],.=-9\0é') + text[cut + 1 :]
        lines[index] = rng.choice(["", f"{text}\n{other}", typo, new_value, new_value, new_value])
    return "\n".join(lines)


def test_a_mangled_file_gives_a_result_or_a_short_refusal_that_names_it(path):
    rng, ran, refusals = random.Random(0), 0, []
    for _ in range(600):
        try:
            ran += measures(load(path, mangled(rng)), "berrebi")["cumulative_delay_s"] >= 0
        except ValueError as error:
            refusals += str(error).splitlines()
    assert 50 < ran < 550
    assert [text for text in refusals if not text.startswith(f"{path}: ")] == []
    assert max(map(len, refusals)) < len(str(path)) + 300


def run(*arguments):
    return CliRunner().invoke(cli, ["scenario", *map(str, arguments)])


def test_the_command_summarises_a_corridor():
    output = run("guangzhou").stdout
    assert "guangzhou: 10 stops, 8 lines, a warm-up of 60 min and a rush of 300 min." in output
    assert re.search(r"B19 +DPZ +DPZ +no +480 +38 +86\n", output)


def test_the_command_writes_a_copy_with_its_overrides_and_credit(tmp_path):
    copy = tmp_path / "new folder" / "mine.toml"
    assert run("guangzhou", "--set", "stops.CB.berths=4", "--out", copy).exit_code == 0
    assert busgym.load_scenario(copy) == busgym.load_scenario("guangzhou", {"stops.CB.berths": 4})
    assert "EXACT testbed" in copy.read_text(encoding="utf-8")
    assert run("chengdu", "--out", copy).exit_code == 2
    assert busgym.load_scenario(copy).name == "guangzhou"
    assert run("chengdu", "--out", copy, "--force").exit_code == 0
    assert busgym.load_scenario(copy).name == "chengdu"


def test_the_command_exits_with_status_2_on_a_bad_scenario():
    result = run("guangzhou", "--set", "demand_scale=-1")
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith("Error: guangzhou: demand_scale: must be greater")


def test_only_a_scenario_is_saved(tmp_path):
    with pytest.raises(ValueError, match="load_scenario"):
        busgym.save_scenario("uniform", tmp_path / "mine.toml")


def test_an_occupied_path_is_refused_in_the_callers_own_terms(tmp_path):
    taken = tmp_path / "taken.toml"
    taken.touch()
    with pytest.raises(ValueError, match=r"or pass overwrite=True$"):
        busgym.save_scenario(busgym.uniform_corridor(), taken)
    refusal = CliRunner().invoke(cli, ["scenario", "uniform", "--out", str(taken)]).stderr
    assert refusal.endswith("or pass --force\n")
