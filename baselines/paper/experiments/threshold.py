"""The headway threshold η."""

from baselines.paper.claims import Claim, above, below, near
from baselines.paper.experiments.cycle import DEMANDS, PRE_PANDEMIC
from baselines.paper.sections import Chart, Panel, Section, curve, savings_panel
from baselines.paper.study import Study, headway_run

_ETAS = (0.5, 0.6, 0.7, 0.8, 0.9, 1)
_PAPER_ETAS = (1, 0.9, 0.8)
_SWEEPS = {
    title: {eta: headway_run(run.scenario, eta) for eta in _ETAS} for title, run in DEMANDS.items()
}
RUNS = [run for sweep in _SWEEPS.values() for run in sweep.values()]


def section(study: Study) -> Section:
    return Section(
        "Shortening the headway threshold",
        "A bus is held until η headways have passed since its line's last release. "
        "Claims are judged at demand 1.5.",
        _charts(study),
        _claims(study),
    )


def _charts(study: Study) -> list[Chart]:
    by_stop, by_eta = [], []
    for title, sweep in _SWEEPS.items():
        labelled, runs = {f"η = {eta:g}": sweep[eta] for eta in _PAPER_ETAS}, sweep.values()
        by_stop.append(savings_panel(study, title, labelled))
        series = [
            curve("net saving", _ETAS, map(study.saving, runs)),
            curve("holding", _ETAS, (study.mean(run, "holding_s") for run in runs)),
            curve(
                "saved at stops", _ETAS, (study.saving(run, "stop_delay_s").sum(1) for run in runs)
            ),
        ]
        by_eta.append(Panel(title, "Threshold η (headways)", "Time (s per bus)", series))
    return [
        Chart("eta-by-stop", "What holding by line has saved by each stop.", by_stop),
        Chart("eta", "The net saving is the delay saved at stops less the hold.", by_eta),
    ]


def _claims(study: Study) -> list[Claim]:
    full, usual, short = runs = [headway_run(PRE_PANDEMIC.scenario, eta) for eta in _PAPER_ETAS]
    full_s, usual_s, short_s = map(study.saving, runs)
    hold_ratio = study.mean(usual, "holding_s") / study.mean(full, "holding_s")
    hold_change_s, stop_change_s, cv_change = (
        study.lead(usual, short, measure) for measure in ("holding_s", "stop_delay_s", "headway_cv")
    )
    shorter = {
        "At η = 1 holding is worse than doing nothing, at every stop.": [
            below("Largest saving by any stop (s)", study.saving_so_far_s(full).max(axis=1))
        ],
        "Going from η = 1 to 0.9 cuts holding by 58%.": [
            near("Cut in holding (%)", 100 * (1 - hold_ratio), 58)
        ],
    }
    shorter_still = {
        "The benefit dwindles at η = 0.8, read as: it saves less than η = 0.9.": [
            below("Saving at 0.8 less that at 0.9 (s)", short_s - usual_s)
        ],
        "The same, read as diminishing returns: at η = 0.8 holds are shorter still, but "
        "headways are less regular and stops save less.": [
            below("Change in holding from 0.9 (s)", hold_change_s),
            above("Change in headway CV", cv_change),
            above("Change in delay at stops (s)", stop_change_s.sum(axis=1)),
            below(
                "Gain from 0.9 to 0.8 less that from 1 to 0.9 (s)", short_s - 2 * usual_s + full_s
            ),
        ],
    }
    return [
        Claim(
            "Releasing buses at 0.9 headways, not 1, cuts holding by over half.", "§5.3", shorter
        ),
        Claim("The benefit dwindles at 0.8 headways.", "§5.3", shorter_still),
    ]
