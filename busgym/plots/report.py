"""The HTML report: one page that answers whether holding pays, and works offline.

It opens with the decision, for a manager, and keeps all that is technical in an appendix. It
shows the days on which the verdict was reached. It plays only policies that the verdict did not
compare, and records one day for the diagrams and the replay.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from busgym.advice import plain, remedy_table, trust
from busgym.advice.brief import Answer, Brief, brief_of, brief_text
from busgym.advice.candidates import (
    FOR_BUSES,
    FOR_PATRONS,
    FOR_PEOPLE,
    GIVEN,
    TODAY,
    DayCache,
    Option,
    Question,
    places_of,
)
from busgym.advice.decision import MOST_NAMED, Decision, decide
from busgym.advice.verdict import Outcome, judge_policies, judge_questions
from busgym.advice.wording import verb_of
from busgym.control.record import DayRecord
from busgym.errors import InputError, counted
from busgym.evaluation.estimates import bus_delay_s, estimate, heading, with_error, with_interval
from busgym.evaluation.results import Results
from busgym.evaluation.rollout import make_batch, record_day
from busgym.evaluation.seeds import day_keys
from busgym.evaluation.workers import Workers
from busgym.files import PathLike, check_output_file, write_text
from busgym.ids import id_in
from busgym.plots.charts import plot_by_line, plot_by_stop, plot_trade_off
from busgym.plots.figures import add_legend, figure_bytes, new_figure, turned_inches
from busgym.plots.pages import data_uri, fill_template
from busgym.plots.replay import replay_data, replay_key
from busgym.plots.spans import Excerpt, is_whole_route
from busgym.plots.style import policy_styles
from busgym.plots.time_space import time_space_figure
from busgym.policies.lookup import Policies, make_policy, name_policies, policy_list, policy_on
from busgym.progress import progress_bar
from busgym.scenario import Scenario, ScenarioLike, load_scenario, service
from busgym.scenario.overrides import Overrides

__all__ = ["write_report"]

# Small enough for a phone to show at nearly full size; a desktop shows two abreast.
_CHART_INCHES, _DIAGRAM_INCHES = (4.4, 3.0), (4.4, 7.2)
_LEGEND_ROW_INCHES = 0.2
_JUDGED = {
    FOR_PEOPLE: "with cross streets (s)",
    FOR_PATRONS: "patrons' delay (s)",
    FOR_BUSES: "bus delay (s)",
}
_SUMMARY = (
    *("cumulative_delay_s", "holding_s", "headway_cv", "patron_wait_s", "trip_time_s"),
    *("patron_time_s", "patrons_denied"),
)
_IF_ANY = ("cross_delay_s", "slowing_s", "holds_per_trip", "longest_hold_s")
_SO_FAR = "cumulative_delay_s"
# Each chart's measure, title and axis label.
_BY_STOP = (
    ("stop_headway_cv", "Irregularity at each stop", "CV of departure headways"),
    (_SO_FAR, "Delay up to each stop", "Per bus, with all holding (s)"),
    ("stop_delay_s", "Delay at each stop", "Queued or blocked, per bus (s)"),
    ("traffic_intensity", "Load on each stop", "Traffic intensity (berths in use)"),
)
_OF_QUEUES = (_SO_FAR, "stop_delay_s", "traffic_intensity", "line_delay_s")
_BY_LINE = (
    ("line_patron_delay_s", "Patrons' delay on each line", "Delay per patron (s)"),
    ("line_delay_s", "Delay of each line's buses", "Delay per bus, with holding (s)"),
    ("line_headway_cv", "Irregularity of each line", "CV of departure headways"),
)


class Table(NamedTuple):
    headings: Sequence[str]
    rows: list[list[str]]


class Exhibit(NamedTuple):
    """A chart as a data URI, and the numbers behind it."""

    title: str
    measure: str
    image: str
    table: Table | None = None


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
    `brief` for the same scenario; the page then shows that plan's days.
    """
    corridor = load_scenario(scenario, overrides)
    check_report(corridor, path, overwrite)
    given, is_planned = _given_options(policies, id_in(scenario)), brief is not None
    with Workers(jobs, scheduler) as workers:
        if brief is None:
            days = DayCache(corridor, day_keys(seed, episodes), workers)
            brief = brief_of(judge_policies(days, int(seed), given, progress))
        else:
            days = DayCache(corridor, day_keys(brief.seed, brief.episodes), workers)
        outcomes = [own for own in brief.outcomes if own.scenario == corridor]
        for outcome in outcomes if is_planned else ():
            for option, played in zip(outcome.options, outcome.played, strict=True):
                days.keep(option, played)
        outcomes = outcomes or _outcomes_of(brief, days, progress)
        plans = _planned_options(brief) if is_planned else []
        options = {option.label: option for option in (TODAY, *plans, *given)}
        results = _results(days, options, brief.seed, progress)
    decision = decide(outcomes)
    lead = next((answer for answer in brief.answers if answer.hold), brief.answers[0])
    best = lead.policy
    if is_planned:
        best = next((plan for plan in plans if _advises(lead, plan)), TODAY).label
    page = fill_template(
        "busgym.plots",
        "report.html",
        brief=brief,
        is_planned=is_planned,
        decision=decision,
        **_for_managers(decision, brief),
        plans=plans,
        settings=_settings(overrides),
        counted=counted,
        **_evidence(results, options, best, decision),
    )
    write_text(check_output_file(path, overwrite), page)
    return brief_text(brief)


def check_report(scenario: Scenario, path: PathLike, overwrite: bool = False) -> None:
    """Refuse, before the long work, a path that cannot be written or a day too large to replay."""
    if check_output_file(path, overwrite).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the report is a web page, so the name must end in .html")
    make_batch(scenario, make_policy("none"), 1, record=True)


def _given_options(policies: Policies, env_id: str | None) -> list[Option]:
    """Each of the policies once, by its name, but for no holding."""
    if isinstance(policies, Mapping):
        if policies.get("none", "none") != "none":
            raise InputError("the name 'none' is kept for no holding")
        named = {str(name): policy for name, policy in policies.items() if policy != "none"}
    else:
        given = ["none", *policy_list(policies)]
        distinct = [policy for index, policy in enumerate(given) if policy not in given[:index]]
        named = {each.name: each.given for each in name_policies(distinct, env_id)[1:]}
    return [
        Option(GIVEN, name, policy_on(policy, env_id) if env_id else policy, {})
        for name, policy in named.items()
    ]


def _outcomes_of(brief: Brief, days: DayCache, progress: bool) -> list[Outcome]:
    """Judge anew the plans of a brief that has no days, as when a program has made it."""
    asked = []
    for answer in brief.answers:
        lines = [None, *(line.name for line in days.scenario.lines)]
        questions = [Question(answer.measure, line=line) for line in lines]
        question = next((own for own in questions if own.party == answer.party), questions[0])
        plan = Option("best", "best plan", answer.policy, dict(answer.overrides))
        if question.pays(days.saving_s(question, plan)) != answer.hold:
            # The brief does not say which least gain was asked for, but its verdict stands.
            question = question._replace(min_gain_s=0 if answer.hold else math.inf)
        asked.append((question, [] if answer.policy == "none" else [plan]))
    return judge_questions(days, brief.seed, asked, progress)


def _for_managers(decision: Decision, brief: Brief) -> dict[str, Any]:
    """What the template shows above the appendix, beside the decision itself."""
    lead, scenario = decision.lead, decision.lead.scenario
    warnings = [plain.readable(warning, scenario) for warning in brief.warnings]
    places = places_of(lead.best, scenario) if lead.best and lead.hold else []
    return {
        "doing": verb_of(lead).doing,
        "hours": plain.hours(scenario),
        "places": plain.listed(plain.place_names(scenario, places)),
        "is_summed_up": len(places) > MOST_NAMED,
        "remedy_headings": remedy_table.HEADINGS,
        "grounds": trust.grounds(lead),
        "pilots": trust.PILOTS,
        "plain_warnings": list(filter(None, warnings)),
    }


def _planned_options(brief: Brief) -> list[Option]:
    """The advised plans, or else the first answer's best, labelled by rule and by who gains."""
    shown = [answer for answer in brief.answers if answer.hold] or brief.answers[:1]
    plans = {}
    for answer in (answer for answer in shown if answer.policy != "none"):
        plan = Option("best", "", answer.policy, dict(answer.overrides))
        parties = " and ".join(own.party for own in shown if _advises(own, plan))
        label = f"{answer.policy.partition(':')[0]}: best for {parties}"
        plans[label] = plan._replace(label=label)
    return list(plans.values())


def _advises(answer: Answer, plan: Option) -> bool:
    return (answer.policy, answer.overrides) == (plan.policy, plan.overrides)


def _results(days: DayCache, options: Mapping[str, Option], seed: int, progress: bool) -> Results:
    """Each option's days, in the measures that today's practice has."""
    bar = progress_bar(progress, iterable=options.values(), unit="policy")
    played = [days.play(option) for option in bar]
    shared = [{name: own[name] for name in played[0]} for own in played]
    return Results(days.scenario, seed, list(options), shared)


def _settings(overrides: Overrides | None) -> list[str]:
    if isinstance(overrides, Mapping):
        return [f"{key}={value}" for key, value in overrides.items()]
    return [overrides] if isinstance(overrides, str) else list(overrides or ())


def _evidence(
    results: Results, options: Mapping[str, Option], best: str, decision: Decision
) -> dict[str, Any]:
    """What the template shows below the verdict. `best` is set beside today's practice."""
    day = _typical_day(results, best)
    # Today's practice gets the best plan's control points, so that no others are drawn.
    points = {key: own for key, own in options[best].overrides.items() if key == "control_points"}
    records = {
        name: record_day(results.scenario, own.policy, results.seed, day, overrides=own.overrides)
        for name, own in {**options, TODAY.label: TODAY._replace(overrides=points)}.items()
    }
    stops = service.stop_names(results.scenario)
    lines = [line.name for line in results.scenario.lines]
    by_line = list(_BY_LINE) if len(lines) > 1 else []  # the summary has a lone line's numbers
    by_stop, by_line = (
        [chart for chart in charts if decision.has_queues or chart[0] not in _OF_QUEUES]
        for charts in (_BY_STOP, by_line)
    )
    position, shown = results.policies.index(best), {"Today": records[TODAY.label]}
    if decision.lead.hold:
        shown["With the plan"] = records[best]
    return {
        "results": results,
        "best": position,
        "has_cross_delay": _is_ever_positive(results, "cross_delay_s"),
        "styles": policy_styles(results.policies),
        "summary": _summary_table(results),
        "diagrams": _diagram_exhibits(shown),
        "by_stop": [_exhibit(results, "stop", stops, *chart) for chart in by_stop],
        "break_even": break_even_text(results, position),
        "by_line": [_exhibit(results, "line", lines, *chart) for chart in by_line],
        "trade_off": _trade_off_exhibits(results) if decision.has_queues else [],
        "day": day,
        "replay": replay_data(records),
        "key": replay_key(results.scenario),
    }


def _typical_day(results: Results, policy: str) -> int:
    """The day on which patrons' and buses' delays, held and not, are nearest to their means."""
    measures = ("patron_delay_s", "cumulative_delay_s")
    delays_s = np.nan_to_num([results.days(own, key) for own in (0, policy) for key in measures])
    return int(np.square(delays_s - delays_s.mean(axis=1, keepdims=True)).sum(axis=0).argmin())


def _is_ever_positive(results: Results, measure: str) -> bool:
    return any(results.estimate(name, measure).mean > 0 for name in results.policies)


def _summary_table(results: Results) -> Table:
    measures = [measure for measure in _SUMMARY if measure in results.measures]
    measures += (measure for measure in _IF_ANY if _is_ever_positive(results, measure))
    judged = [key for key in _JUDGED if key != FOR_PEOPLE or "cross_delay_s" in measures]
    if len(results.scenario.lines) == 1:  # it is then the buses' delay again
        measures.remove("cumulative_delay_s")
    rows = []
    for index, name in enumerate(results.policies):
        row = [name]
        for key in judged:
            today_s, own_s = _days(results, 0, key), _days(results, index, key)
            saving = with_interval(estimate(today_s - own_s), key) if index else "-"
            row += [with_error(*estimate(own_s)[:2], key), saving]
        rows.append(row + [with_error(*results.estimate(index, key)[:2], key) for key in measures])
    headings = [words for key in judged for words in (_JUDGED[key], "saving (s)")]
    return Table(["policy", *headings, *map(heading, measures)], rows)


def _trade_off_exhibits(results: Results) -> list[Exhibit]:
    """None where no held line has two rush buses, and so no headways."""
    points = {
        name: (results.estimate(index), cv)
        for index, name in enumerate(results.policies)
        if (cv := results.estimate(index, "headway_cv")).mean >= 0
    }
    if not points:
        return []
    image = _chart(lambda axes: plot_trade_off(axes, points), 0.3 + 0.15 * len(points))
    return [Exhibit("Delay against irregularity", "Lower left is better", image)]


def _diagram_exhibits(records: Mapping[str, DayRecord]) -> list[Exhibit]:
    """A route's day under each policy. A corridor's many lines would be a tangle at this size."""
    return [
        Exhibit(name, "Each bus's path, as stops against time", _image(figure))
        for name, figure in diagrams(records).items()
    ]


def diagrams(records: Mapping[str, DayRecord]) -> dict[str, Figure]:
    """They stand side by side, so all count the waiting patrons on one scale."""
    figures = {
        name: time_space_figure(Excerpt({"": record}), size=_DIAGRAM_INCHES)
        for name, record in records.items()
        if is_whole_route(record.scenario)
    }
    strips = [figure.axes[-1] for figure in figures.values()]
    for strip in strips:
        strip.set_ylim(0, max(other.get_ylim()[1] for other in strips))
    return figures


def break_even_text(results: Results, policy: int) -> str:
    """From which stop the policy has repaid its holds to the buses, if it clearly does."""
    saved_s = estimate(_days(results, 0, _SO_FAR) - _days(results, policy, _SO_FAR))
    name, stops = results.policies[policy], results.scenario.stops
    if not saved_s.low[-1] > 0:
        return ""

    def from_then_on(is_ahead: np.ndarray) -> str:
        index = np.flatnonzero(~is_ahead).max(initial=-1) + 1
        return f"stop {index + 1} ({stops[index].name})"

    on_average, clearly = from_then_on(saved_s.mean > 0), from_then_on(saved_s.low > 0)
    doubt = "" if clearly == on_average else f", and beyond the margin of error from {clearly}"
    return f"Under {name}, they have from {on_average} of {len(stops)} on{doubt}."


def _days(results: Results, policy: int, measure: str) -> np.ndarray:
    """As `Results.days`, but with the delay of all lines' buses, and that up to each stop."""
    if measure == FOR_BUSES:
        return bus_delay_s(results.scenario, {"line_delay_s": results.days(policy, "line_delay_s")})
    if measure != _SO_FAR:
        return results.days(policy, measure)
    ordered = (key for key in ("holding_s", "slowing_s") if key in results.measures)
    ordered_s = np.nansum([results.days(policy, key) for key in ordered], axis=0)
    return ordered_s[:, None] + np.nan_to_num(results.days(policy, "stop_delay_s")).cumsum(axis=1)


def _exhibit(
    results: Results, kind: str, names: Sequence[str], measure: str, title: str, label: str
) -> Exhibit:
    series = {
        name: estimate(_days(results, index, measure))
        for index, name in enumerate(results.policies)
    }
    plot = plot_by_stop if kind == "stop" else plot_by_line
    extra_inches = _LEGEND_ROW_INCHES * len(series) + turned_inches(names)
    image = _chart(lambda axes: plot(axes, names, series, label), extra_inches)
    rows = [
        [name, *(with_error(own.mean[index], own.se[index], measure) for own in series.values())]
        for index, name in enumerate(names)
    ]
    return Exhibit(title, label, image, Table([kind, *series], rows))


def _chart(draw: Callable[[Axes], None], extra_inches: float) -> str:
    figure, (axes,) = new_figure(size=(_CHART_INCHES[0], _CHART_INCHES[1] + extra_inches))
    draw(axes)
    add_legend(figure)
    return _image(figure)


def _image(figure: Figure) -> str:
    return data_uri("image/svg+xml", figure_bytes(figure, ".svg"))
