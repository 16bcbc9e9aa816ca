"""From a record to its fits: one that has not seen the end of it, and one to the whole."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from loopmark.errors import LoopmarkError
from loopmark.identification.evidence import leave_outs
from loopmark.identification.excitation import EXPERIMENT
from loopmark.identification.fit import Fit, best_fit, refit, without_wandering
from loopmark.identification.instrument import Instrumented
from loopmark.identification.record import Record
from loopmark.identification.structure import Structure, find_structure
from loopmark.identification.validation import Quality, gain_error, judge
from loopmark.model.schema import MOST_TOLERANCE

HELD_OUT, MOST_HELD_OUT = 0.25, 0.5  # of the samples in automatic
_BIASED = 0.05  # an error of gain that is worth a second fit, if it is also over three standard errors


@dataclass(frozen=True, eq=False)
class Fits:
    """`trained` has seen the record up to row `split`, and `quality` is its own on the rest.

    `others` are quick refits of `final` that each leave a stretch out.
    """

    structure: Structure
    split: int
    trained: Fit
    quality: Quality
    final: Fit
    others: list[Fit]
    instrumented: Instrumented | None  # where a plain fit was biased


def find_fits(record: Record, order: int | None) -> Fits:
    structure, split = find_structure(record), _split(record, HELD_OUT)
    head = record.head(split)
    trained = best_fit(head, structure, order)
    instrumented, trained = _unbiased(head, structure, order, trained)
    quality = judge(trained, record, split)
    if record.e is None and record.setpoints is not None:  # the last quarter may have no step of them
        error, doubt = gain_error(trained, record)
        quality = replace(quality, gain_tolerance=error + 2 * doubt)
    if not quality.gain_tolerance <= MOST_TOLERANCE:
        raise LoopmarkError(
            f"{record.source} gives the plant's gain only to ±{quality.gain_tolerance:.0%}, and a model can "
            f"bear ±{MOST_TOLERANCE:.0%} at most, so none was made. Either the plant changed in the last "
            f"quarter, which is held out, or the excitation is too small or too short. {EXPERIMENT}"
        )
    if instrumented:
        final, others = instrumented.fit(record), instrumented.leave_outs(record)
        return Fits(structure, split, trained, quality, final, others, instrumented)
    final = without_wandering(record, refit(record, trained))
    if final.unreached:  # so that the rehearsal tries the kind of model that is delivered
        trained = refit(head, replace(trained, unreached=final.unreached))
    return Fits(structure, split, trained, quality, final, leave_outs(final, record, 2), None)


def _unbiased(
    head: Record, structure: Structure, order: int | None, plain: Fit
) -> tuple[Instrumented | None, Fit]:
    """The plain fit is the more precise, so it stands unless the instruments show it to be wrong."""
    if head.instruments is None or head.seen is not None:
        return None, plain
    error, doubt = gain_error(plain, head)
    if error > max(_BIASED, 3 * doubt):
        with suppress(np.linalg.LinAlgError):
            instrumented = Instrumented(head, structure, order)
            if gain_error(fit := instrumented.fit(head), head)[0] < error / 2:
                return instrumented, fit
    return None, plain


def with_half_held_out(fits: Fits, record: Record) -> Fits:
    """For a rehearsal that needs more data. The `quality` stays that of the better fit."""
    split = _split(record, MOST_HELD_OUT)
    head = record.head(split)
    trained = fits.instrumented.fit(head) if fits.instrumented else refit(head, fits.trained)
    return replace(fits, split=split, trained=trained)


def _split(record: Record, share: float) -> int:
    counted = np.cumsum(record.automatic | ~record.automatic.any())
    split = int(np.searchsorted(counted, round(counted[-1] * (1 - share)))) + 1
    if min(record.valid[split:].sum(), record.valid[:split].sum() / 3) < 12:
        raise LoopmarkError(
            f"{record.source} has too few usable samples at its start or its end. Cut the holes off it. "
            + " ".join(record.losses)
        )
    return split
