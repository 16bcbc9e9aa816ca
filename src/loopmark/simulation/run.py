"""One run of a scenario, a block at a time, and how far its true outputs went."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.design.gains import setpoint_gain
from loopmark.detection.residuals.block import Block
from loopmark.errors import LoopmarkError
from loopmark.model.labels import by_name, unmasked
from loopmark.simulation import own_steps, steps
from loopmark.simulation.attacks import Attack, targets
from loopmark.simulation.closed_loop import start_simulated_loop
from loopmark.simulation.creep.creeper import Creeper
from loopmark.simulation.guard import Guard
from loopmark.simulation.past import Past
from loopmark.simulation.python_attack import attack_for_a_run
from loopmark.simulation.python_controller import Instances
from loopmark.simulation.scenario import Scenario
from loopmark.watermark.stream import Stream


def run_seeds(seed: int, index: int) -> list[np.random.SeedSequence]:
    """Independent seeds for a run's noise, attacker, watermark, and everything else."""
    return [np.random.SeedSequence(seed, spawn_key=(index, part)) for part in range(4)]


class Run:
    """One run of a scenario. The same seed gives the same noise whatever the attack.

    `excursion` and `safe` count from the start of the attack, if there is one. With `afresh`, an attack
    that is written in Python is copied, so that the run leaves it as it was.
    """

    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        index: int = 0,
        watermark: Stream | None = None,
        afresh: bool = False,
    ) -> None:
        *seeds, own = run_seeds(seed, index)
        self.scenario, self._watermark, self._random = scenario, watermark, np.random.default_rng(own)
        x = scenario.first_state(self._random)
        self.loop = start_simulated_loop(
            scenario.design, scenario.plant, scenario.gain, x, scenario.bound, scenario.attack, seeds
        )
        design, linear, python = scenario.design, scenario.own_controller, scenario.controller
        self._own = own_steps.start_own_controller(linear, design.plant) if linear else None
        self._python = Instances(python, design, scenario.attack) if python else None
        attack = scenario.python_attack
        # With feedthrough, a reading depends on its own sample's command, which is then settled first.
        feedthrough = bool(scenario.plant.D.any()) and not (self._own and self._own.direct)
        self._past = Past(scenario.samples, self.loop.outputs, self.loop.inputs, feedthrough)
        self._attack = None if attack is None else attack_for_a_run(attack, afresh, self._past)
        self._last_seen = scenario.plant.output_offset
        self._twin_seen: Array | None = None  # the twin's latest outputs, once there is a twin
        self._guard = Guard(design, self.loop, self._own) if scenario.guarded else None
        if scenario.attack and scenario.attack.kind == "creep":
            self._begin_creep(scenario.attack)
        for state, ends in zip(scenario.plant.load_states, self.loop.load_ranges, strict=True):
            self.loop.real.x[state] = np.clip(x[state], *ends)
        self.excursion = np.zeros(self.loop.outputs)
        self.safe = None if scenario.design.plant.safe_limits is None else True

    def _begin_creep(self, attack: Attack) -> None:
        """Where the plant has the model's loads, those that matter go to the ends that suit the forger."""
        design, loop = self.scenario.design, self.loop
        slope = None if attack.size is None else float(attack.size)
        self._creeper = creeper = Creeper(design, loop.forger, targets(attack, design), slope)
        loop.creep, loop.creep_state = creeper.kernel, creeper.state.address
        true, modelled = (
            [replace(load, usual=None) for load in each.loads] for each in (self.scenario.plant, design.plant)
        )
        if creeper.loads is not None and true == modelled:
            wanted = creeper.loads[:, 0] == creeper.loads[:, 1]
            loop.load_aims[wanted] = creeper.loads[wanted]

    @property
    def finished(self) -> bool:
        return bool(self.loop.stopped) or self.loop.sample >= self.scenario.samples

    @property
    def diverged_at(self) -> int | None:
        loop = self.loop
        return loop.diverged_at if loop.diverged_at >= 0 else loop.sample if loop.stopped else None

    def distrusted(self, count: int) -> NDArray[np.int64]:
        """A mask of sensors for each sample of the last block."""
        return self._guard.distrusted[:count] if self._guard else np.zeros(count, np.int64)

    def fill(self, block: Block) -> int:
        """Put the next samples in the block, and return how many."""
        scenario, plant, first = self.scenario, self.scenario.design.plant, self.loop.sample
        count = self._advance(block)
        if self._past.wanted:
            self._past.u[first : first + count] = block.u[:count]
        if self._python:
            self._python.check_apart()
        skipped = min(max(scenario.attack.start - first, 0), count) if scenario.attack else 0
        if skipped < count:
            outputs = np.ascontiguousarray(self.loop.outputs_alone[skipped:count].T)
            aim = (
                plant.output_offset[:, None]
                if scenario.setpoint is None
                else scenario.setpoint[first + skipped : first + count].T
            )
            self.excursion = np.maximum(self.excursion, np.abs(outputs - aim).max(axis=1))
            self.safe = self.safe and bool(
                np.all([outputs.min(axis=1) >= plant.safe[0], outputs.max(axis=1) <= plant.safe[1]])
            )
        return count

    def _advance(self, block: Block) -> int:
        loop, scenario = self.loop, self.scenario
        count = min(len(block.y), scenario.samples - loop.sample)
        steps.draw(loop, block, count)
        if self._watermark:
            block.e[:count] = self._watermark.samples(loop.sample, count)
        if degrees := scenario.student_t:
            noise = loop.noise.values[: count * loop.draws]
            noise *= np.sqrt((degrees - 2) / self._random.chisquare(degrees, len(noise)))
        part = slice(loop.sample, loop.sample + count)
        if scenario.setpoint is not None or scenario.measured is not None:
            loop.schedule[:count], loop.scheduled = self._references(part), 1
        if self._own and scenario.setpoint is not None:
            self._own.setpoints[:count] = scenario.setpoint[part]
        if self._own and self._attack is not None:
            return self._own_with_callbacks(self._own, block, count)
        if self._own:
            return own_steps.run(loop, self._own, block, count)
        if self._python or self._attack is not None:
            return self._with_callbacks(block, count)
        return steps.run(loop, block, count)

    def _references(self, part: slice) -> Array:
        scenario, plant = self.scenario, self.scenario.design.plant
        references = np.tile(plant.input_offset, (part.stop - part.start, 1))
        if scenario.setpoint is not None and not self._own:
            references += (scenario.setpoint[part] - plant.output_offset) @ setpoint_gain(
                plant, scenario.design.feedback
            ).T
        if scenario.measured is not None:
            references[:, np.isin(plant.inputs, plant.measured_inputs)] = scenario.measured[part]
        return references

    def _own_with_callbacks(self, own: own_steps.OwnController, block: Block, count: int) -> int:
        """`own_steps.run`, with an attack that is written in Python."""
        for t in range(count):
            own_steps.begin(self.loop, own, block, t)
            if self.loop.stopped:
                return t
            self._sense(block, t)
            own_steps.answer(self.loop, own, block, t)
            if self.loop.stopped:
                return t
        return count

    def _with_callbacks(self, block: Block, count: int) -> int:
        """A Python controller answers this sample's measurements; with feedthrough, the last sample's."""
        loop, scenario = self.loop, self.scenario
        sense_first = scenario.controller is not None and not scenario.plant.D.any()
        actuators = scenario.design.plant.actuators
        for t in range(count):
            steps.decide(loop, block, t)
            if sense_first:
                steps.act(loop, block, t)  # for the outputs alone, which do not depend on the command
                self._sense(block, t)
            if self._python:
                seen = self._guard.trusted(self._last_seen) if self._guard else self._last_seen
                command, twin_command = self._python.commands(loop.sample, seen, self._twin_seen)
                loop.real.controller.command[actuators] = command
                if twin_command is not None:
                    loop.twin.controller.command[actuators] = twin_command
            steps.act(loop, block, t)
            if loop.stopped:
                return t
            if not sense_first:
                self._sense(block, t)
            steps.advance(loop, block, t)
        return count

    def _sense(self, block: Block, t: int) -> None:
        attack, sample = self.scenario.attack, self.loop.sample
        steps.sense(self.loop, block, t)
        if self._past.wanted:
            self._past.y[sample] = block.y[t]
            since = max(t - 1, 0)  # the last command may have been settled after its sample's readings
            self._past.u[sample - t + since : sample + 1] = block.u[since : t + 1]
        if attack and self._attack is not None and attack.start <= sample < (attack.end or np.inf):
            sent = by_name(
                "The attack's result",
                self._attack(sample, block.y[t].copy()),
                self.scenario.design.outputs,
            )
            forged = np.array(unmasked(sent), dtype=float, ndmin=1)
            if forged.shape != block.y[t].shape:
                raise LoopmarkError(f"An attack's function must return all {block.outputs} measurements.")
            block.y[t] = np.where(self.loop.forger.chosen, forged, block.y[t])
        self._last_seen = block.y[t].copy()
        if attack and attack.kind in ("twin", "steer") and sample >= attack.start:
            self._twin_seen = self.loop.twin.next[self.loop.states :][: self.loop.outputs].copy()
