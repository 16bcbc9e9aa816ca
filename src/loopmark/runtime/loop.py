"""The live step: one call a sample."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.design.gains import setpoint_gain
from loopmark.detection.alarms import Alarm
from loopmark.errors import LoopmarkError
from loopmark.native.jit import brief, entry_point, merged
from loopmark.native.ndarray import VectorReader, read_vector, start_reader
from loopmark.native.simd import copy, fill
from loopmark.native.struct import Struct
from loopmark.runtime.controller import Controller, apply, regulate, start_controller, update
from loopmark.runtime.monitor import Checker, Monitor, check_block, in_order
from loopmark.watermark.keys import Key, KeyLike, as_key, as_nonce
from loopmark.watermark.stream import Stream, Words, generate, next_watermark

_HISTORY = 10_000  # finished alarms that a loop remembers
_REFILL = 64  # blocks of keystream made at a time: few enough to fit in any step's budget

# What a step's kernel asks Python to do next.
_ALARM_ENDED, _EXHAUSTED, _REFUSED, _UNREAD = 1, 2, 4, 8
_OWN, _MANUAL = 1, 2


class _StepState(Struct):
    controller: Controller
    checker: Checker
    reader: VectorReader
    words: Words  # its `out` is the watermark of the coming step
    length: int  # of the keystream in it
    own: int = 0  # this sample's command is the user's: _OWN, or _MANUAL if it takes no watermark


@merged
def _command(state: _StepState) -> int:
    """Put the next command in the block, and change no state."""
    controller, block = state.controller, state.checker.block
    if not state.own:
        regulate(controller)
    for j in range(block.inputs):
        if not abs(controller.command[j]) < np.inf:
            return _REFUSED
    copy(block.e, state.words.out, block.inputs)
    block.manuals = block.manual[0] = state.own == _MANUAL
    if block.manuals:
        fill(block.e, 0.0, block.inputs)
    apply(controller, block.e, block.u)
    return 0


@brief
def _step(state: _StepState, y: int) -> int:
    """`y` is the id of an array of measurements, or 0 if they are in the block already."""
    block = state.checker.block
    if y and not read_vector(state.reader, y, block.y, block.outputs):
        return _UNREAD
    if _command(state):
        return _REFUSED
    update(state.controller, block.y)
    next_watermark(state.words, state.words.out)
    state.own = 0
    return _ALARM_ENDED * check_block(state.checker, 1) | _EXHAUSTED * (state.words.used == state.length)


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
        self._finished: deque[Alarm] = deque(maxlen=_HISTORY)
        self._listener: Callable[[int, Array, Array, bool], None] | None = None
        block, rank = self._monitor.block, design.watermark_root.shape[1]
        self._next_block, self._blocks = 0, max(_REFILL // rank, 1) * rank  # a whole number of samples
        words = self._stream.words(0, self._blocks, 1)
        generate(words, 0, 1)
        self._keystream = words.words.view(np.uint8).data
        self._controller = start_controller(design)
        self._state = _StepState(
            controller=self._controller,
            checker=self._monitor.checker,
            reader=start_reader(),
            words=words,
            length=len(words.words),
        )
        self._y, self._u, self._e = block.y[0], block.u[0], block.e[0]
        self._outputs, self._setpoint_gain = len(self._y), setpoint_gain(plant, design.feedback)
        self._actuators = np.array(plant.actuators)
        self._measured = np.flatnonzero(np.isin(plant.inputs, plant.measured_inputs))
        self._actuator_names = [plant.inputs[j] for j in plant.actuators]
        self._commanded = self._actuators if plant.measured_inputs else slice(None)
        self._all_commanded = not plant.measured_inputs
        self._needs_arguments = design.K is None or bool(plant.measured_inputs)
        self._advance, self._address = entry_point(_step, self._state, 0), self._state.address
        entry_point(_command, self._state)

    def step(
        self, y: Any, command: Any = None, setpoint: Any = None, measured: Any = None, manual: bool = False
    ) -> Array:
        """Take this sample's measurements, and return the watermarked command to apply.

        A missing measurement is NaN or `None`; `y=None` says that all are. `command` is the output of
        your own controller, without any watermark. `setpoint` moves the built-in controller's target
        for the outputs, from now on. `measured` has the values of the model's `measured_inputs`.
        With `manual`, the command gets no watermark, and the sample is followed but not checked.
        A call that raises an error leaves the loop as it was.

        >>> u = loop.step([0.0, None, 0.0], command=[0.1, 0.0])
        """
        bare = (
            command is None
            and setpoint is None
            and measured is None
            and not (manual or self._needs_arguments)
        )
        status = self._advance(self._address, id(y)) if bare and type(y) is ndarray else _UNREAD
        if status == _UNREAD:
            try:
                if len(y) != self._outputs:
                    raise ValueError
                self._y[...] = y
            except (TypeError, ValueError):
                self._y[...] = np.nan if y is None else _values("y", y, self._design.outputs)
            if not bare:
                self._take(command, setpoint, measured, manual)
            status = self._advance(self._address, 0)
        if status:
            self._attend(status)
        if self._listener:
            self._listener(self.sample - 1, self._y, self._u, bool(manual))
        return self._u.copy() if self._all_commanded else self._u[self._actuators]

    def peek(
        self, command: Any = None, setpoint: Any = None, measured: Any = None, manual: bool = False
    ) -> Array:
        """The command that the next `step` will return for the same arguments.

        Where the plant has feedthrough, apply this, measure, and then call `step`.
        """
        self._take(command, setpoint, measured, manual)
        self._attend(_command(self._state))
        self._state.own = 0
        return self._u[self._actuators]

    def _take(self, command: Any, setpoint: Any, measured: Any, manual: bool) -> None:
        plant, controller = self._design.plant, self._controller
        if manual and command is None:
            raise LoopmarkError("In manual, give what the operator applies: step(y, command=u, manual=True).")
        if command is None and self._design.K is None:
            raise LoopmarkError(
                "This model has controller.external = true, so give its output: step(y, command=u)."
            )
        if setpoint is not None and command is not None:
            raise LoopmarkError(
                "A set-point is for the built-in controller. With command=, give it to your own."
            )
        reference = controller.reference
        if measured is not None or setpoint is not None or plant.measured_inputs:
            reference = self._reference(setpoint, measured)
        if command is not None:
            values = _values("command", command, self._actuator_names)
            controller.command[...] = reference
            controller.command[self._commanded] = values
            self._state.own = _MANUAL if manual else _OWN
        controller.reference[...] = reference

    def _reference(self, setpoint: Any, measured: Any) -> Array:
        """The command at x̂ = 0. A measured input that is missing keeps its last value."""
        plant, reference = self._design.plant, self._controller.reference.copy()
        if measured is not None or plant.measured_inputs:
            values = _values("measured", measured, plant.measured_inputs)
            reference[self._measured] = np.where(np.isfinite(values), values, reference[self._measured])
        if setpoint is not None:
            target = _values("setpoint", setpoint, plant.outputs) - plant.output_offset
            if not np.isfinite(target).all():
                raise LoopmarkError("The set-point must be finite.")
            reference[self._actuators] = (plant.input_offset + self._setpoint_gain @ target)[self._actuators]
        return reference

    def _attend(self, status: int) -> None:
        if status & _REFUSED:
            self._state.own = 0
            raise LoopmarkError(
                "The command is NaN or infinite, so this step was not taken. Check your controller."
            )
        if status & _EXHAUSTED:
            self._next_block += self._blocks
            self._stream.fill(self._keystream, self._next_block)
            self._state.words.used = 0
        if status & _ALARM_ENDED:
            self._finished += self._monitor.take_ended()

    def accept(self) -> None:
        """Take the response that the sensors have proved as the new normal, which ends `changed`."""
        self._finished += self._monitor.accept()

    @property
    def verified(self) -> dict[str, int | None]:
        """For each sensor, the latest sample from which its data proves it live, or `None`.

        A forgery that is still going on began after that sample, except at the model's `forgery_risk`.
        """
        return self._monitor.verified

    @property
    def alarm(self) -> Alarm | None:
        return self._monitor.active()[0] if self._monitor.checker.alarmed else None

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """The episodes so far, as `detect` would list them: the last 10,000, and any that are on."""
        return in_order([*self._finished, *self._monitor.active()])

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


def _values(what: str, given: Any, names: Any) -> Array:
    try:
        values = np.asarray(
            [given.get(name) for name in names] if isinstance(given, dict) else given, dtype=float
        ).ravel()
    except (TypeError, ValueError):
        raise LoopmarkError(f"{what} must be numbers, one for each of: {', '.join(names)}.") from None
    if given is None or len(values) != len(names) or (isinstance(given, dict) and set(given) - set(names)):
        raise LoopmarkError(
            f"{what} must have {len(names)} values, one for each of: {', '.join(names) or 'none'}."
        )
    return values
