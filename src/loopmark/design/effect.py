"""What the watermark does to a loop at a steady set-point: each signal's RMS and travel, in its own units."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_sylvester

from loopmark.arrays import Array, factor, lyapunov, spectral_radius
from loopmark.design.cost import ClosedLoop, behind_filter
from loopmark.detection.evidence.life.honest_loop import under_own_controller
from loopmark.model.model import Model
from loopmark.watermark.shape import Watermark, loud_share

MEAN_STEP = math.sqrt(2 / math.pi)  # the mean size of a normal number
# These two were fitted to simulations of a PI loop and the car. They size stored models' watermarks.
_RAMPS, _MOST_STEEP = 0.7, 0.3
_CROSSING = 1000  # samples: a load that would cross its range sooner is no random walk

System = tuple[Array, Array, Array, Array]


@dataclass(frozen=True, eq=False)
class Effect:
    """For the outputs and then the inputs. Row 0 is owed to the noise, and row 1 to the quiet watermark.

    The properties are long-run means on a healthy plant, challenges included.
    """

    variances: Array
    changes: Array  # the variances of the change from one sample to the next
    watermark: Watermark

    @property
    def rms(self) -> Array:
        return np.hypot(self.rms_without, self.rms_added)

    @property
    def rms_without(self) -> Array:
        return np.sqrt(self.variances[0])

    @property
    def rms_added(self) -> Array:
        return np.sqrt(self.watermark.mean_power * self.variances[1])

    @property
    def travel(self) -> Array:
        return mean_travel(self.watermark, *self.changes)

    @property
    def travel_without(self) -> Array:
        return MEAN_STEP * np.sqrt(self.changes[0])


def mean_travel(watermark: Watermark, own: Array | float, added: Array | float) -> Array:
    """Of a signal whose steps have these variances, by itself and from the quiet watermark."""
    quiet, loud = np.sqrt(own + added), np.sqrt(own + watermark.boost**2 * added)
    return MEAN_STEP * (quiet + steep_share(watermark.boost, watermark.least_step) * (loud - quiet))


def steep_share(boost: float, step: Array | float) -> Array:
    """The share of the time for which a watermark with this `least_step` travels as the loud one does.

    It does so on the way up and down too, and the smoother it is, the longer that takes.
    """
    loud = loud_share(boost)
    ramps = _RAMPS * (math.sqrt(boost) - 1) * np.maximum(step**-0.5 - 2**-0.25, 0.0)
    return np.minimum(loud * (1 + ramps), max(loud, _MOST_STEEP))


@dataclass(frozen=True, eq=False)
class Motion:
    """A closed loop, as its outputs and then its inputs move."""

    marked: System  # from the watermark to those signals
    own: Array  # their variances with no watermark, and those of their changes

    def effect(self, watermark: Watermark) -> Effect:
        (A, B, C, D), root = self.marked, watermark.root
        wide, entry, foretold = behind_filter(A, B, watermark)
        added = _variances(wide, entry @ root, np.hstack([C, D @ foretold]), D @ root)
        variances, changes = np.stack([self.own, added], axis=1)
        return Effect(variances, changes, watermark)


def known_motion(loop: ClosedLoop) -> Motion | None:
    """`None` under an external controller that the model does not describe."""
    return own_motion(loop.model) if loop.model.external else loop_motion(loop)


def loop_effect(loop: ClosedLoop, watermark: Watermark) -> Effect:
    return loop_motion(loop).effect(watermark)


def loop_motion(loop: ClosedLoop) -> Motion:
    """Under the built-in controller, or the stand-in for an external one."""
    plant = loop.model.plant
    (m, q), n = plant.D.shape, len(plant.A)
    C = np.vstack([np.pad(plant.C, ((0, 0), (0, n))) + plant.D @ loop.to_input, loop.to_input])
    D = np.block([[plant.D, np.eye(m, n + m, k=n)], [np.eye(q, q + n + m)]])
    # `loop` pins the estimates of lasting disturbances. Here they move, and so does the command.
    A = np.vstack([np.pad(plant.A, ((0, 0), (0, n))) + plant.B @ loop.to_input, loop.A[n:]])
    drifting = A, np.vstack([np.eye(n, n + m), loop.from_noise[n:]]), C, D[:, q:]
    return _motion(loop.model, (loop.A, np.hstack([loop.B, loop.from_noise]), C, D), drifting)


def own_loop(model: Model) -> System | None:
    """From the watermark and the noises to the outputs and inputs, under the user's own controller.

    Lasting disturbances belong to the operating point.
    """
    plant, ((m, q), n) = model.plant, (model.plant.D.shape, len(model.plant.A))
    moving = plant.moving
    B, D = np.hstack([plant.B, moving, np.zeros((n, m))]), np.hstack([plant.D, np.eye(m, n + m, k=n)])
    if model.own_controller is None or not (
        loop := under_own_controller(replace(plant, A=moving @ plant.A), model.own_controller, B, D)
    ):
        return None
    A, B, C, D = loop
    A = A / max(1.0, spectral_radius(A) * (1 + 1e-7))  # a fitted controller may have an idle integrator
    return A, B, C, D + np.eye(m + q, q + n + m, k=-m) * (np.arange(q + n + m) < q)


def own_motion(model: Model) -> Motion | None:
    """Under the user's own controller, if it is known."""
    plant, (m, n) = model.plant, model.plant.C.shape
    if model.own_controller is None or (loop := own_loop(model)) is None:
        return None
    drifting = under_own_controller(plant, model.own_controller, np.eye(n, n + m), np.eye(m, n + m, k=n))
    motion, factors = _motion(model, loop, drifting), np.ones((2, m + len(plant.inputs)))
    if model.rehearsed:
        factors[0, :m] = model.rehearsed.spread_factor or 1
        factors[1, m:] = model.rehearsed.travel_factor or 1
    return replace(motion, own=motion.own * factors**2)


def noise_root(model: Model) -> Array:
    """Of [w; z], without the loads whose variance is set for the predictors' sake and is not how they move.

    Those are the ones that `identify` wrote, and any that would soon cross its whole usual range.
    """
    root = factor(model.plant.noise)
    for load in model.plant.loads:
        low, high = load.usual or (load.low, load.high)
        if model.rehearsed or (high - low) ** 2 < _CROSSING * model.plant.process[load.state, load.state]:
            root[load.state] = 0.0
    return root


def operating_point(A: Array, lasting: list[int]) -> Array | None:
    """Π, such that the state would settle at Π d under the lasting disturbances d.

    It is `None` if nothing lasts, or if the loop does not settle.
    """
    rest, settled = [i for i in range(len(A)) if i not in lasting], np.eye(len(A))[:, lasting]
    if not lasting or spectral_radius(settling := A[np.ix_(rest, rest)]) > 1 - 1e-6:
        return None
    settled[rest] = solve_sylvester(-settling, A[np.ix_(lasting, lasting)], A[np.ix_(rest, lasting)])
    return settled


def _motion(model: Model, still: System, drifting: System | None) -> Motion:
    """`still` is from e and the noise, with lasting disturbances held. `drifting` is from the noise alone.

    Variances are taken about the operating point as it moves. So an output has the error that a drifting load
    leaves, and an actuator travels to follow that load.
    """
    (A, B, C, D), q, root = still, len(model.plant.inputs), noise_root(model)
    marked, lasting = (A, B[:, :q], C, D[:, :q]), list(model.plant.persistent)
    if drifting is None or (settled := operating_point(drifting[0], lasting)) is None:
        return Motion(marked, _variances(A, B[:, q:] @ root, C, D[:, q:] @ root))
    A, B, C, D = drifting
    moved, kept = settled @ B[lasting] @ root, np.isin(range(len(A)), lasting, invert=True)
    return Motion(marked, _variances(A * kept, B @ root - moved, C, D @ root, C @ moved))


def _variances(A: Array, B: Array, C: Array, D: Array, shift: Array | float = 0.0) -> Array:
    """Of a system's outputs under unit white noise, and of their changes. The noise adds `shift` to those."""
    X, moved, direct = lyapunov(A, B @ B.T), C @ A - C, np.sum(D**2, axis=1)
    changes = np.sum(moved @ X * moved, axis=1) + np.sum((C @ B - D + shift) ** 2, axis=1)
    return np.abs([np.sum(C @ X * C, axis=1) + direct, changes + direct])
