"""From ways of holding to a brief: the verdict on each, its effects and what it rests on."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from busgym.evaluation.briefing import doubts
from busgym.evaluation.briefing.bench import Bench, Course, unheld
from busgym.evaluation.briefing.brief import Answer, Assumption, Brief
from busgym.evaluation.briefing.effects import effects_text, find_effects
from busgym.evaluation.briefing.figures import assumed_figures, together
from busgym.evaluation.briefing.flips import vary
from busgym.evaluation.briefing.instruction import instruction, listed
from busgym.evaluation.briefing.question import FOR_BUSES, FOR_PATRONS, UNITS, Question
from busgym.evaluation.estimates import plain
from busgym.evaluation.parallel.workers import Workers
from busgym.evaluation.seeds import day_keys
from busgym.evaluation.verdict import amount
from busgym.policies.lookup import PolicyLike, make_policy
from busgym.progress import progress_bar
from busgym.scenario import Scenario, service
from busgym.scenario.notes import starts_cold, why_unheld

DOUBTFUL_COMPLIANCE = 0.7
_NO_PLAN = "Do not hold: no line that may be held passes a place for a control point."


def answer(
    bench: Bench,
    question: Question,
    courses: Sequence[Course],
    subject: str = "the best plan",
    progress: bool = False,
) -> Answer:
    """The verdict on the first course. The others stand by for when an assumption is varied."""
    asked = (question.party, question.measure)
    if not courses:
        return Answer(*asked, False, _NO_PLAN, [], [], [], "none", {}, {})
    best = courses[0]
    verdict, effects = bench.verdict(question, best), find_effects(bench, question, best)
    sentences, steps = [], []
    if verdict.pays:
        effects["compliance"], compliance = _under_doubtful_compliance(bench, question, best)
        sentences = [
            *effects_text(bench.scenario, question, effects),
            *_side_effects(bench, question, best),
            compliance,
        ]
        steps = instruction(bench.scenario, best)
    assumptions = _assumptions(bench, question, courses, verdict.pays, progress)
    sentences += _footing(assumptions)
    headline = verdict.in_words(subject, UNITS[question.measure])
    return Answer(
        *asked,
        verdict.pays,
        headline,
        sentences,
        steps,
        assumptions,
        best.name,
        best.overrides,
        effects,
    )


def make_brief(bench: Bench, answers: Sequence[Answer], seed: int) -> Brief:
    warnings = list(doubts.warnings(bench))
    fit = doubts.fit(bench.scenario)
    return Brief(_headline(answers), answers, warnings, fit, bench.episodes, int(seed))


def brief_on(
    scenario: Scenario,
    policies: Mapping[str, PolicyLike],
    episodes: int,
    seed: int,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Brief:
    """The answers for patrons and for buses, each about the best of these policies. No search."""
    courses = [Course(name, make_policy(policy), {}) for name, policy in policies.items()]
    with Workers(jobs, scheduler) as workers:
        bench = Bench(scenario, day_keys(seed, episodes), workers)
        answers = [
            _answer_among(bench, Question(measure), courses, progress)
            for measure in (FOR_PATRONS, FOR_BUSES)
        ]
        return make_brief(bench, answers, seed)


def _answer_among(
    bench: Bench, question: Question, courses: Sequence[Course], progress: bool
) -> Answer:
    if not courses:
        return answer(bench, question, [])._replace(headline="No holding policy was compared.")
    if not any(service.held_lines(bench.scenario)):
        headline = f"Do not hold: no bus meets a control point: {why_unheld(bench.scenario)}."
        return answer(bench, question, [])._replace(headline=headline)
    verdicts = {course.name: bench.verdict(question, course) for course in courses}
    ranked = sorted(
        courses, key=lambda own: (not verdicts[own.name].pays, -verdicts[own.name].saving_s.mean)
    )
    return answer(bench, question, ranked, ranked[0].name, progress)


def _headline(answers: Sequence[Answer]) -> str:
    first, last = answers[0], answers[-1]
    if len(answers) == 1:
        return f"{'Hold' if first.hold else 'Do not hold'}, for the sake of the {first.party}."
    if first.hold != last.hold:
        gains, other = (first, last) if first.hold else (last, first)
        return (
            f"Hold for the sake of the {gains.party}, but not for that of the {other.party}: "
            "the two answers differ."
        )
    if not first.hold:
        return f"Do not hold: it pays for neither the {first.party} nor the {last.party}."
    is_same = (first.policy, first.overrides) == (last.policy, last.overrides)
    plans = "" if is_same else ", but their best plans differ"
    return f"Hold: it pays for the {first.party} and for the {last.party}{plans}."


def _side_effects(bench: Bench, question: Question, course: Course) -> Iterator[str]:
    """What the headline might be wrongly taken to include, or to leave out."""
    dropped = {key: value for key, value in course.overrides.items() if key.endswith(".timepoint")}
    if dropped and (alone := bench.verdict(question, unheld(dropped)).saving_s).low > 0:
        yield f"Dropping the timepoints without holding would save {amount(alone)} s of that."
    if question.line is not None and len(bench.scenario.lines) > 1:
        mean_s = bench.verdict(question._replace(line=None), course).saving_s.mean
        yield f"Patrons of all lines {'save' if mean_s >= 0 else 'lose'} {abs(mean_s):,.1f} s each."


def _under_doubtful_compliance(
    bench: Bench, question: Question, course: Course
) -> tuple[dict[str, Any], str]:
    """Whether the course still pays when some drivers disobey, in figures and in words."""
    share = min(bench.scenario.compliance, DOUBTFUL_COMPLIANCE)
    verdict = bench.verdict(question, course, {"compliance": share})
    figures = {"share": share, "holds_up": verdict.pays, "saving_s": plain(verdict.saving_s)}
    return figures, (
        f"The plan {'holds up' if verdict.pays else 'does not hold up'} under {share:.0%} "
        f"compliance by drivers: it then saves {amount(verdict.saving_s)} s."
    )


def _assumptions(
    bench: Bench, question: Question, courses: Sequence[Course], hold: bool, progress: bool
) -> list[Assumption]:
    also = ["wait_weight"] * (question.measure == FOR_PATRONS)
    also += ["patrons_start"] * starts_cold(bench.scenario)
    figures = assumed_figures(bench.scenario, also)
    bar = progress_bar(progress, iterable=figures + together(figures), desc="varying assumptions")
    return [vary(bench, question, courses, hold, figure) for figure in bar]


def _footing(assumptions: Sequence[Assumption]) -> Iterator[str]:
    """What the table of assumptions comes to."""
    if flipping := [own.meaning for own in assumptions if own.flips_at]:
        yield (
            f"The advice flips within the plausible range of: {listed(flipping, '; ')}. "
            f"Measure {'that' if len(flipping) == 1 else 'those'} first."
        )
    elif any(own.tried for own in assumptions):
        yield "The advice stays the same over the plausible range of each assumed figure."
    if any(own.key == "demand_scale" and own.saving_s for own in assumptions):
        yield "The number of patrons is assumed, so the patron-hours are no more certain than it."
