"""Running the comparison, and filling the report's template."""

from collections.abc import Mapping

import numpy as np

from busgym.control.day_record import DayRecord
from busgym.errors import InputError
from busgym.evaluation.evaluating import evaluate
from busgym.evaluation.results import Results
from busgym.evaluation.runs import record_day
from busgym.files import PathLike, check_output_file, write_text
from busgym.plots.pages import fill_template
from busgym.plots.report import exhibits
from busgym.plots.report.answer import Answer, find_answer
from busgym.plots.report.replay import replay_data, replay_key
from busgym.plots.style import policy_styles
from busgym.policies.lookup import Policies, PolicyLike, listed, make_policy
from busgym.policies.protocol import declared_options
from busgym.scenario import ScenarioLike, load_scenario
from busgym.scenario.overrides import Overrides

_BASELINE = "none"
_FORESIGHT = "The saving rests on perfect forecasts of arrivals, which no operator has."


def write_report(
    scenario: ScenarioLike,
    policies: Policies,
    path: PathLike,
    episodes: int = 200,
    seed: int = 0,
    *,
    overrides: Overrides | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> str:
    """Compare the policies with no holding, write the page, and return its answer in words.

    The arguments are those of `evaluate`, with the `path` of the page and whether to `overwrite`.
    """
    if check_output_file(path, overwrite).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the report is a web page, so the name must end in .html")
    corridor = load_scenario(scenario, overrides)
    given = _baseline_first(policies)
    compared = listed(given)
    record_day(corridor)  # a day too large to replay is refused before the long work
    results = evaluate(
        corridor, given, episodes, seed, jobs=jobs, scheduler=scheduler, progress=progress
    )
    answer = find_answer(results)
    if answer.pays and declared_options(make_policy(compared[answer.policy])).forecast == "perfect":
        answer.sentences.append(_FORESIGHT)
    day = _typical_day(results, answer.policy)
    records = {
        name: record_day(corridor, policy, seed, day)
        for name, policy in zip(results.policies, compared, strict=True)
    }
    page = _fill_page(results, answer, day, records, _settings(overrides))
    write_text(check_output_file(path, overwrite), page)
    return " ".join([answer.headline, *answer.sentences])


def _baseline_first(policies: Policies) -> list[PolicyLike] | dict[str, PolicyLike]:
    """No holding, and then each of the others once."""
    if isinstance(policies, Mapping):
        if policies.get(_BASELINE, _BASELINE) != _BASELINE:
            raise InputError(f"the name {_BASELINE!r} is kept for no holding")
        others = {name: policy for name, policy in policies.items() if policy != _BASELINE}
        return {_BASELINE: _BASELINE, **others}
    given = [_BASELINE, *listed(policies)]
    return [policy for index, policy in enumerate(given) if policy not in given[:index]]


def _typical_day(results: Results, policy: int) -> int:
    """The day on which the delays with and without holding are nearest to their means."""
    delays_s = np.stack([results.days(0), results.days(policy)])
    return int(np.square(delays_s - delays_s.mean(axis=1, keepdims=True)).sum(axis=0).argmin())


def _settings(overrides: Overrides | None) -> list[str]:
    if isinstance(overrides, Mapping):
        return [f"{key}={value}" for key, value in overrides.items()]
    return [overrides] if isinstance(overrides, str) else list(overrides or ())


def _fill_page(
    results: Results,
    answer: Answer,
    day: int,
    records: Mapping[str, DayRecord],
    settings: list[str],
) -> str:
    return fill_template(
        "busgym.plots.report",
        "page.html",
        results=results,
        settings=settings,
        answer=answer,
        styles=policy_styles(results.policies),
        summary=exhibits.summary_table(results),
        by_stop=exhibits.stop_exhibits(results),
        by_line=exhibits.line_exhibits(results),
        trade_off=exhibits.trade_off_exhibit(results),
        day=day,
        replay=replay_data(records),
        key=replay_key(results.scenario),
    )
