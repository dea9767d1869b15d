"""A brief as plain text."""

from collections.abc import Iterable

from busgym.evaluation.briefing.brief import Answer, Brief
from busgym.evaluation.estimates import table


def brief_text(brief: Brief, details: Iterable[str] | None = None) -> str:
    """The headline, the doubts, and each answer, followed by its own `details` if any."""
    parts = [brief.headline, "\n".join([*(f"Warning: {x}" for x in brief.warnings), *brief.fit])]
    for answer, more in zip(brief.answers, details or [""] * len(brief.answers), strict=True):
        parts += [*_answer_text(answer), more]
    return "\n\n".join(filter(None, parts))


def _answer_text(answer: Answer) -> list[str]:
    title = f"For the {answer.party}"
    parts = ["\n".join([title, "=" * len(title), answer.headline, *answer.sentences])]
    if answer.instruction:
        parts.append("\n  ".join(["Instruction to the dispatcher:", *answer.instruction]))
    if answer.assumptions:
        headings, *rows = answer.assumption_table()
        parts.append(table(rows, headings, labels=len(headings)))
    return parts
