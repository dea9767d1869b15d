"""Advice in words and a table."""

from collections.abc import Iterator, Sequence

from baselines.planning.advice import Advice, Option
from busgym.evaluation.estimates import Estimate
from busgym.evaluation.tables import table, with_error, with_interval

_HEADINGS = {
    "bus_delay_s": "bus delay (s)",
    "patron_time_s": "patron time (s)",
    "all_lines_headway_cv": "headway CV",
    "patron_wait_s": "patron wait (s)",
    "cumulative_delay_s": "cumulative (s)",
}
_NOUNS = {"bus_delay_s": "s of delay per bus", "patron_time_s": "s per patron"}
_KEY = """\
Mean (standard error), and the change from no holding paired by day [95% interval].
Bus delay and headway CV cover all lines. Cumulative delay counts holding per held bus,
so it cannot rank plans that hold different lines."""
_MOST_NAMES = 12


def advice_text(advice: Advice) -> str:
    method = (
        f"{advice.scenario.name}: {advice.plans_tried:,} plans tried on up to "
        f"{advice.selection_episodes:,} selection days, and the best on {advice.episodes:,} "
        f"fresh days, seed {advice.seed}."
    )
    if advice.was_cut_short:
        method += "\nThe time limit cut the search short, so a better plan may exist."
    shown = [
        option
        for option in advice.options
        if advice.should_hold or not option.kind.endswith("_and_best")
    ]
    plans = [
        f"{option.label}: {_describe(advice, option)}"
        for option in shown
        if option.plan is not None and not option.kind.endswith("_and_best")
    ]
    parts = [
        "\n".join([*_verdict(advice), *_comparisons(advice)]),
        method,
        _table(advice, shown),
        _KEY,
        "\n".join(plans),
    ]
    return "\n\n".join(filter(None, parts))


def _verdict(advice: Advice) -> Iterator[str]:
    if advice.best is None:
        yield "Do not hold: no line that may be held passes a place for a control point."
        return
    change, noun = advice.difference("best"), _NOUNS[advice.measure]
    if advice.should_hold:
        share = -change.mean / advice.estimate("none").mean
        yield f"Hold: {_describe(advice, advice.best)}."
        yield f"It saves {_amount(change)} {noun}, or {share:.1%}."
    elif change.high < 0:
        yield (
            f"Do not hold: the best plan saves only {_amount(change)} {noun}, "
            f"less than the {advice.min_gain_s:g} s asked for."
        )
    elif change.low > 0:
        yield f"Do not hold: even the best plan adds {_amount(change)} {noun}."
    else:
        interval = with_interval(change, advice.measure)
        yield f"Do not hold: the best plan makes no clear difference, {interval} {noun}."


def _comparisons(advice: Advice) -> Iterator[str]:
    """Each change to the stops against the winner."""
    rival = "holding" if advice.should_hold else "changing nothing"
    for option in advice.options[1:]:
        if option.plan is not None:
            continue
        change = advice.difference(option.kind, baseline=advice.winner.kind)
        subject = option.label[0].upper() + option.label[1:] + " instead" * advice.should_hold
        if change.low <= 0 <= change.high:
            yield f"{subject} does about as well as {rival}."
        else:
            way = "better" if change.mean < 0 else "worse"
            yield f"{subject} does {_amount(change)} s {way} than {rival}."


def _amount(change: Estimate) -> str:
    """The size of a change whose interval lies to one side of zero."""
    low, high = sorted((abs(change.low), abs(change.high)))
    return f"{abs(change.mean):.1f} [{low:.1f}, {high:.1f}]"


def _describe(advice: Advice, option: Option) -> str:
    assert option.plan is not None
    layout = advice.layout(option.plan)
    stops = [name for name in layout["control_points"] if name != "entry"]
    places = ["at the entry"] * (len(stops) < len(layout["control_points"]))
    places += [f"after {_listed(stops)}"] * bool(stops)
    lines = layout["held_lines"]
    words = [option.policy, " and ".join(places), f"for line{'s' * (len(lines) > 1)}"]
    text = " ".join([*words, _listed(lines)])
    if lanes := [_listed(lane, " + ") for lane in layout["shared_lanes"]]:
        text += f"; one lane {'each ' * (len(lanes) > 1)}for {_listed(lanes)}"
    return text


def _listed(names: Sequence[str], joint: str = ", ") -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return joint.join(names[:_MOST_NAMES]) + more


def _table(advice: Advice, options: Sequence[Option]) -> str:
    others = [name for name in _HEADINGS if name in advice.measures and name != advice.measure]
    rows = [
        [
            option.label,
            with_error(*advice.estimate(option.kind)[:2], advice.measure),
            with_interval(advice.difference(option.kind), advice.measure) * (option.kind != "none"),
            *(with_error(*advice.estimate(option.kind, name)[:2], name) for name in others),
        ]
        for option in options
    ]
    headings = [_HEADINGS[name] for name in others]
    return table(rows, ["option", _HEADINGS[advice.measure], "change", *headings])
