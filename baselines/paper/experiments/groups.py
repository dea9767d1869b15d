"""Common-line patrons, and holding by group against by line."""

import itertools

from baselines.paper import sections
from baselines.paper.claims import Claim, above, below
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
    by_eta = [(*_many_claims(study, eta), *_few_claims(study, eta)) for eta in _ETAS]
    return Section(
        "Holding by group",
        "Guangzhou at demand 1.5, where a share γ of patrons take any bus of their line's group. "
        "The paper's group rule has no η, and its text does not give one for the rule by line "
        "here, so each claim is judged twice: at η = 1 and at η = 0.9.",
        _charts(study),
        [*_common_line_claims(study), *itertools.chain(*zip(*by_eta, strict=True))],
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


def _common_line_claims(study: Study) -> list[Claim]:
    many, few = (_run(gamma, 0.9, "line") for gamma in (_MANY, _FEW))
    delay_s, spread = (
        study.mean(unheld(many), measure) - study.mean(unheld(few), measure)
        for measure in ("cumulative_delay_s", "headway_cv")
    )
    return [
        Claim(
            "Without holding, γ = 0.9 has more delay and more bunching than γ = 0.",
            "§6",
            [above("Rise in delay (s)", delay_s), above("Rise in headway CV", spread)],
        ),
        Claim(
            "Holding saves more than 20% of the delay, read as: at γ = 0.9, by line at η = 0.9.",
            "§7",
            [above("Delay saved (%)", study.saving_percent(many), 20)],
        ),
    ]


def _many_claims(study: Study, eta: float) -> list[Claim]:
    line, group = (_run(_MANY, eta, by) for by in _LANES)
    lead_s, hold_lead_s, stop_lead_s, cv_lead = (
        study.mean(line, measure) - study.mean(group, measure)
        for measure in ("cumulative_delay_s", "holding_s", "stop_delay_s", "line_headway_cv")
    )
    is_held, setting = service.held_lines(line.scenario), f"γ = {_MANY:g}, η = {eta:g}"
    cv_saved = study.saving(group, "line_headway_cv")
    return [
        Claim(
            f"{setting}: either form of holding saves delay.",
            "§6",
            [
                above("Saved by line (s)", study.saving(line)),
                above("Saved by group (s)", study.saving(group)),
            ],
        ),
        Claim(
            f"{setting}: by group has less delay than by line, and shorter holds.",
            "§6",
            [above("Its lead in delay (s)", lead_s), above("Its lead in holding (s)", hold_lead_s)],
        ),
        Claim(
            f"{setting}: by group saves more than by line at stops 1 to 6, and less at 7 to 10.",
            "§6",
            [
                above("Its lead over stops 1 to 6 (s)", stop_lead_s[:, :6].sum(axis=1)),
                below("Its lead over stops 7 to 10 (s)", stop_lead_s[:, 6:].sum(axis=1)),
            ],
        ),
        Claim(
            f"{setting}: by group makes each held line more regular, but less so than by line.",
            "§6, footnote",
            [
                above("Smallest fall in a line's CV", cv_saved[:, is_held].min(axis=1)),
                below("Its largest lead in a line's CV", cv_lead[:, is_held].max(axis=1)),
            ],
        ),
    ]


def _few_claims(study: Study, eta: float) -> list[Claim]:
    line_s, group_s = (study.saving(_run(_FEW, eta, by)) for by in _LANES)
    setting = f"γ = {_FEW:g}, η = {eta:g}"
    return [
        Claim(
            f"{setting}: by group is worse than no holding.",
            "§6",
            [below("Saved by group (s)", group_s)],
        ),
        Claim(
            f"{setting}: by line saves some delay, but less than at γ = {_MANY:g}.",
            "§6",
            [
                above("Saved by line (s)", line_s),
                below(
                    f"Less that at γ = {_MANY:g} (s)",
                    line_s - study.saving(_run(_MANY, eta, "line")),
                ),
            ],
        ),
    ]
