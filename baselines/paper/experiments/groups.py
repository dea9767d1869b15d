"""Common-line patrons, and holding by group against by line."""

import itertools

from baselines.paper import sections
from baselines.paper.claims import Claim, Readings, above, below
from baselines.paper.sections import Chart, Panel, Section, curve, savings_panel
from baselines.paper.study import Run, Study, guangzhou, headway_run, unheld
from busgym.scenario import service

_GAMMAS = (0, 0.25, 0.5, 0.75, 0.9)
_FEW, _MANY = _GAMMAS[0], _GAMMAS[-1]
_ETAS = (1, 0.9)
_LANES = ("line", "group")


def _run(gamma: float, eta: float, by: str) -> Run:
    return headway_run(guangzhou(common_line_share=gamma), eta, by)


RUNS = list(itertools.starmap(_run, itertools.product(_GAMMAS, _ETAS, _LANES)))


def section(study: Study) -> Section:
    return Section(
        "Holding by group",
        "Guangzhou at demand 1.5, where a share γ of patrons take any bus of their line's group. "
        "The paper's group rule has no η, and its text does not give one for the rule by line "
        "here, so each claim has two readings: at η = 1 and at η = 0.9.",
        _charts(study),
        _claims(study),
    )


def _charts(study: Study) -> list[Chart]:
    by_stop, by_gamma = [], []
    for eta in _ETAS:
        title, pairs = f"η = {eta:g}", itertools.product((_MANY, _FEW), _LANES)
        runs = {f"by {by}, γ = {gamma:g}": _run(gamma, eta, by) for gamma, by in pairs}
        by_stop.append(savings_panel(study, title, runs))
        series = [
            curve(f"by {by}", _GAMMAS, (study.saving(_run(gamma, eta, by)) for gamma in _GAMMAS))
            for by in _LANES
        ]
        by_gamma.append(Panel(title, "Common-line share γ", sections.DELAY_SAVED, series))
    return [
        Chart("groups-by-stop", "What holding has saved by each stop.", by_stop),
        Chart("groups", "What holding saves over the corridor, as γ grows.", by_gamma),
    ]


def _claims(study: Study) -> list[Claim]:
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


def _with_many(study: Study, eta: float) -> Readings:
    line, group = (_run(_MANY, eta, by) for by in _LANES)
    many, few = unheld(line), unheld(_run(_FEW, eta, "line"))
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


def _by_stop(study: Study, eta: float) -> Readings:
    lead_s = study.lead(_run(_MANY, eta, "group"), _run(_MANY, eta, "line"), "stop_delay_s")
    setting = f"γ = {_MANY:g}, η = {eta:g}"
    return {
        f"{setting}: by group saves more than by line at stops 1 to 6, and less at 7 to 10.": [
            above("Its lead over stops 1 to 6 (s)", lead_s[:, :6].sum(axis=1)),
            below("Its lead over stops 7 to 10 (s)", lead_s[:, 6:].sum(axis=1)),
        ]
    }


def _with_few(study: Study, eta: float) -> Readings:
    line_s, group_s = (study.saving(_run(_FEW, eta, by)) for by in _LANES)
    many_s, setting = study.saving(_run(_MANY, eta, "line")), f"γ = {_FEW:g}, η = {eta:g}"
    return {
        f"{setting}: by group is worse than no holding.": [below("Saved by group (s)", group_s)],
        f"{setting}: by line saves some delay, but less than at γ = {_MANY:g}.": [
            above("Saved by line (s)", line_s),
            below(f"Less that at γ = {_MANY:g} (s)", line_s - many_s),
        ],
    }
