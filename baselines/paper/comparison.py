"""The experiments that set the paper's rule against others, and against holding by group."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from baselines.paper import sections
from baselines.paper.sections import Chart, Claim, Panel, Section, Table, above, below, curve
from baselines.paper.study import (
    Case,
    Draws,
    Study,
    columns,
    guangzhou,
    headway_case,
    summarise,
)
from busgym.policies.lookup import make_policy
from busgym.policies.protocol import declared_options
from busgym.scenario import service

_ALPHAS = (0.2, 0.5, 0.8)
_SYMBOLS = {"eta": "η", "alpha": "α", "horizon": "M"}
_AS_WELL_PERCENT = -2
_GAMMAS = (0, 0.25, 0.5, 0.75, 0.9)
_FEW, _MANY = _GAMMAS[0], _GAMMAS[-1]
_ETAS = (1, 0.9)
_LANES = ("line", "group")


class _Grid(NamedTuple):
    """A policy, and the values of its one parameter that are tried."""

    name: str
    option: str = ""
    values: Sequence[float] = ()
    is_told_future: bool = False

    @property
    def cases(self) -> list[Case]:
        forecast = ",forecast=perfect" if self.is_told_future else ""
        policies = [f"{self.name}:{self.option}={value:g}{forecast}" for value in self.values]
        return [Case(guangzhou(), policy) for policy in policies or [self.name]]


def _group_case(gamma: float, eta: float, by: str) -> Case:
    return headway_case(guangzhou(common_line_share=gamma), eta, by)


_NONE, _SCHEDULE = _Grid("none"), _Grid("schedule")
_HEADWAY = _Grid("headway", "eta", (0.7, 0.8, 0.9, 1))
_XUAN = _Grid("xuan", "alpha", _ALPHAS)
_PILACHOWSKI = _Grid("daganzo-pilachowski", "alpha", _ALPHAS)
_BERREBI = _Grid("berrebi", "horizon", (1, 3, 5))
_FORECASTING = [_PILACHOWSKI, _Grid("bartholdi", "alpha", _ALPHAS), _BERREBI]
_TOLD_FUTURE = [grid._replace(is_told_future=True) for grid in _FORECASTING]
_ADAPTIVE = [_Grid("daganzo", "alpha", _ALPHAS), _XUAN, *_FORECASTING]
_RIVALS = [_SCHEDULE, *_ADAPTIVE, *_TOLD_FUTURE]
CASES = [case for grid in (_HEADWAY, *_RIVALS) for case in grid.cases]
CASES += [_group_case(gamma, eta, by) for gamma in _GAMMAS for eta in _ETAS for by in _LANES]


def agent_cases(agents: Iterable[str]) -> list[Case]:
    return [Case(guangzhou(), agent) for agent in agents]


def report_on(study: Study) -> list[Section]:
    return [_rules_section(study), _groups_section(study)]


def _rules_section(study: Study) -> Section:
    """The paper's rule against six others, and against the shipped agents."""
    grids = [_NONE, _HEADWAY, *_RIVALS, *map(_agent_grid, study.agents)]
    return Section(
        "Comparison with other rules",
        "Guangzhou at demand 1.5, with each rule at the control point that the paper gives it. "
        "The paper's text does not list its parameters, so each rule is tried over a grid, and a "
        "claim about a rule takes its best setting. Shipped agents are shown, and enter no claim.",
        [_rules_chart(study, grids)],
        [_regularity_claim(study), _delay_claim(study), _forecast_claim(study)],
        [_rules_table(study, grids)],
    )


def _agent_grid(agent: str) -> _Grid:
    return _Grid(agent, is_told_future=declared_options(make_policy(agent)).forecast == "perfect")


def _means(study: Study, grids: Iterable[_Grid], measure: str = "cumulative_delay_s") -> Draws:
    return columns(study.mean(case, measure) for grid in grids for case in grid.cases)


def _rules_chart(study: Study, grids: Sequence[_Grid]) -> Chart:
    causal = [each for each in grids if not each.is_told_future]
    told = [each for each in grids if each.is_told_future]
    shown = {
        "Without perfect forecasts": causal,
        "With perfect forecasts, beside the paper's rule": [_NONE, _HEADWAY, *told],
    }
    axes = sections.CUMULATIVE_DELAY, sections.DEPARTURE_CV
    panels = [
        Panel(title, *axes, [_series(study, grid) for grid in shown[title]]) for title in shown
    ]
    return Chart("comparison", "Delay against regularity. Down and to the left is better.", panels)


def _series(study: Study, grid: _Grid) -> sections.Series:
    delays_s = summarise(_means(study, [grid]))
    return sections.Series(
        grid.name,
        delays_s.mean.tolist(),
        summarise(_means(study, [grid], "headway_cv")),
        grid.name,
        notes=[f"{_SYMBOLS[grid.option]}={value:g}" for value in grid.values],
        measured_x=delays_s,
    )


def _rules_table(study: Study, grids: Sequence[_Grid]) -> Table:
    cases = [case for grid in grids for case in grid.cases]
    rows = [
        {
            "Policy": case.policy,
            "Delay (s)": study.estimate(case),
            "Saved (%)": summarise(study.saving_percent(case)),
            "Holding (s)": study.estimate(case, "holding_s"),
            "Headway CV": study.estimate(case, "headway_cv"),
        }
        for case in sorted(cases, key=lambda case: study.mean(case)[0])
    ]
    return Table("policies", "Every policy, from the least cumulative delay to the most.", rows)


def _beats_no_holding(study: Study, grids: Sequence[_Grid]) -> Draws:
    """For each setting, whether both its delay and its headway CV are lower."""
    delay, regularity = (
        _means(study, grids, measure) < _means(study, [_NONE], measure)
        for measure in ("cumulative_delay_s", "headway_cv")
    )
    return delay & regularity


def _lead_percent(study: Study, *rivals: _Grid) -> Draws:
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
        told = rival._replace(is_told_future=True)
        readings[text] = [
            above("Its lead with them (%)", _lead_percent(study, told)),
            below("Its lead without them (%)", _lead_percent(study, rival)),
        ]
    text = "Without accurate forecasts, the paper's rule saves the most delay."
    return Claim(text, "§5.4, §7", readings)


def _groups_section(study: Study) -> Section:
    """Common-line patrons, and holding by group against by line."""
    return Section(
        "Holding by group",
        "Guangzhou at demand 1.5, where a share γ of patrons take any bus of their line's group. "
        "The paper's group rule has no η, and its text does not give one for the rule by line "
        "here, so each claim has two readings: at η = 1 and at η = 0.9.",
        _groups_charts(study),
        _groups_claims(study),
    )


def _groups_charts(study: Study) -> list[Chart]:
    by_stop, by_gamma = [], []
    for eta in _ETAS:
        title, pairs = f"η = {eta:g}", itertools.product((_MANY, _FEW), _LANES)
        cases = {f"by {by}, γ = {gamma:g}": _group_case(gamma, eta, by) for gamma, by in pairs}
        by_stop.append(sections.savings_panel(study, title, cases))
        series = []
        for by in _LANES:
            saved_s = (study.saving(_group_case(gamma, eta, by)) for gamma in _GAMMAS)
            series.append(curve(f"by {by}", _GAMMAS, saved_s))
        by_gamma.append(Panel(title, "Common-line share γ", sections.DELAY_SAVED, series))
    return [
        Chart("groups-by-stop", "What holding has saved by each stop.", by_stop),
        Chart("groups", "What holding saves over the corridor, as γ grows.", by_gamma),
    ]


def _groups_claims(study: Study) -> list[Claim]:
    topics = {
        "With many common-line patrons, holding by group beats holding by line.": _with_many,
        "Holding by group gains on the first six stops, and loses on the last four.": _by_stop,
        "With no common-line patrons, by group does harm, and by line saves a little.": _with_few,
    }
    full, usual = _ETAS
    return [
        Claim(text, "§6", readings(study, full) | readings(study, usual))
        for text, readings in topics.items()
    ]


def _with_many(study: Study, eta: float) -> sections.Readings:
    line, group = (_group_case(_MANY, eta, by) for by in _LANES)
    many, few = line.unheld, _group_case(_FEW, eta, "line").unheld
    is_held, setting = service.held_lines(line.scenario), f"γ = {_MANY:g}, η = {eta:g}"
    cv_saved = study.saving(group, "line_headway_cv")[:, is_held]
    cv_lead = study.lead(group, line, "line_headway_cv")[:, is_held]
    return {
        "Without holding, γ = 0.9 has more delay and more bunching than γ = 0.": [
            above("Rise in delay (s)", study.lead(few, many)),
            above("Rise in headway CV", study.lead(few, many, "headway_cv")),
        ],
        f"{setting}: either form of holding saves delay.": [
            above("Saved by line (s)", study.saving(line)),
            above("Saved by group (s)", study.saving(group)),
        ],
        f"{setting}: by group has less delay than by line, and shorter holds.": [
            above("Its lead in delay (s)", study.lead(group, line)),
            above("Its lead in holding (s)", study.lead(group, line, "holding_s")),
        ],
        f"{setting}: by group makes each held line more regular, but less so than by line.": [
            above("Smallest fall in a line's CV", cv_saved.min(axis=1)),
            below("Its largest lead in a line's CV", cv_lead.max(axis=1)),
        ],
    }


def _by_stop(study: Study, eta: float) -> sections.Readings:
    line, group = (_group_case(_MANY, eta, by) for by in _LANES)
    lead_s, setting = study.lead(group, line, "stop_delay_s"), f"γ = {_MANY:g}, η = {eta:g}"
    return {
        f"{setting}: by group saves more than by line at stops 1 to 6, and less at 7 to 10.": [
            above("Its lead over stops 1 to 6 (s)", lead_s[:, :6].sum(axis=1)),
            below("Its lead over stops 7 to 10 (s)", lead_s[:, 6:].sum(axis=1)),
        ]
    }


def _with_few(study: Study, eta: float) -> sections.Readings:
    line_s, group_s = (study.saving(_group_case(_FEW, eta, by)) for by in _LANES)
    many_s, setting = study.saving(_group_case(_MANY, eta, "line")), f"γ = {_FEW:g}, η = {eta:g}"
    return {
        f"{setting}: by group is worse than no holding.": [below("Saved by group (s)", group_s)],
        f"{setting}: by line saves some delay, but less than at γ = {_MANY:g}.": [
            above("Saved by line (s)", line_s),
            below(f"Less that at γ = {_MANY:g} (s)", line_s - many_s),
        ],
    }
