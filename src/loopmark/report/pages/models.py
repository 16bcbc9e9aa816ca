"""The pages for a design and for a fit."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from loopmark.design.compiled import CompiledDesign
from loopmark.design.preview import preview, sizing
from loopmark.files import PathLike
from loopmark.identification.evidence import Comparison, Steps
from loopmark.identification.ranges import Ranges
from loopmark.report.design import sections
from loopmark.report.errors import range_rows
from loopmark.report.pages.page import write_page
from loopmark.report.plots import balance, models
from loopmark.report.plots.sheet import picture
from loopmark.report.readiness import caveats, verdict


def write_design_report(
    path: PathLike, design: CompiledDesign, document: dict[str, Any], source: PathLike
) -> None:
    sizes, run = sizing(design), preview(design)
    write_page(
        path,
        "design.html",
        source=Path(source).name,
        verdict=verdict(document["to_do"]),
        tasks=document["to_do"],
        caveats=caveats(design),
        notes=[note for note in document["notes"] if note not in document["to_do"]],
        sections=sections(design, document),
        stand_in=not design.effect,
        many=max(design.plant.D.shape) > models.MOST_SIGNALS,
        delays=picture(lambda sheet: models.delays(sheet, design, sizes)),
        signals=picture(lambda sheet: models.watermarked(sheet, design.plant, run)),
    )


def write_fit_report(
    path: PathLike,
    design: CompiledDesign,
    comparison: Comparison,
    steps: Steps,
    ranges: Ranges | None,
    tasks: Sequence[str],
    **words: Any,
) -> None:
    plant = design.plant
    write_page(
        path,
        "fit.html",
        verdict=verdict(tasks),
        tasks=tasks,
        caveats=caveats(design),
        many=max(plant.D.shape) > 4,
        predictions=picture(lambda sheet: models.predictions(sheet, plant, comparison)),
        steps=picture(lambda sheet: models.step_responses(sheet, plant, steps)),
        residuals=picture(lambda sheet: models.residuals(sheet, plant, comparison)),
        balance=ranges and picture(lambda sheet: balance.against_ranges(sheet, design, ranges)),
        has_history=bool(ranges and ranges.history),
        ranges=range_rows(design),
        **words,
    )
