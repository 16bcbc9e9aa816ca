"""A fitted model as users hold it."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from loopmark.api.design import Design, unwrap
from loopmark.api.proposal import options, proposed_tables
from loopmark.api.shown import Shown, add_columns
from loopmark.files import PathLike, write_text
from loopmark.identification.evidence import Steps, step_responses
from loopmark.identification.ranges import Ranges
from loopmark.identification.record import Record
from loopmark.identification.rehearsal import Rehearsal
from loopmark.identification.restaging import Restaged
from loopmark.identification.search import Fits
from loopmark.identification.terms import Response
from loopmark.identification.writing import to_toml
from loopmark.report.budgets import Option, budget_lines, option_lines, restaged_figures, restaged_lines
from loopmark.report.errors import error_figures, error_lines
from loopmark.report.price import in_brief, price
from loopmark.report.readiness import design_tasks, verdict_lines
from loopmark.report.rehearsal import rehearsal_figures, rehearsal_lines
from loopmark.report.responses import controller_lines, response_figures, response_lines
from loopmark.report.wording import LIVE, PERFECT
from loopmark.threads import one_thread

if TYPE_CHECKING:
    from loopmark.report.plots.sheet import Sheet

_POOR = 0.3  # a share of the swing under which a reader would doubt the fit


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Shown):
    """A fitted model. `design` is ready to use, and `save` writes its model file.

    The figures come from a fit to the first three quarters of the log, judged on the last quarter;
    the model is then refined on the whole. A fit is 1 - RMS error / standard deviation, one step
    ahead (`fit`) or from the inputs alone (`simulation_fit`; `None` unless the plant is clearly
    stable). `whiteness` is Ljung and Box's p-value. `gain_tolerance` is what the fit supports.

    `design` has the log's own watermark, if that is fit to be one. `proposal` is the same design with a
    shaped watermark within the budget of travel and spread. Where the log does not show the controller, it
    has the smallest steady one that is no slower than the log's. `to_do` is empty if `design` is fit to
    deploy, which takes a rehearsal with the real detector. `as_dict` has that rehearsal's figures, the
    delays of other `budgets`, and the gain, time constant and dead time of each input and output.
    """

    design: Design
    order: int
    dead_time: dict[str, int]
    feedthrough: bool
    closed_loop: bool
    fit: dict[str, float]
    simulation_fit: dict[str, float] | None
    whiteness: dict[str, float]
    gain_tolerance: float
    notes: tuple[str, ...]
    proposal: Design
    _tables: dict[str, Any]
    _record: Record
    _fits: Fits
    _responses: list[Response]
    _exact: bool  # whether the controller is
    _rehearsal: Rehearsal | None
    _ranges: Ranges | None = None
    _restaged: Restaged | None = None

    @property
    def max_error(self) -> dict[str, float | None]:
        """As `Design.max_error`."""
        return self.design.max_error

    @property
    def to_do(self) -> tuple[str, ...]:
        return self._to_do(self.design)

    def _to_do(self, design: Design) -> tuple[str, ...]:
        found = self._tables["rehearsal"].get("to_do", ())
        return tuple(dict.fromkeys([*found, *design_tasks(unwrap(design))]))

    def as_dict(self) -> dict[str, Any]:
        shown = {name: value for name, value in vars(self).items() if name != "design" and name[0] != "_"}
        return shown | {
            "responses": response_figures(self._responses),
            "rehearsal": rehearsal_figures(self._rehearsal),
            "proposal": price(unwrap(self.proposal)),
            "proposal_rehearsal": restaged_figures(self._restaged),
            "budgets": [each.as_dict() for each in self._options],
            **error_figures(unwrap(self.design)),
            "fit_to_deploy": not self.to_do,
            "to_do": self.to_do,
        }

    def summary(self) -> list[str]:
        lateness = ", ".join(f"{name} {samples}" for name, samples in self.dead_time.items() if samples)
        lines = [
            *response_lines(self._responses, self._record),
            *controller_lines(self._tables["controller"], self._exact),
            f"The model has order {self.order}, {'direct' if self.feedthrough else 'no'} feedthrough, and "
            f"{f'dead time in samples: {lateness}' if lateness else 'no dead time'}. "
            f"The log is {'closed' if self.closed_loop else 'open'} loop, with dt = {self.design.dt:g} s.",
            "How much of each output's variation it predicts, in the held-out last quarter of the log:",
            *(f"  {name}: {self._prediction(name)}" for name in self.fit),
        ]
        if self.simulation_fit and min(self.simulation_fit.values()) < _POOR:
            lines.append(
                "A low figure from the inputs alone does no harm. It means that disturbances moved the plant "
                "more than the test signal did."
            )
        written = self._tables["detector"]["gain_tolerance"]
        known = f"At the excited frequencies, the gain is known to ±{max(self.gain_tolerance, 0.01):.0%}."
        if self._record.instruments is None and not self._fits.structure.experiment:
            known = "With no known excitation, these figures can be far more wrong than their ranges say."
        elif self._record.e is None and not self._fits.structure.experiment:
            known += " Set-point changes show little of the fast dynamics, so the dead time may be off."
        proposal = unwrap(self.proposal)
        return [
            *lines,
            f"{known} The model's gain tolerance is ±{written:.0%}.",
            LIVE,
            *rehearsal_lines(self._rehearsal, self._record.outputs),
            *(["The log's watermark:", *in_brief(unwrap(self.design))] * (self.design is not self.proposal)),
            "The proposed watermark:",
            *budget_lines(proposal),
            *in_brief(proposal),
            *restaged_lines(self._restaged),
            *option_lines(self._options, proposal),
            PERFECT,
            *error_lines(unwrap(self.design)),
        ]

    def _prediction(self, name: str) -> str:
        shares = [(self.fit[name], "one sample ahead")]
        shares += [(self.simulation_fit[name], "from the inputs alone")] if self.simulation_fit else []
        said = ", ".join(f"{f'{share:.0%}' if share > 0.005 else 'none'} {how}" for share, how in shares)
        return f"{said}; the errors {'are white noise' if self.whiteness[name] > 0.01 else 'are correlated'}"

    def columns(self) -> dict[str, Any]:
        """For each held-out sample: each output, its prediction one sample ahead, and the difference."""
        found, names = self._fits.quality.comparison, self._record.outputs
        parts = {"predicted": found.predicted, "residual": found.measured - found.predicted}
        more = {f"{what}_{name}": each[:, i] for what, each in parts.items() for i, name in enumerate(names)}
        return add_columns(dict(zip(names, found.measured.T, strict=True)), {"sample": found.samples}, more)

    @cached_property
    def _options(self) -> list[Option]:
        return options(unwrap(self.proposal))

    @cached_property
    def _steps(self) -> Steps:
        with one_thread():
            return step_responses(self._fits.final, self._fits.others, self._record)

    def _draw(self, sheet: "Sheet") -> None:
        from loopmark.report.plots import balance, models

        plant = unwrap(self.design).plant
        models.predictions(sheet, plant, self._fits.quality.comparison)
        models.step_responses(sheet, plant, self._steps)
        models.residuals(sheet, plant, self._fits.quality.comparison)
        if self._ranges:
            balance.against_ranges(sheet, unwrap(self.design), self._ranges)

    def _write_report(self, path: PathLike, design: Design) -> None:
        from loopmark.report.pages.models import write_fit_report

        words: dict[str, Any] = {
            "source": Path(self._record.source).name,
            "summary": self.summary(),
            "notes": self.notes,
        }
        evidence = self._fits.quality.comparison, self._steps, self._ranges
        write_fit_report(path, unwrap(design), *evidence, self._to_do(design), **words)

    def __repr__(self) -> str:
        return "\n".join(
            ["<Identification>", *self.summary(), *verdict_lines(self.to_do, unwrap(self.design))]
        )

    def save(self, path: PathLike, *, proposed: bool = False) -> None:
        """Write the model file of `design`, or of `proposal`."""
        tables = proposed_tables(self._tables, self.proposal) if proposed else self._tables
        which = "the proposed" if proposed or self.design is self.proposal else "the log's"
        written = self.proposal if proposed else self.design
        heading = [
            f"Fitted by `loopmark identify` to {Path(self._record.source).name}.",
            "The verdict on this model as it was written; after any edit, run `loopmark design` again:",
            *verdict_lines(self._to_do(written), unwrap(written)),
            *self.summary(),
            f"This model has {which} watermark.",
            *self.notes,
        ]
        write_text(path, to_toml(tables, heading))
