"""What long regressions tell before any model is fitted: feedback, feedthrough and dead time."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from loopmark import progress
from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.identification.excitation import EXPERIMENT, check_excitation, period
from loopmark.identification.glitches import Mask, spread
from loopmark.identification.record import Record
from loopmark.identification.regression import (
    LONGEST_DEAD_TIME,
    lagged,
    matters,
    regress,
    shifted,
    unexplained,
)
from loopmark.workers import on_threads, usable_cores

_LEVEL = 1e-4
_FAINT = 0.95  # the share of an input that all the past leaves, where no feedback is worth the name


@dataclass(frozen=True, eq=False)
class Structure:
    memory: int  # lags in a long regression
    feedback: bool
    direct: tuple[int, ...]  # the inputs with feedthrough
    known_feedthrough: Array | None  # from the watermark, where feedback would bias a plain fit
    dead_time: tuple[int, ...]  # samples by which each input is late, beyond the usual one
    experiment: bool = False  # the inputs are plainly not a controller's answer to the outputs
    periods: tuple[int | None, ...] = ()  # the samples after which each input's excitation repeats


def find_structure(record: Record) -> Structure:
    u, y = record.u, record.y
    signals = u.shape[1] + y.shape[1]
    memory = min(int(record.valid.sum()) // (12 * signals), 40, max(400 // signals, 5))
    if memory < 3:
        if shortage := record.shortage(int(record.valid.sum())):
            raise LoopmarkError(
                f"{record.source} has too many holes to fit a model: {shortage} Log it again."
            )
        raise LoopmarkError(
            f"{record.source} has too few usable samples ({record.valid.sum()}) to fit a model. {EXPERIMENT}"
        )
    rows = record.valid & (np.arange(len(y)) >= memory)
    past_u, past_y = (lagged(signal, range(1, min(memory, 15) + 1))[rows] for signal in (u, y))
    past = np.hstack([past_u, past_y])
    surprise_u, surprise_y = unexplained(past, u[rows]), unexplained(past, y[rows])
    experiments = check_excitation(record, rows, past_u, past_y, surprise_u, surprise_y)
    alone = record.e is not None and np.std(unexplained(record.e[rows], u[rows])) < 1e-6
    # A long record of white inputs shows the faintest link to the outputs, as through a shared supply.
    faint = (
        record.instruments is None and (np.var(surprise_u, axis=0) > _FAINT * np.var(u[rows], axis=0)).all()
    )
    feedback = not (alone or faint) and (
        record.setpoints is not None or _has_feedback(past_u, past_y, u[rows]) or _answers(record, rows)
    )
    known: Array | None = None
    direct: tuple[int, ...] = ()
    if record.e is not None and not alone and (feedback or record.e.any(axis=0).all()):
        known, direct = _feedthrough(record.e[rows], surprise_u, surprise_y)
    elif not feedback:
        direct = _feedthrough(surprise_u, surprise_u, surprise_y)[1]
        # A command can hold all that the readings' past has to say, so that no feedback shows there. The two
        # then move together within a sample, which only an experiment can show to be the plant's doing.
        if not alone and any(j in record.actuators and not experiments[j] for j in direct):
            feedback, direct = True, ()
    found, inputs = {}, range(u.shape[1])
    periods = tuple(
        period(u[:, j] if record.e is None or not record.e[:, j].any() else record.e[:, j], len(u))
        for j in inputs
    )
    # Two at a time, since each takes a matrix many times the size of the log.
    for j, answer in on_threads(
        lambda j: find_dead_time(record, j, memory, direct, periods[j]), inputs, min(usable_cores(), 2)
    ):
        found[j] = answer
        progress.tell("Looking for dead time", len(found) / len(inputs))
    dead_time, felt = zip(*(found[j] for j in inputs), strict=True)
    # Steps of a set-point show late and faintly in a long regression. The gain's uncertainty judges those.
    effective = any(felt) or record.setpoints is not None
    if not effective and feedback and record.e is None:
        raise LoopmarkError(
            f"In {record.source} the inputs follow the outputs, but no output shows any effect of them. "
            f"Are the two swapped? If not, there is too little excitation. {EXPERIMENT}"
        )
    if not effective:
        raise LoopmarkError(
            f"{record.source} has too little excitation: no output shows any effect of the inputs. "
            f"{EXPERIMENT}"
        )
    experiment = not feedback and all(experiments[j] for j in record.actuators)
    return Structure(memory, feedback, direct, known, dead_time, experiment, periods)


def _has_feedback(past_u: Array, past_y: Array, u: Array) -> bool:
    """Whether the outputs' past helps to predict the inputs. Steps of the set-point can drown that, so
    the rows that no regression explains are then set aside."""
    past, kept = np.column_stack([past_u, past_y, np.ones(len(u))]), np.ones(len(u), dtype=bool)
    for _ in range(4):
        with_outputs = unexplained(past[kept, :-1], u[kept])
        if matters(
            unexplained(past_u[kept], u[kept]), with_outputs, past_y.shape[1], past_u.shape[1], _LEVEL
        ):
            return True
        errors = np.abs(u - past @ regress(past[kept], u[kept]))
        usual = (errors <= 6 * np.array([spread(column) for column in errors.T]) + 1e-6).all(axis=1)
        if (usual == kept).all():
            break
        kept = usual
    return False


def _answers(record: Record, rows: Mask) -> bool:
    """Whether the commands before the watermark follow the readings. A gentle controller shows only so."""
    if record.e is None or not record.e[:, record.actuators].any(axis=0).all():
        return False
    commands = (record.u - record.e)[:, record.actuators]
    own = np.hstack(
        [lagged(commands, (1, 2)), lagged(np.delete(record.u, record.actuators, axis=1), (0, 1, 2))]
    )
    both = np.hstack([own, lagged(record.y, (0, 1, 2))])
    without, with_ = (unexplained(each[rows], commands[rows]) for each in (own, both))
    return matters(without, with_, both.shape[1] - own.shape[1], own.shape[1], _LEVEL)


def _feedthrough(instruments: Array, u: Array, y: Array) -> tuple[Array, tuple[int, ...]]:
    """y = D u + noise by instrumental variables, keeping the columns of D that stand out from chance."""
    marked = np.flatnonzero(instruments.any(axis=0))
    z = instruments[:, marked]
    solve = np.linalg.pinv(z.T @ u[:, marked])
    estimate = solve @ z.T @ y
    noise = y - u[:, marked] @ estimate
    precision = np.linalg.pinv(noise.T @ noise / len(y) + 1e-14 * np.eye(y.shape[1]))
    scores = np.einsum("ji,ik,jk->j", estimate, precision, estimate) / np.diag(solve @ z.T @ z @ solve.T)
    clear = scores > chdtri(y.shape[1], _LEVEL)
    D = np.zeros((y.shape[1], u.shape[1]))
    D[:, marked[clear]] = estimate[clear].T
    return D, tuple(marked[clear].tolist())


def find_dead_time(
    record: Record, j: int, memory: int, direct: tuple[int, ...], period: int | None
) -> tuple[int, bool]:
    """The most early lags of input j that a regression can do without, and whether it has any effect.

    Lags that are a `period` apart are the same to it, so only the first of them is tried.
    """
    if j in direct:
        return 0, True
    u, y = record.u, record.y
    longest = min(LONGEST_DEAD_TIME, int(record.valid.sum()) // 10) + 5
    longest = longest if period is None else min(longest, max(period - 1, 1))
    rows = record.valid & (np.arange(len(y)) >= longest)
    others = np.hstack(
        [lagged(np.column_stack([y, np.delete(u, j, axis=1)]), range(1, memory + 1)), u[:, direct]]
    )[rows]
    own = lagged(u[:, [j]], range(longest, 0, -1))[rows]
    rest = unexplained(others, np.hstack([own, y[rows]]))
    # With the oldest lag first, a triangular factor gives each early lag's own share of the fit.
    gram = rest.T @ rest
    lower = np.linalg.cholesky(gram + 1e-12 * np.diag(np.diag(gram)) + 1e-20 * np.eye(len(gram)))
    shares = np.sum(np.linalg.solve(lower[longest:, longest:], lower[longest:, :longest]) ** 2, axis=0)[::-1]
    shares *= len(rest) - others.shape[1] - longest
    outputs, spans = y.shape[1], np.arange(1, longest + 1)
    felt = (np.cumsum(shares) > chdtri(spans * outputs, _LEVEL)) | (
        shares > chdtri(outputs, _LEVEL / longest)
    )
    if not felt.any():
        return 0, False
    first = int(felt.argmax())
    while first and shares[first - 1] > chdtri(outputs, 0.01):  # a response that begins gently
        first -= 1
    return first, True


def delayed_inputs(u: Array, dead_time: tuple[int, ...]) -> Array:
    return np.column_stack([shifted(column, lag) for column, lag in zip(u.T, dead_time, strict=True)])
