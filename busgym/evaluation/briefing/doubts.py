"""How far the scenario behind a verdict can be trusted."""

from collections.abc import Iterator

import numpy as np

from busgym.errors import joined_names
from busgym.evaluation.briefing.bench import Bench, unheld
from busgym.evaluation.briefing.question import FOR_PATRONS
from busgym.evaluation.estimates import estimate
from busgym.evaluation.results import OVERLOADED_S
from busgym.evaluation.verdict import MIN_GAIN_S
from busgym.scenario import Scenario
from busgym.scenario.notes import starts_cold
from busgym.scenario.sources import general_key, rare_buses


def warnings(bench: Bench) -> list[str]:
    """The scenario's own warnings, and then where the model is weak on it. None comes twice."""
    return list(dict.fromkeys([*bench.scenario.warnings, *_weaknesses(bench)]))


def _weaknesses(bench: Bench) -> Iterator[str]:
    scenario, today = bench.scenario, bench.play(unheld())
    if starts_cold(scenario) and _start_matters(bench):
        yield (
            "The warm-up is shorter than the trip, so the first bus meets all who came since time "
            'zero, and the buses behind it bunch. Set patrons_start = "first_bus" if service runs '
            "before the day begins."
        )
    yield from rare_buses(scenario)
    overloaded = np.flatnonzero(estimate(today["stop_delay_s"]).mean > OVERLOADED_S)
    if len(overloaded):
        yield (
            f"Without holding, the mean delay passes {OVERLOADED_S / 60:g} min at "
            f"{joined_names([scenario.stops[index].name for index in overloaded])}. Such queues grow all "
            "through the rush, so the figures depend on its length."
        )


def _start_matters(bench: Bench) -> bool:
    cold, warm = (
        bench.play(unheld(), {"patrons_start": start})[FOR_PATRONS]
        for start in ("zero", "first_bus")
    )
    return bool(abs(estimate(cold - warm).mean) > MIN_GAIN_S)


def fit(scenario: Scenario) -> list[str]:
    """How well the import matched its data, and which figures come from them."""
    return [f"As imported: {' '.join(scenario.fit)}"] * bool(scenario.fit) + _sources(scenario)


def _sources(scenario: Scenario) -> list[str]:
    if not scenario.sources:
        return [
            "The scenario does not say which of its figures were measured. Those that agencies "
            "seldom measure are taken as assumed."
        ]
    sentences = []
    for kind, verb in (("measured", "Measured"), ("fitted", "Fitted to the data")):
        keys = dict.fromkeys(general_key(key) for key, own in scenario.sources if own == kind)
        sentences += [f"{verb}: {', '.join(keys)}."] * bool(keys)
    return sentences or ["None of the scenario's figures was measured."]
