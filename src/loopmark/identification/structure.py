"""What long regressions tell before any model is fitted: excitation, feedback, feedthrough and dead time."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.identification.record import Record
from loopmark.identification.regression import lagged, matters, shifted, unexplained

_LEVEL = 1e-4
_LONGEST_DEAD_TIME = 200
EXPERIMENT = (
    "Run this experiment: with the controller on, add independent white noise (or a random binary signal) "
    "to each "
    "input, large enough to show in the outputs, for at least 1,000 samples and ten settling times. Log "
    "that noise "
    "as e_<input>."
)


@dataclass(frozen=True, eq=False)
class Structure:
    memory: int  # lags in a long regression
    feedback: bool
    direct: tuple[int, ...]  # the inputs with feedthrough
    known_feedthrough: Array | None  # from the watermark, where feedback would bias a plain fit
    dead_time: tuple[int, ...]  # samples by which each input is late, beyond the usual one


def find_structure(record: Record) -> Structure:
    u, y = record.u, record.y
    signals = u.shape[1] + y.shape[1]
    memory = min(int(record.valid.sum()) // (12 * signals), 40, max(400 // signals, 5))
    if memory < 3:
        raise LoopmarkError(
            f"{record.source} has too few usable samples ({record.valid.sum()}) to fit a model. {EXPERIMENT}"
        )
    rows = record.valid & (np.arange(len(y)) >= memory)
    past_u, past_y = (lagged(signal, range(1, min(memory, 15) + 1))[rows] for signal in (u, y))
    past = np.hstack([past_u, past_y])
    unforeseen = unexplained(past_u, u[rows])
    _check_excitation(record, unexplained(np.hstack([past, y[rows]]), u[rows]), unforeseen)
    surprise_u, surprise_y = unexplained(past, u[rows]), unexplained(past, y[rows])
    feedback = matters(unforeseen, surprise_u, past_y.shape[1], past_u.shape[1], _LEVEL)
    if record.e is not None and np.std(unexplained(record.e[rows], u[rows])) < 1e-6:
        feedback = False
    known: Array | None = None
    direct: tuple[int, ...] = ()
    if not feedback:
        direct = _feedthrough(surprise_u, surprise_u, surprise_y)[1]
    elif record.e is not None:
        known, direct = _feedthrough(record.e[rows], surprise_u, surprise_y)
    dead_time, felt = zip(*(_dead_time(record, j, memory, direct) for j in range(u.shape[1])), strict=True)
    if not any(felt):
        raise LoopmarkError(
            f"{record.source} has too little excitation: no output shows any effect of the inputs. "
            f"{EXPERIMENT}"
        )
    return Structure(memory, feedback, direct, known, dead_time)


def _check_excitation(record: Record, free: Array, unforeseen: Array) -> None:
    """`free` is what neither the past nor the present outputs explain of the inputs."""
    for name, column in zip(record.outputs, record.y.T, strict=True):
        if not np.ptp(column):
            raise LoopmarkError(
                f"The output {name} never changes in {record.source}: too little excitation, or a dead "
                f"sensor. Leave it out. Or: {EXPERIMENT}"
            )
    for j, name in enumerate(record.inputs):
        own = unexplained(np.delete(free, j, axis=1), free[:, [j]])
        moves = np.sum(unforeseen[:, j] ** 2) ** 2 / (np.sum(unforeseen[:, j] ** 4) + 1e-300)
        faults = (
            (not np.ptp(record.u[:, j]), "never changes"),
            (np.std(unforeseen[:, j]) < 1e-4, "is too regular, like a ramp or a few sinusoids"),
            (moves < 2.5, "moves only once or twice"),
            (
                np.std(free[:, j]) < 1e-3 * np.std(unforeseen[:, j]),
                "is set by feedback alone, so a fit would find the controller and not the plant",
            ),
            (np.std(own) < 1e-2 * np.std(free[:, j]), "moves only together with other inputs"),
        )
        for fault, words in faults:
            if fault:
                raise LoopmarkError(
                    f"{record.source} has too little excitation: the input {name} {words}. {EXPERIMENT}"
                )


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


def _dead_time(record: Record, j: int, memory: int, direct: tuple[int, ...]) -> tuple[int, bool]:
    """The most early lags of input j that a regression can do without, and whether it has any effect."""
    if j in direct:
        return 0, True
    u, y = record.u, record.y
    longest = min(_LONGEST_DEAD_TIME, int(record.valid.sum()) // 10) + 5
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
