"""Makes a benchmark suite: `python -m benchmarks.suites corridors-v2`.

It freezes each task's scenario, tunes the rules on selection days, and stores the best with its
cost on the task's own days. A stored suite is never made again; a change takes a new version.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import baselines
import busgym
from baselines.families import TunedRule, cost_of
from busgym.evaluation.benchmark import rule_costs_s
from busgym.evaluation.seeds import benchmark_generator
from busgym.files import check_output_folder, write_text
from busgym.scenario import Scenario
from busgym.scenario.files import read_credit, scenario_text
from busgym.scenario.tasks import FILE_NAME, HOME, Suite, Task

EPISODES, SELECTION_EPISODES, TRIAL_EPISODES = 400, 192, 16


class BuiltIn(NamedTuple):
    scenario: str
    overrides: dict[str, Any]


class Drawn(NamedTuple):
    """The first draw on which the best rule's cost lies in the design's `costs_s`."""

    generate: Callable[..., Scenario]
    ranges: dict[str, Any]


class Design(NamedTuple):
    """A cost near 0 would make scores noise, and a huge one means that the corridor has jammed."""

    measure: str
    costs_s: tuple[float, float]
    tasks: dict[str, BuiltIn | Drawn]


LIMITS = {"hold_at": "stop", "hold_limit_s": 120, "forecast_sd": 0.15, "compliance": 0.7}
_STREET = {"lines": 1, "incidents": (1, 4), "signals_per_link": (0.3, 1.2), "lever_chance": 1}
DESIGNS = {
    "corridors": Design(
        "cumulative_delay_s",
        (80, 600),
        {
            "guangzhou": BuiltIn("guangzhou", {}),
            "guangzhou-lighter": BuiltIn("guangzhou", {"demand_scale": 1.3}),
            "guangzhou-separate": BuiltIn("guangzhou", {"common_line_share": 0}),
            "guangzhou-heavy-pooled": BuiltIn(
                "guangzhou", {"demand_scale": 1.6, "common_line_share": 0.9}
            ),
            **{
                f"random-{berths}": Drawn(busgym.random_corridor, {"berths": berths})
                for berths in (1, 2, 3, 4)
            },
        },
    ),
    "routes": Design(
        "patron_delay_s",
        (40, 400),
        {
            "chicago": BuiltIn("chicago", {}),
            "loop": BuiltIn("loop", {}),
            "two-way": BuiltIn("two-way", {}),
            "random-open": Drawn(busgym.random_route, {"fleet": "none"}),
            "random-fleet": Drawn(busgym.random_route, {"fleet": "timetable"}),
            "random-ring": Drawn(busgym.random_route, {"fleet": "when_ready"}),
            "chicago-disobeyed": BuiltIn("chicago", {"compliance": 0.5}),
            "two-way-crowded": BuiltIn("two-way", {"demand_scale": 1.5}),
        },
    ),
    "streets": Design(
        "person_delay_s",
        (40, 400),
        {
            "avenue": BuiltIn("avenue", {}),
            "avenue-crowded": BuiltIn(
                "avenue", {"demand_scale": 1.2, "hold_limit_s": 45, "forecast_sd": 0.3}
            ),
            "chicago-limited": BuiltIn("chicago", LIMITS),
            "loop-cruising": BuiltIn("loop", LIMITS | {"min_speed": 0.7, "drop_off_only": True}),
            "random-open": Drawn(busgym.random_street, _STREET | {"fleet": "none"}),
            "random-fleet": Drawn(busgym.random_street, _STREET | {"fleet": "timetable"}),
            "random-ring": Drawn(busgym.random_street, _STREET | {"fleet": "when_ready"}),
            "random-shared": Drawn(busgym.random_street, _STREET | {"lines": 3, "fleet": "none"}),
        },
    ),
}


def make_suite(name: str) -> None:
    design, folder = DESIGNS[name.rpartition("-v")[0]], check_output_folder(HOME / name)
    suite = Suite(name=name, measure=design.measure, episodes=EPISODES, tasks=())
    tasks = []
    for task_name, source in design.tasks.items():
        if isinstance(source, BuiltIn):
            file, overrides = f"{source.scenario}.toml", source.overrides
            text = scenario_text(
                busgym.load_scenario(source.scenario), read_credit(source.scenario)
            )
        else:
            file, overrides = f"{task_name}.toml", {}
            text = scenario_text(_fitting_draw(f"{name}/{task_name}", source, design))
        write_text(folder / file, text)
        rule = _strongest_rule(busgym.load_scenario(folder / file, overrides), design.measure)
        task = Task(name=task_name, file=file, overrides=overrides, rule=rule.name, rule_cost_s=0)
        tasks.append(task.model_copy(update={"rule_cost_s": rule_costs_s(suite, task).mean()}))
        print(tasks[-1], flush=True)
    suite = suite.model_copy(update={"tasks": tuple(tasks)})
    write_text(folder / FILE_NAME, suite.model_dump_json(indent=2) + "\n")


def _strongest_rule(scenario: Scenario, measure: str) -> TunedRule:
    """`best_rule` drops rules after a few days, so here every rule is also tuned in full."""
    tuned = baselines.tune_rules(scenario, SELECTION_EPISODES, cost=measure)
    return min(baselines.best_rule(scenario, measure, SELECTION_EPISODES), *tuned, key=cost_of)


def _fitting_draw(label: str, source: Drawn, design: Design) -> Scenario:
    least_s, most_s = design.costs_s
    rng = benchmark_generator(f"{label}/scenario")
    while True:
        scenario = source.generate(rng, **source.ranges)
        if least_s <= baselines.best_rule(scenario, design.measure, TRIAL_EPISODES).cost <= most_s:
            return scenario


if __name__ == "__main__":
    make_suite(sys.argv[1])
