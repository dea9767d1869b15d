"""From ways of holding to a brief: the verdict on each, its effects and what it rests on."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from busgym.errors import joined_names
from busgym.evaluation.briefing import doubts
from busgym.evaluation.briefing.bench import Bench, Course, unheld
from busgym.evaluation.briefing.brief import Answer, Assumption, Brief
from busgym.evaluation.briefing.deadline import Deadline
from busgym.evaluation.briefing.effects import effects_text, find_effects
from busgym.evaluation.briefing.figures import assumed_figures, together
from busgym.evaluation.briefing.flips import vary
from busgym.evaluation.briefing.instruction import instruction
from busgym.evaluation.briefing.question import FOR_BUSES, FOR_PATRONS, UNITS, Question
from busgym.evaluation.estimates import plain
from busgym.evaluation.seeds import day_keys
from busgym.evaluation.verdict import amount
from busgym.evaluation.workers import Workers
from busgym.policies.lookup import PolicyLike, make_policy
from busgym.progress import progress_bar
from busgym.scenario import Scenario, service
from busgym.scenario.notes import starts_cold, why_unheld

DOUBTFUL_COMPLIANCE = 0.7
NO_PLAN = "Do not hold: no line that may be held passes a place for a control point."


def answer(
    bench: Bench,
    question: Question,
    courses: Sequence[Course],
    subject: str = "the best plan",
) -> Answer:
    """The verdict on the first course, as yet without its assumptions."""
    asked = (question.party, question.measure)
    if not courses:
        return Answer(*asked, False, NO_PLAN, [], [], [], "none", {}, {})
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
    headline = verdict.in_words(subject, UNITS[question.measure])
    return Answer(
        *asked,
        verdict.pays,
        headline,
        sentences,
        steps,
        [],
        best.name,
        best.overrides,
        effects,
    )


def with_assumptions(
    verdict: Answer,
    bench: Bench,
    question: Question,
    courses: Sequence[Course],
    deadline: Deadline,
    progress: bool,
) -> Answer:
    """Vary each assumed figure while there is time. The later courses stand by for the first."""
    if not courses:
        return verdict
    also = ["wait_weight"] if question.measure == FOR_PATRONS else []
    if starts_cold(bench.scenario):
        also.append("patrons_start")
    figures = assumed_figures(bench.scenario, also)
    joint = together(figures)  # it is the likeliest to flip, so it is played first
    bar = progress_bar(progress, iterable=joint + figures, desc="varying assumptions")
    varied = [vary(bench, question, courses, figure, deadline) for figure in bar]
    assumptions = varied[len(joint) :] + varied[: len(joint)]
    sentences = [*verdict.sentences, *_footing(assumptions, verdict.hold)]
    return verdict._replace(sentences=sentences, assumptions=assumptions)


def make_brief(
    scenario: Scenario, answers: Sequence[Answer], warnings: Sequence[str], episodes: int, seed: int
) -> Brief:
    return Brief(_headline(answers), answers, warnings, doubts.fit(scenario), episodes, int(seed))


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
        return make_brief(scenario, answers, doubts.warnings(bench), bench.episodes, seed)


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
    verdict = answer(bench, question, ranked, ranked[0].name)
    return with_assumptions(verdict, bench, question, ranked, Deadline(), progress)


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


def _footing(assumptions: Sequence[Assumption], hold: bool) -> Iterator[str]:
    """What the table of assumptions comes to."""
    unknown = [own.meaning for own in assumptions if own.not_tried or not own.tried]
    if flipping := [own.meaning for own in assumptions if own.flips_at]:
        yield (
            f"The advice flips within the plausible range of: {joined_names(flipping, '; ')}. "
            f"Measure {'that' if len(flipping) == 1 else 'those'} first."
        )
    elif assumptions and not unknown:
        yield "The advice stays the same at every value tried, over each figure's plausible range."
    elif any(own.tried for own in assumptions):
        yield "The advice stays the same at the values that were tried."
    if unknown:
        yield (
            "It is not known whether the advice holds over the plausible range of: "
            f"{joined_names(unknown, '; ')}."
        )
    if any(own.key == "demand_scale" for own in assumptions) and hold:
        yield "The number of patrons is assumed, so the patron-hours are no more certain than it."
