"""`write_report`: from a verdict and its days to the page."""

from collections.abc import Mapping
from typing import Any

from busgym.errors import InputError, counted
from busgym.evaluation.briefing.answering import brief_on
from busgym.evaluation.briefing.brief import Brief
from busgym.evaluation.briefing.text import brief_text
from busgym.evaluation.results import Results
from busgym.evaluation.rollout import record_day
from busgym.files import PathLike, check_output_file, write_text
from busgym.ids import id_in
from busgym.plots.pages import fill_template
from busgym.plots.report import comparison, exhibits
from busgym.plots.report.comparison import TODAY, Entry
from busgym.plots.report.replay import replay_data, replay_key
from busgym.plots.style import policy_styles
from busgym.policies.lookup import Policies
from busgym.scenario import Scenario, ScenarioLike, load_scenario
from busgym.scenario.overrides import Overrides


def check_report(scenario: Scenario, path: PathLike, overwrite: bool = False) -> None:
    """Refuse, before the long work, a path that cannot be written or a day too large to replay."""
    if check_output_file(path, overwrite).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the report is a web page, so the name must end in .html")
    record_day(scenario)


def write_report(
    scenario: ScenarioLike,
    policies: Policies,
    path: PathLike,
    episodes: int = 200,
    seed: int = 0,
    *,
    brief: Brief | None = None,
    overrides: Overrides | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> str:
    """Compare the policies with no holding, write the page, and return its answer in words.

    The arguments are those of `evaluate`, with the `path` of the page and whether to `overwrite`.
    The verdict is on the best of the policies. To lead with that of `baselines.plan`, give its
    `brief` for the same scenario; the page then plays that plan's days.
    """
    corridor = load_scenario(scenario, overrides)
    check_report(corridor, path, overwrite)
    named = comparison.holding_policies(policies, id_in(scenario))
    running: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler, "progress": progress}
    is_planned = brief is not None
    if brief is None:
        brief = brief_on(corridor, named, episodes, seed, **running)
    plans = comparison.planned_entries(brief) if is_planned else {}
    entries = {TODAY: Entry(TODAY, {}), **plans}
    entries |= {name: Entry(policy, {}) for name, policy in named.items()}
    results = comparison.compare(
        corridor, entries, episodes=brief.episodes, seed=brief.seed, **running
    )
    lead = next((answer for answer in brief.answers if answer.hold), brief.answers[0])
    best = lead.policy if not is_planned else _name_of(plans, Entry(lead.policy, lead.overrides))
    page = fill_template(
        "busgym.plots.report",
        "page.html",
        brief=brief,
        is_planned=is_planned,
        plans=plans,
        settings=_settings(overrides),
        counted=counted,
        **_evidence(results, entries, best),
    )
    write_text(check_output_file(path, overwrite), page)
    return brief_text(brief)


def _evidence(results: Results, entries: Mapping[str, Entry], best: str) -> dict[str, Any]:
    """What the template shows below the verdict. `best` is set beside today's practice."""
    day = comparison.typical_day(results, best)
    records = comparison.record_days(results, entries, best, day)
    return {
        "results": results,
        "best": results.policies.index(best),
        "styles": policy_styles(results.policies),
        "summary": exhibits.summary_table(results),
        "diagrams": exhibits.diagram_exhibits({name: records[name] for name in (TODAY, best)}),
        "by_stop": exhibits.stop_exhibits(results),
        "break_even": exhibits.break_even_text(results, results.policies.index(best)),
        "by_line": exhibits.line_exhibits(results),
        "trade_off": exhibits.trade_off_exhibits(results),
        "day": day,
        "replay": replay_data(records),
        "key": replay_key(results.scenario),
    }


def _name_of(plans: Mapping[str, Entry], entry: Entry) -> str:
    return next((name for name, own in plans.items() if own == entry), TODAY)


def _settings(overrides: Overrides | None) -> list[str]:
    if isinstance(overrides, Mapping):
        return [f"{key}={value}" for key, value in overrides.items()]
    return [overrides] if isinstance(overrides, str) else list(overrides or ())
