"""The paper's rule against six others, and against the shipped agents."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from baselines.paper import sections
from baselines.paper.claims import Claim, above, below
from baselines.paper.sections import Chart, Panel, Section, Series, Table
from baselines.paper.study import Draws, Run, Study, columns, guangzhou, interval
from busgym.policies.lookup import make_policy
from busgym.policies.protocol import declared_options

_ALPHAS = (0.2, 0.5, 0.8)
_SYMBOLS = {"eta": "η", "alpha": "α", "horizon": "M"}
_AS_WELL_PERCENT = -2


class _Family(NamedTuple):
    """A policy, and the values of its one parameter that are tried."""

    name: str
    option: str = ""
    values: Sequence[float] = ()
    is_told_future: bool = False

    @property
    def runs(self) -> list[Run]:
        forecast = ",forecast=perfect" * self.is_told_future
        policies = [f"{self.name}:{self.option}={value:g}{forecast}" for value in self.values]
        return [Run(guangzhou(), policy) for policy in policies or [self.name]]


_NONE, _SCHEDULE = _Family("none"), _Family("schedule")
_HEADWAY = _Family("headway", "eta", (0.7, 0.8, 0.9, 1))
_XUAN = _Family("xuan", "alpha", _ALPHAS)
_PILACHOWSKI = _Family("daganzo-pilachowski", "alpha", _ALPHAS)
_BERREBI = _Family("berrebi", "horizon", (1, 3, 5))
_FORECASTING = [_PILACHOWSKI, _Family("bartholdi", "alpha", _ALPHAS), _BERREBI]
_TOLD_FUTURE = [family._replace(is_told_future=True) for family in _FORECASTING]
_ADAPTIVE = [_Family("daganzo", "alpha", _ALPHAS), _XUAN, *_FORECASTING]
_RIVALS = [_SCHEDULE, *_ADAPTIVE, *_TOLD_FUTURE]
RUNS = [run for family in (_HEADWAY, *_RIVALS) for run in family.runs]


def agent_runs(agents: Iterable[str]) -> list[Run]:
    return [Run(guangzhou(), agent) for agent in agents]


def section(study: Study) -> Section:
    families = [_NONE, _HEADWAY, *_RIVALS, *map(_agent_family, study.agents)]
    return Section(
        "Comparison with other rules",
        "Guangzhou at demand 1.5, with each rule at the control point that the paper gives it. "
        "The paper's text does not list its parameters, so each rule is tried over a grid, and a "
        "claim about a rule takes its best setting. Shipped agents are shown, and enter no claim.",
        [_chart(study, families)],
        [_regularity_claim(study), _delay_claim(study), _forecast_claim(study)],
        [_table(study, families)],
    )


def _agent_family(agent: str) -> _Family:
    return _Family(agent, is_told_future=declared_options(make_policy(agent)).forecast == "perfect")


def _means(study: Study, families: Iterable[_Family], measure: str = "cumulative_delay_s") -> Draws:
    return columns(study.mean(run, measure) for family in families for run in family.runs)


def _chart(study: Study, families: Sequence[_Family]) -> Chart:
    shown = {
        "Without perfect forecasts": [each for each in families if not each.is_told_future],
        "With perfect forecasts, beside the paper's rule": [
            _NONE,
            _HEADWAY,
            *(each for each in families if each.is_told_future),
        ],
    }
    panels = [
        Panel(
            title,
            sections.CUMULATIVE_DELAY,
            sections.DEPARTURE_CV,
            [_series(study, family) for family in own],
        )
        for title, own in shown.items()
    ]
    return Chart("comparison", "Delay against regularity. Down and to the left is better.", panels)


def _series(study: Study, family: _Family) -> Series:
    delays_s = interval(_means(study, [family]))
    return Series(
        family.name,
        delays_s.mean.tolist(),
        interval(_means(study, [family], "headway_cv")),
        family.name,
        notes=[f"{_SYMBOLS[family.option]}={value:g}" for value in family.values],
        x_interval=delays_s,
    )


def _table(study: Study, families: Sequence[_Family]) -> Table:
    runs = [run for family in families for run in family.runs]
    rows = [
        {
            "Policy": run.policy,
            "Delay (s)": interval(study.mean(run)),
            "Saved (%)": interval(study.saving_percent(run)),
            "Holding (s)": interval(study.mean(run, "holding_s")),
            "Headway CV": interval(study.mean(run, "headway_cv")),
        }
        for run in sorted(runs, key=lambda run: study.mean(run)[0])
    ]
    return Table("policies", "Every policy, from the least cumulative delay to the most.", rows)


def _beats_no_holding(study: Study, families: Sequence[_Family]) -> Draws:
    """For each setting, whether both its delay and its headway CV are lower."""
    delay, regularity = (
        _means(study, families, measure) < _means(study, [_NONE], measure)
        for measure in ("cumulative_delay_s", "headway_cv")
    )
    return delay & regularity


def _lead_percent(study: Study, *rivals: _Family) -> Draws:
    """How much less delay the rivals' best setting has than the paper's rule at its best."""
    return 100 * (1 - _means(study, rivals).min(axis=1) / _means(study, [_HEADWAY]).min(axis=1))


def _regularity_claim(study: Study) -> Claim:
    rival_cv, own_cv = (_means(study, own, "headway_cv").min(1) for own in (_RIVALS, [_HEADWAY]))
    checks = [above("Lowest CV of the others less its own", rival_cv - own_cv)]
    text = "The paper's rule gives the lowest headway variation."
    return Claim(text, "§5.4, §7", {"At its best η, its headway CV is the lowest of all.": checks})


def _delay_claim(study: Study) -> Claim:
    rules = [_HEADWAY, *_RIVALS]
    winning_settings = columns(
        _beats_no_holding(study, [each for each in rules if each.name == name]).sum(axis=1)
        for name in {rule.name for rule in rules}
    )
    simple_s = np.maximum(*(_means(study, [each]).min(axis=1) for each in (_SCHEDULE, _HEADWAY)))
    is_worse = _means(study, [*_ADAPTIVE, *_TOLD_FUTURE]) > simple_s[:, None]
    readings = {
        "Most settings beat no holding on both delay and regularity, and every rule can.": [
            above("Settings that do (%)", 100 * _beats_no_holding(study, rules).mean(1), 50),
            below("Rules with no such setting", (winning_settings == 0).sum(axis=1), 1),
        ],
        "The adaptive rules often have more delay than both schedule and the paper's rule.": [
            above("Their settings that do (%)", 100 * is_worse.mean(axis=1), 25)
        ],
        "schedule and xuan save as much delay as the paper's rule, or more.": [
            above(f"Lead of {rival.name} (%)", _lead_percent(study, rival), _AS_WELL_PERCENT)
            for rival in (_SCHEDULE, _XUAN)
        ],
    }
    text = "Every rule can save delay, and the simple ones often save more than the adaptive."
    return Claim(text, "§5.4, §7", readings)


def _forecast_claim(study: Study) -> Claim:
    readings = {
        "Without accurate forecasts the paper's rule is the best, read as: it has the least "
        "delay. Section 5.4 itself says otherwise.": [
            below("Lead of the best other rule (%)", _lead_percent(study, _SCHEDULE, *_ADAPTIVE))
        ]
    }
    for rival in (_PILACHOWSKI, _BERREBI):
        text = f"{rival.name} saves more delay than the paper's rule only with perfect forecasts."
        readings[text] = [
            above(
                "Its lead with them (%)", _lead_percent(study, rival._replace(is_told_future=True))
            ),
            below("Its lead without them (%)", _lead_percent(study, rival)),
        ]
    text = "Without accurate forecasts, the paper's rule saves the most delay."
    return Claim(text, "§5.4, §7", readings)
