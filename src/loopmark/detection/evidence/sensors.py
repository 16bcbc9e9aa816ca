"""How each sensor stands as samples go by, and the `unverified` and `changed` episodes that come of it."""

from loopmark.detection.alarms import Episodes, follow
from loopmark.detection.evidence.life.bets import Bets, bet
from loopmark.detection.evidence.response.changes import LINGERING, accept
from loopmark.detection.evidence.response.comparison import (
    DELAY,
    GAIN,
    Comparison,
    centre,
)
from loopmark.detection.evidence.life.gaps import Gaps, toll
from loopmark.detection.evidence.response.learning import SHORTEST, Learning, learn, stretch
from loopmark.detection.evidence.life.proof import Proof, climb
from loopmark.detection.evidence.life.signals import ROUND, Signals, next_tile, take, whiten
from loopmark.detection.residuals.block import (
    CAPACITY,
    DIFFERS,
    LOST,
    OVERDUE,
    SLUMPED,
    STANDING,
    Block,
    Scores,
)
from loopmark.native.hints import no_unroll
from loopmark.native.jit import helper, inline, kernel
from loopmark.native.struct import Floats, Ints, Struct

NEVER = 2**60
CAUSES = CAPACITY // SHORTEST + 2  # `changed` episodes that can begin before Python hears of them


class Sensor(Struct):
    signals: Signals
    bets: Bets
    gaps: Gaps
    proof: Proof
    comparison: Comparison
    learning: Learning
    usual_age: int  # of its proof
    usual_lag: float  # the age that an honest one stays under
    due: int  # the clock at which the proof is older than that
    limit: int  # the user's own, or NEVER
    won: float = 1.0  # in this tile
    kept: float = 1.0  # the share of that which the toll leaves


class Life(Struct):
    scratch = ("proofs", "proved")

    count: int
    sensors: list[Sensor]
    automatic: int  # the usual lag is the limit
    exempt: int  # a mask of the sensors that have no limit
    first: int  # the run's first sample
    clock: int = 0  # watermarked samples so far
    phase: int = 0
    deadline: int = -1  # until this clock no sensor is unverified
    standing: Ints
    unverified: Episodes
    late: int = 0  # a mask of the sensors that it is firing for
    changed: Episodes
    changes: int = 0  # a mask of sensors
    onsets: int = 0  # of `changed`
    causes: Floats  # a ring by onset: each sensor's gain and delay
    proved: int = 0  # in this block
    proofs: Ints  # for each of those: the sensor, the old and the new `verified`, and whether it came late


@kernel
def prove(life: Life, block: Block, _: Scores, count: int) -> None:
    """Bet on the block's samples, and put in it how each sensor stands after each of them."""
    done, life.proved = 0, 0
    while done < count:
        length = min(count - done, ROUND - life.phase)
        for i in range(life.count):
            take(life.sensors[i].signals, block, done, length, life.phase)
        life.phase = (life.phase + length) % ROUND
        _pass(life, block, done, length - (life.phase == 0))
        if life.phase == 0:
            last = done + length - 1
            life.clock += not block.unmarked[last]
            _settle(life, life.changed.sample + last)
            life.clock -= not block.unmarked[last]
            _pass(life, block, last, 1)
        done += length
    life.changed.sample += count
    life.unverified.sample += count


@inline
def _pass(life: Life, block: Block, first: int, count: int) -> None:
    """Let samples go by with the sensors standing as they do."""
    for t in range(first, first + count):
        no_unroll()
        for k in range(STANDING):
            block.standing[STANDING * t + k] = life.standing[k]
    alarmed = life.changes | life.unverified.active | life.changed.active
    if not (alarmed or block.faults or life.clock + count > life.deadline):
        life.clock += count
        return
    for t in range(first, first + count):
        life.clock += not block.unmarked[t]
        _follow_alarms(life, life.changed.sample + t, block.unmarked[t])


@helper
def _settle(life: Life, sample: int) -> None:
    lost, differs, overdue, slumped, changes, deadline = 0, 0, 0, 0, 0, NEVER
    # In three passes, so that the processor can overlap one sensor's work with the next one's.
    for i in range(life.count):
        whiten(life.sensors[i].signals)
        centre(life.sensors[i].comparison, life.sensors[i].signals)
    for i in range(life.count):
        sensor = life.sensors[i]
        lateness = (life.clock - sensor.proof.clock) / sensor.usual_lag
        sensor.kept = toll(sensor.gaps, sensor.bets, sensor.signals)
        sensor.won = bet(sensor.bets, sensor.signals, stretch(sensor.learning), lateness)
    for i in range(life.count):
        sensor = life.sensors[i]
        signals, bets, comparison = sensor.signals, sensor.bets, sensor.comparison
        won, age, before = sensor.kept * sensor.won, bets.horizon + ROUND, sensor.proof.verified
        start, clock = max(sample - age, life.first), max(life.clock - age, sensor.proof.clock)
        if climb(sensor.proof, won, start, clock):
            _note_proof(life, sensor, before)
        if bets.exposure > 0.0:
            learn(sensor.learning, bets, comparison, signals, won, life.clock > sensor.due)
        sensor.due = sensor.proof.clock + int(sensor.usual_lag * stretch(sensor.learning))
        deadline = min(deadline, _deadline(life, sensor))
        next_tile(signals)
        lost |= (bets.lost > (comparison.differs | bets.shifted)) << signals.sensor
        differs |= comparison.differs << signals.sensor
        overdue |= (life.clock > sensor.due) << signals.sensor
        slumped |= (comparison.slumped > 0) << signals.sensor
        changes |= (comparison.changed > 0) << signals.sensor
    life.standing[LOST], life.standing[DIFFERS], life.standing[OVERDUE] = lost, differs, overdue
    life.standing[SLUMPED], life.changes, life.deadline = slumped, changes, deadline


@inline
def _deadline(life: Life, sensor: Sensor) -> int:
    """An automatic limit waits no longer than usual for a proof whose response is surely gone.

    A slowed sensor's evidence of that can come from noise alone, so it is waited for. An alarm that is on
    stays on until the response is back, or it would flicker with each proof.
    """
    if not life.automatic:
        return sensor.proof.clock + sensor.limit
    if sensor.bets.lost <= 1 or stretch(sensor.learning) > 1.0:
        return sensor.due
    return -1 if life.unverified.active else sensor.proof.clock + sensor.usual_age


@inline
def _note_proof(life: Life, sensor: Sensor, before: int) -> None:
    row = life.proofs + 4 * life.proved
    row[0], row[1], row[2] = sensor.signals.sensor, before, sensor.proof.verified
    row[3] = life.clock > sensor.due
    life.proved += 1


@helper
def _follow_alarms(life: Life, sample: int, unmarked: int) -> None:
    """No alarm begins while the watermark is off, and those that are on stay on."""
    late = 0
    for i in range(life.count):
        late |= (life.clock > _deadline(life, life.sensors[i])) << life.sensors[i].signals.sensor
    life.late = late & ~life.exempt if life.unverified.active or not unmarked else 0
    follow(life.unverified, sample, life.late)
    changes = life.changes if life.changed.active or not unmarked else 0
    life.onsets += changes != 0 and not life.changed.active
    follow(life.changed, sample, changes)
    for i in range(life.count if changes else 0):
        comparison = life.sensors[i].comparison
        if comparison.changed == LINGERING or (comparison.changed and life.changed.start == sample):
            cause = life.causes + 2 * (life.onsets % CAUSES * life.count + i)
            cause[0], cause[1] = comparison.fit[GAIN], comparison.fit[DELAY]


@kernel
def resume_alarms(life: Life) -> None:
    _follow_alarms(life, life.changed.sample, 0)


@kernel
def accept_changes(life: Life) -> None:
    for i in range(life.count):
        accept(life.sensors[i].comparison)
    life.changes = 0
    follow(life.changed, life.changed.sample + 1, 0)


def allowed_lag(sensor: Sensor) -> int:
    """The age that its proof may have now, which is more than the model's if it has been proving slowly."""
    return sensor.due - sensor.proof.clock
