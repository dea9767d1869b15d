"""The options side by side, in words and a table."""

from collections.abc import Iterator, Sequence

from baselines.planning.comparison import Comparison
from baselines.planning.options import WITH_BEST, Option
from busgym.evaluation.briefing.instruction import lines_text, listed, places_text
from busgym.evaluation.briefing.question import FOR_BUSES, FOR_PATRONS
from busgym.evaluation.tables import table, with_error, with_interval
from busgym.evaluation.verdict import size_of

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
    if found.was_cut_short:
        method += "\nThe time limit cut the search short, so a better plan may exist."
    alone = [option for option in found.options if not option.kind.endswith(WITH_BEST)]
    is_for_buses = found.measure == FOR_BUSES
    parts = [
        "\n".join(_rivals(found)),
        method,
        _table(found, found.options if found.should_hold and is_for_buses else alone),
        _KEY + _CUMULATIVE * is_for_buses,
        "\n".join(f"{own.label}: {_describe(found, own)}" for own in alone if own.plan is not None),
    ]
    return "\n\n".join(filter(None, parts))


def _rivals(found: Comparison) -> Iterator[str]:
    """Each change to the stops against the winner. Patrons hear only of those that beat it."""
    rival = "holding" if found.should_hold else "changing nothing"
    for option in found.options[1:]:
        if option.plan is not None:
            continue
        change = found.difference(option.kind, baseline=found.winner.kind)
        if found.measure == FOR_PATRONS and not -change.mean >= found.min_gain_s:
            continue
        subject = option.label[0].upper() + option.label[1:] + " instead" * found.should_hold
        if change.low > 0 or change.high < 0:
            way = "better" if change.mean < 0 else "worse"
            yield f"{subject} does {size_of(change)} s {way} than {rival}."
        else:
            yield f"{subject} does about as well as {rival}."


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
