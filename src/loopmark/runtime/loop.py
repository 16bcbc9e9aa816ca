"""The live step: one call a sample."""

import os
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.alarms import Alarm
from loopmark.detection.detector import DEFAULT
from loopmark.errors import LoopmarkError
from loopmark.native.beside import compile_as_annotated
from loopmark.native.jit import kernel_address
from loopmark.native.objects import built_in, start_vectors
from loopmark.runtime import step as kernel
from loopmark.runtime.alarm_book import in_order
from loopmark.runtime.angles import aim_short, start_aim
from loopmark.runtime.checker import check_block
from loopmark.runtime.controller import start_controller
from loopmark.runtime.monitor import Monitor
from loopmark.runtime.recovery.status import Status
from loopmark.runtime.staging import Staging
from loopmark.runtime.step import ALARM_ENDED, EXHAUSTED, FORKED, REFUSED, UNSENT, StepState
from loopmark.watermark.keys import Key, KeyLike, as_key, as_nonce
from loopmark.watermark.stream import Stream, generate

_HISTORY = 10_000  # finished alarms that a loop remembers
# A step that needs Python between two samples takes twenty times as long, whatever it does there. So each
# such chore does much at once (`run.py recovering`): so many blocks of keystream, or so many ended alarms.
_REFILL, _BACKLOG = 512, 8

Listener = Callable[[int, Array, Array, bool], None]  # it may hear of a sample twice
_running: "weakref.WeakSet[LiveLoop]" = weakref.WeakSet()


def _after_fork() -> None:
    """A child that went on with its parent's watermark would let a recording of one pass in the other."""
    for loop in _running:
        loop._state.chores = FORKED | ALARM_ENDED
        loop.nonce = as_nonce(None)
        loop._listen(None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class LiveLoop:
    """One run of a compiled design. `loopmark.Loop` is its public face."""

    def __init__(
        self, design: CompiledDesign, key: KeyLike | None, nonce: bytes | str | None, test: str
    ) -> None:
        plant = design.plant
        self._design = design
        self.key = Key() if key is None else as_key(key)
        self.nonce = as_nonce(nonce)
        self._stream: Stream = design.stream(self.key, self.nonce)
        self._monitor = Monitor(design.detector(test))
        self._monitor.rule.audit.on = 0
        self._finished: dict[tuple[str, int], Alarm] = {}
        self._listener: Listener | None = None
        block, rank = self._monitor.block, design.watermark.rank
        self._blocks = max(_REFILL // rank, 1) * rank  # a whole number of samples
        words = self._stream.words(0, self._blocks, 1)
        generate(words, 0, 1)
        self._keystream = words.words.view(np.uint8).data
        self._controller = controller = start_controller(design)
        if design.model.recovery and test != DEFAULT:
            raise LoopmarkError(
                f"Recovery rests on proof of life, which the {test} test lacks. Use the default test, or "
                "load the model with recovery=None."
            )
        if design.watermark.boost > 1 and test != DEFAULT:
            raise LoopmarkError(
                f"The default test decides when to challenge, and the {test} test cannot. Use the default "
                'test, or load the model with watermark={"boost": 1}.'
            )
        self._recovery = Status(design, self._monitor, controller) if design.model.recovery else None
        aim, turning = start_aim(design), plant.wraps and design.K is not None
        self._state = StepState(
            controller=controller,
            checker=self._monitor.checker,
            check=kernel_address(check_block, self._monitor.checker, 0),
            recover=self._recovery.kernel if self._recovery else 0,
            recoverer=self._recovery.state.address if self._recovery else 0,
            aim_short=kernel_address(aim_short, aim, controller, controller, 0) if turning else 0,
            aim=aim,
            aim_address=aim.address,
            vectors=start_vectors(len(plant.actuators)),
            external=design.K is None,
            words=words,
            length=len(words.words),
            backlog=_BACKLOG,
            commanded=len(plant.actuators),
            actuators=plant.actuators,
            y=block.y[0],
            coming=np.zeros((2, len(plant.inputs))),
            reference=plant.input_offset,
        )
        self._y, self._u, self._e = block.y[0], block.u[0], block.e[0]
        self._staging, self._actuators = Staging(design, self._state), np.array(plant.actuators)
        self._all_commanded = not plant.measured_inputs
        self._advance = built_in(kernel.take_step, self._state)
        compile_as_annotated(kernel.peek)
        self.accept()  # there is nothing to accept yet, but a later call must not wait for the compiler
        _running.add(self)

    def step(
        self, y: Any, command: Any = None, setpoint: Any = None, measured: Any = None, manual: bool = False
    ) -> Array:
        """Take this sample's measurements, and return the watermarked command to apply.

        A missing measurement is NaN, masked or `None`; `y=None` says that all are. Values that have
        names, as in a dict or a pandas Series, are taken by name. `command` is the output of
        your own controller, without any watermark. `setpoint` moves the built-in controller's target
        for the outputs, from now on. `measured` has the values of the model's `measured_inputs`.
        With `manual`, the command gets no watermark, and the sample is followed but not checked.
        A call that is refused leaves the loop as it was. After an interrupt, the step was taken whole
        or not at all, and `sample` says which.

        >>> u = loop.step([0.0, None, 0.0], command=[0.1, 0.0])
        """
        usual = setpoint is None and measured is None and not manual and self._all_commanded
        if not usual or (u := self._advance(y, command)) is None:
            self._staging.measurements(y)
            self._state.staged = self._staging.arguments(command, setpoint, measured, manual)
            while (u := self._advance(kernel.STAGED, None)) is None:
                self._attend(self._state.status)
        if self._listener:
            self._attend(UNSENT)
        return u

    def peek(
        self, command: Any = None, setpoint: Any = None, measured: Any = None, manual: bool = False
    ) -> Array:
        """The command that the next `step` will return for the same arguments.

        Where the plant has feedthrough, apply this, measure, and then call `step`.
        """
        staged = self._staging.arguments(command, setpoint, measured, manual)
        while status := kernel.peek(self._state, staged):
            self._attend(status)
        return self._state.coming[0, self._actuators]

    def _attend(self, status: int) -> None:
        """Each chore is struck off only once it is done."""
        state = self._state
        if status & REFUSED:
            raise LoopmarkError(
                "The command is NaN or infinite, so this step was not taken. Check your controller."
            )
        if status & UNSENT and self._listener:
            if angles := self._monitor.angles:  # telemetry has what the sensors said
                self._y[angles.sensors] = angles.given
            self._listener(self.sample - 1, self._y, self._u, bool(self._monitor.block.manuals))
        if status & ALARM_ENDED:
            self._collect()
        if status & FORKED:
            self._change_stream()
        if status & EXHAUSTED:
            self._stream.fill(self._keystream, (state.stretch + 1) * self._blocks)
            state.filled = state.stretch + 1
        state.chores &= ~status
        if status & FORKED:
            warnings.warn(
                f"This loop was forked, so from sample {self.sample} on it has a watermark of its own, with "
                f"the nonce {self.nonce.hex()}, and no publisher. Better start loops after the fork.",
                stacklevel=3,
            )

    def _collect(self) -> None:
        self._finished.update({(alarm.kind, alarm.start): alarm for alarm in self._monitor.ended()})
        self._monitor.forget_ended()
        while len(self._finished) > _HISTORY:
            del self._finished[next(iter(self._finished))]

    def _change_stream(self) -> None:
        state, words = self._state, self._state.words
        self._stream = self._design.stream(self.key, self.nonce)
        state.stretch, skip = divmod(self.sample * words.rank, state.length)
        self._stream.fill(self._keystream, state.stretch * self._blocks)
        state.filled, words.used = state.stretch, 0
        words.shaper.past[...], self._monitor.block.shaper.known = self._stream.past(self.sample), 0
        generate(words, skip, 1)

    def _listen(self, listener: Listener | None) -> None:
        if self._state.chores == UNSENT:
            self._attend(UNSENT)
        self._state.listened = UNSENT if listener else 0
        self._listener = listener

    def accept(self) -> None:
        """Take the response that the sensors have proved as the new normal, which ends `changed`.

        If `implausible` is on, widen the ranges to take in the present loads, which ends that too.
        A distrusted sensor then comes back without having to agree with the model's estimate.
        """
        self._monitor.accept()
        if self._recovery:
            self._recovery.accept()

    @property
    def verified(self) -> dict[str, int | None]:
        """For each sensor, the latest sample from which its data proves it live, or `None`.

        A forgery that is still going on began after that sample, except at the model's `forgery_risk`.
        """
        return self._monitor.verified

    @property
    def alarm(self) -> Alarm | None:
        return next(iter(self._monitor.active()), None) if self._monitor.checker.alarmed else None

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """The episodes so far, as `detect` would list them: the last 10,000, and any that are on."""
        self._collect()
        return in_order([*self._finished.values(), *self._monitor.active()])

    @property
    def sample(self) -> int:
        """The number of steps taken."""
        return self._monitor.sample

    @property
    def watermark(self) -> Array:
        """What the last step added to each commanded input: a log's `e_` columns."""
        return self._e[self._actuators]

    @property
    def missing(self) -> dict[str, int]:
        """How many measurements of each sensor were missing."""
        return dict(zip(self._design.outputs, self._monitor.integrity.missing.tolist(), strict=True))

    def __repr__(self) -> str:
        return f"<Loop at sample {self.sample}, nonce {self.nonce.hex()}, alarm {self.alarm}>"

    def __reduce__(self) -> Any:
        raise LoopmarkError(
            "A loop cannot be copied or pickled: the copy would repeat its watermark. Start another."
        )
