"""The options side by side, in words and a table."""

from collections.abc import Sequence

from baselines.planning.comparison import Comparison, LeftOut
from baselines.planning.options import WITH_BEST, Option
from busgym.errors import counted, joined_names, lines_text
from busgym.evaluation.briefing.brief import Brief
from busgym.evaluation.briefing.instruction import places_text
from busgym.evaluation.briefing.question import FOR_BUSES
from busgym.evaluation.estimates import table, with_error, with_interval

_HEADINGS = {
    "patron_delay_s": "patron delay (s)",
    "bus_delay_s": "bus delay (s)",
    "patron_time_s": "patron time (s)",
    "all_lines_headway_cv": "headway CV",
    "patron_wait_s": "patron wait (s)",
    "cumulative_delay_s": "cumulative (s)",
}
_BESIDE = ("patron_delay_s", "bus_delay_s", "all_lines_headway_cv", "patron_wait_s")
_KEY = "Mean (standard error), and the change from the first row paired by day [95% interval]."
_CUMULATIVE = """
Bus delay and headway CV cover all lines. Cumulative delay counts holding per held bus,
so it cannot rank plans that hold different lines."""


def comparison_text(found: Comparison) -> str:
    method = (
        f"{found.scenario.name}: {found.plans_tried:,} plans tried on up to "
        f"{found.selection_episodes:,} selection days, and the best on {found.episodes:,} "
        f"fresh days, seed {found.seed}."
    )
    alone = [option for option in found.options if not option.kind.endswith(WITH_BEST)]
    is_for_buses = found.measure == FOR_BUSES
    labels: dict[str, list[str]] = {}
    for option in alone:
        if option.plan is not None:
            labels.setdefault(_describe(found, option), []).append(option.label)
    parts = [
        method,
        _table(found, found.options if found.should_hold and is_for_buses else alone),
        _KEY + _CUMULATIVE * is_for_buses,
        "\n".join(f"{', '.join(own)}: {text}" for text, own in labels.items()),
    ]
    return "\n\n".join(filter(None, parts))


def with_omissions(brief: Brief, by_answer: Sequence[LeftOut]) -> Brief:
    """The brief, with a headline and a first warning that say what the time limit left out."""
    parts, first = [], by_answer[0]
    if any(own.search for own in by_answer):
        parts.append("part of the search")
    if first.selection_episodes:
        parts.append(counted(first.selection_episodes, "selection day"))
    if first.episodes:
        parts.append(f"{first.episodes:,} of the {first.episodes + brief.episodes:,} test days")
    is_provisional = bool(parts)
    for answer, own in zip(brief.answers, by_answer, strict=True):
        if own.assumptions:
            figures = f"{len(own.assumptions)} of the {len(answer.assumptions)} assumptions"
            parts.append(f"trials of {figures} for the {answer.party}")
    if not parts:
        return brief
    warning = f"The time limit left out {'; '.join(parts)}."
    headline = brief.headline
    if is_provisional:
        headline += " This is provisional, since time ran out."
        warning += " A gain from holding may have been missed."
    warning += " Raise --time-limit for the whole answer."
    return brief._replace(headline=headline, warnings=[warning, *brief.warnings])


def _describe(found: Comparison, option: Option) -> str:
    assert option.plan is not None
    layout = found.layout(option.plan)
    places, lines = places_text(layout["control_points"]), lines_text(layout["held_lines"])
    text = f"{option.policy} {places} for {lines}"
    if lanes := [joined_names(lane, " + ") for lane in layout["shared_lanes"]]:
        text += f"; one lane {'each ' * (len(lanes) > 1)}for {joined_names(lanes)}"
    return text + "; no timepoints" * option.plan.drops_timepoints


def _table(found: Comparison, options: Sequence[Option]) -> str:
    others = [name for name in _BESIDE if name != found.measure and name in found.measures]
    others += ["cumulative_delay_s"] * (found.measure == FOR_BUSES)
    rows = [
        [
            option.label,
            with_error(*found.estimate(option.kind)[:2], found.measure),
            with_interval(found.difference(option.kind), found.measure) * (option.kind != "none"),
            *(with_error(*found.estimate(option.kind, name)[:2], name) for name in others),
        ]
        for option in options
    ]
    headings = [_HEADINGS[name] for name in others]
    return table(rows, ["option", _HEADINGS[found.measure], "change", *headings])
