"""Running proof of life and the response test on every sensor, a round at a time."""

from loopmark.detection.evidence.findings import (
    ABSENCE,
    AGE,
    CHANGED,
    DELAY,
    DIFFERS,
    FINDINGS,
    GAIN,
    PROOF_AGE,
    SLUMPED,
    SURE,
    TIME_LEFT,
)
from loopmark.detection.evidence.life.bets import Bets, bet_on_life
from loopmark.detection.evidence.life.gaps import Gaps, toll
from loopmark.detection.evidence.life.proof import Proof, climb
from loopmark.detection.evidence.life.signals import ROUND, Signals, next_round, take_samples, whiten_round
from loopmark.detection.evidence.response.absence import Absence, weigh_absence
from loopmark.detection.evidence.response.changes import NORMAL_BATCHES, SETTLING_BATCHES, take_as_normal
from loopmark.detection.evidence.response.comparison import FIT_DELAY, FIT_GAIN, Comparison, spread_effect
from loopmark.detection.evidence.response.learning import Learning, add_to_batch, review_batch, slowdown_of
from loopmark.detection.residuals.block import Block, Scores
from loopmark.native.hints import no_unroll
from loopmark.native.jit import ask_kernel, inline, kernel, merged
from loopmark.native.struct import Floats, Ints, Struct

NEVER = 2**60


class Sensor(Struct):
    signals: Signals
    bets: Bets
    gaps: Gaps
    proof: Proof
    absence: Absence
    comparison: Comparison
    learning: Learning
    usual_age: int  # of its proof
    usual_lag: float  # the age that an honest one stays under
    stretch: float  # the most by which slow proofs may lengthen that
    asked_first: int  # only a challenge can show its response gone: a valve may ignore a quiet watermark
    due: int  # the clock at which the proof is older than that, with room for its slowdown
    limit: int  # the age that the user allows, or NEVER. 0 stands for `due`
    won: float = 1.0  # in this round
    kept: float = 1.0  # the share of that which the toll leaves


class Life(Struct):
    scratch = ("proofs", "proved", "learn")

    count: int
    sensors: list[Sensor]
    learn: int = 0  # the address of `learn_batch`, which is compiled apart
    first: int  # the run's first sample
    sample: int  # the next one
    clock: int = 0  # watermarked samples so far
    phase: int = 0
    findings: Floats  # on each sensor
    proved: int = 0  # in this block
    proofs: Ints  # for each of those: the sensor, the old and the new `verified`, and whether it came late


@kernel
def prove(life: Life, block: Block, _: Scores, count: int) -> None:
    """Bet on the block's samples, and put in it the findings of each round that they complete."""
    done, findings, life.proved = 0, block.findings, 0
    while done < count:
        length = min(count - done, ROUND - life.phase)
        for i in range(life.count):
            take_samples(life.sensors[i].signals, block, done, length, life.phase)
        life.clock += length
        for t in range(length if block.faults else 0):
            no_unroll()
            life.clock -= block.unmarked[done + t]
        done += length
        life.phase += length
        if life.phase == ROUND:
            life.phase = 0
            settle_round(life, life.sample + done - 1)
            report_findings(life)
            for k in range(life.count * FINDINGS):
                findings[k] = life.findings[k]
            findings = findings + life.count * FINDINGS
    life.sample += count


@inline
def settle_round(life: Life, sample: int) -> None:
    # In three passes, so that the processor can overlap one sensor's work with the next one's.
    for i in range(life.count):
        whiten_round(life.sensors[i].signals)
    for i in range(life.count):
        sensor = life.sensors[i]
        sensor.kept = toll(sensor.gaps, sensor.bets, sensor.signals)
        sensor.won = bet_on_life(sensor.bets, sensor.signals)
    for i in range(life.count):
        sensor = life.sensors[i]
        signals, bets, proof, learning = sensor.signals, sensor.bets, sensor.proof, sensor.learning
        won, age, before = sensor.kept * sensor.won, bets.horizon + ROUND, proof.verified
        if climb(proof, won, max(sample - age, life.first), max(life.clock - age, proof.clock)):
            row = life.proofs + 4 * life.proved
            row[0], row[1], row[2], row[3] = signals.sensor, before, proof.verified, life.clock > sensor.due
            life.proved += 1
        if bets.exposure > 0.0:
            if bets.worth > ROUND or not sensor.asked_first:
                weigh_absence(sensor.absence, bets, slowdown_of(learning))
            ready = add_to_batch(learning, bets, sensor.comparison, signals, won, sensor.absence.peak > 1.0)
            if ready:
                ask_kernel(life.learn, sensor, ready)
        sensor.due = proof.clock + int(sensor.usual_lag * min(slowdown_of(learning), sensor.stretch))
        next_round(signals)


@kernel
def learn_batch(sensor: Sensor, ready: int) -> int:
    review_batch(sensor.learning, sensor.bets, sensor.comparison, sensor.absence, ready)
    return 0


@merged
def report_findings(life: Life) -> None:
    for i in range(life.count):
        sensor, own = life.sensors[i], life.findings + i * FINDINGS
        comparison, absence = sensor.comparison, sensor.absence
        own[TIME_LEFT] = (sensor.proof.clock + sensor.limit if sensor.limit else sensor.due) - life.clock
        own[PROOF_AGE] = life.clock - sensor.proof.clock
        own[AGE] = own[PROOF_AGE] / sensor.usual_age
        own[ABSENCE] = 0.0 if absence.shifted and absence.peak <= SURE else absence.peak
        own[DIFFERS] = comparison.differs or slowdown_of(sensor.learning) > 1.0
        own[SLUMPED], comparison.slumped = comparison.slumped and slowdown_of(sensor.learning) == 1.0, 0
        if comparison.changed == NORMAL_BATCHES or not own[CHANGED]:  # a change is told as it last was
            own[GAIN], own[DELAY] = comparison.fit[FIT_GAIN], comparison.fit[FIT_DELAY]
        own[CHANGED] = comparison.changed


@kernel
def accept_changes(life: Life) -> None:
    for i in range(life.count):
        comparison = life.sensors[i].comparison
        if comparison.changed:
            spread_effect(comparison, comparison.lasting)
            take_as_normal(comparison)
            comparison.changed, comparison.settling = 0, SETTLING_BATCHES
        life.findings[i * FINDINGS + CHANGED] = 0.0


def allowed_lag(sensor: Sensor) -> int:
    """The age that its proof may have now, which is more than the model's if it has been proving slowly."""
    return sensor.due - sensor.proof.clock
