"""The learning curve, as a table, a picture and TensorBoard logs."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from agents.training.checkpoint import Checkpoint, Point
from busgym.files import write_csv, writing_to

TABLE_FILE, PICTURE_FILE, LOG_FOLDER = "curve.csv", "curve.png", "tensorboard"
_Z_95 = 1.96


def picture_and_logs(folder: Path) -> list[Path]:
    """Those that a run has left in this folder."""
    return [*folder.glob(PICTURE_FILE), *(folder / LOG_FOLDER).glob("events.out.tfevents.*")]


def write_table(folder: Path, checkpoint: Checkpoint) -> None:
    rows = [list(point.model_dump().values()) for point in checkpoint.curve]
    write_csv(folder / TABLE_FILE, list(Point.model_fields), rows)


def opponent_name(checkpoint: Checkpoint) -> str:
    return (
        "a rule chosen for each corridor" if checkpoint.settings.is_random else checkpoint.rules[0]
    )


def draw_picture(folder: Path, checkpoint: Checkpoint, corridor: str) -> None:
    from busgym.plots.figures import add_legend, new_figure, save_figure
    from busgym.plots.style import INK, MUTED, policy_style, shorten

    steps, ratio, se_s, rule_s = (
        np.array([getattr(point, name) for point in checkpoint.curve])
        for name in ("steps", "ratio", "difference_se_s", "rule_cost_s")
    )
    margin, style = _Z_95 * se_s / np.maximum(np.abs(rule_s), 1), policy_style("agent")
    figure, (axes,) = new_figure()
    axes.plot(steps, ratio, label=checkpoint.settings.algo, **style.keywords())
    axes.fill_between(steps, ratio - margin, ratio + margin, color=style.color, alpha=0.16, lw=0)
    axes.axhline(1, color=MUTED, linestyle="dashed", label=shorten(opponent_name(checkpoint), 56))
    best = checkpoint.best
    axes.plot(best.steps, best.ratio, "o", color=INK, fillstyle="none", ms=12, label="kept")
    axes.set(xlabel="Decisions trained on", ylabel="Cost ÷ the rule's")
    axes.set_title(f"{shorten(corridor, 40)}: {checkpoint.settings.eval_episodes} selection days")
    add_legend(figure)
    save_figure(figure, folder / PICTURE_FILE)


def log_to_tensorboard(folder: Path, point: Point, diagnostics: Mapping[str, float]) -> None:
    from torch.utils.tensorboard import SummaryWriter

    figures = point.model_dump(exclude={"steps"}, exclude_none=True)
    scalars = {f"selection/{name}": value for name, value in figures.items()} | dict(diagnostics)
    with writing_to(folder / LOG_FOLDER), SummaryWriter(str(folder / LOG_FOLDER)) as writer:
        for name, value in scalars.items():
            writer.add_scalar(name, value, point.steps)
