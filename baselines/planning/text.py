"""The options side by side, in words and a table."""

from collections.abc import Sequence

from baselines.planning.comparison import Comparison
from baselines.planning.options import WITH_BEST, Option
from busgym.evaluation.briefing.instruction import lines_text, listed, places_text
from busgym.evaluation.briefing.question import FOR_BUSES
from busgym.evaluation.tables import table, with_error, with_interval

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


def _describe(found: Comparison, option: Option) -> str:
    assert option.plan is not None
    layout = found.layout(option.plan)
    places, lines = places_text(layout["control_points"]), lines_text(layout["held_lines"])
    text = f"{option.policy} {places} for {lines}"
    if lanes := [listed(lane, " + ") for lane in layout["shared_lanes"]]:
        text += f"; one lane {'each ' * (len(lanes) > 1)}for {listed(lanes)}"
    return text + "; no timepoints" * option.plan.drops_timepoints


def _table(found: Comparison, options: Sequence[Option]) -> str:
    others = [name for name in _BESIDE if name != found.measure]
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
