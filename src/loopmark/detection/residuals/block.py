"""A block of samples on its way through the tests: the data, its residuals, and the scores."""

import numpy as np

from loopmark.detection.evidence.findings import FINDINGS
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.detection.residuals.predictor import Filter, start_filter
from loopmark.native.jit import inline
from loopmark.native.simd import LANES
from loopmark.native.struct import Floats, Ints, Struct
from loopmark.watermark.shape import Shaper, start_shaper

CAPACITY = 2048
STRIDE = CAPACITY + 40  # room for vectors that overhang, and off the cache's power-of-two spacing


class Block(Struct):
    scratch = (
        "y",
        "u",
        "e",
        "levels",
        "innovations",
        "manual",
        "rows",
        "missing",
        "clipped",
        "absurd",
        "blind",
        "telling",
        "unmarked",
        "vague",
        "findings",
    )

    inputs: int
    outputs: int
    rank: int
    watermark_row: int
    boost: float
    channels: int
    filters: list[Filter]
    input_offset: Floats
    output_offset: Floats
    input_limit: Floats
    spread: Floats
    whitener: Floats
    shaper: Shaper
    streak: Ints
    wary: int = 0  # some streak is running, so the next sample takes the careful path
    y: Floats  # the samples, one row each
    u: Floats
    e: Floats
    levels: Floats  # by which each e is louder than the quiet watermark
    innovations: Floats  # of a shaped or boosted watermark, at the quiet level
    manual: Ints  # 1 where the loop is in manual. The watermark is 0 there
    manuals: int = 0  # whether to look at that at all
    was_manual: int = 0  # at the last sample
    y_now: Floats  # the current sample, less the operating point
    u_now: Floats
    staged: Floats  # the next eight of each input and output, likewise
    rows: Floats  # see `FilterBank`
    missing: Ints  # for each sample, a mask of sensors
    clipped: Ints  # of those, the ones whose reading was at the end of its range
    absurd: Ints
    blind: Ints  # 1 where an input or the watermark is not known, so that no sensor can be checked
    telling: Ints  # 1 where the joint residual is complete and not dominated by an unknown state
    vague: Ints  # a mask of the sensors whose own residual is missing, or dominated by an unknown state
    unmarked: Ints  # 1 where the watermark is known to be off
    faults: int = 0  # samples of this block with any of those faults
    findings: Floats  # on each sensor, for each round of bets that ends in the block


class Scores(Struct):
    """What a test says of each sample of a block."""

    score: Floats  # statistic / threshold: above 1 the test fires
    named: Ints  # a mask of the sensors whose own evidence is enough
    suspect: Ints  # a mask of the likeliest ones, for when there is none of those
    causes: Floats  # the figures behind each naming, if the test has any


def start_scores(figures: int = 0) -> Scores:
    masks = np.zeros(CAPACITY)
    return Scores(score=np.zeros(STRIDE), named=masks, suspect=masks, causes=np.zeros((CAPACITY, figures)))


def start_block(bank: FilterBank, known: bool) -> Block:
    plant = bank.plant
    (m, q), loud = plant.D.shape, bank.watermark.loud_covariance
    return Block(
        inputs=q,
        outputs=m,
        rank=bank.rank,
        watermark_row=bank.watermark_row,
        boost=bank.watermark.boost,
        channels=len(bank.channels),
        filters=[
            start_filter(channel, bank.actuators[c], bank.row(c), loud, known)
            for c, channel in enumerate(bank.channels)
        ],
        input_offset=plant.input_offset,
        output_offset=plant.output_offset,
        input_limit=bank.input_limit(),
        spread=bank.channels[0].spread(loud),
        whitener=bank.whitener(),
        shaper=start_shaper(bank.watermark),
        streak=np.zeros(m),
        y=np.zeros((CAPACITY, m)),
        u=np.zeros((CAPACITY, q)),
        e=np.zeros((CAPACITY, q)),
        levels=np.ones(CAPACITY),
        innovations=np.zeros((CAPACITY, q)),
        manual=np.zeros(CAPACITY),
        y_now=np.zeros(m),
        u_now=np.zeros(q),
        staged=np.zeros((q + m, LANES)),
        rows=np.zeros((bank.rows, STRIDE)),
        missing=np.zeros(CAPACITY),
        clipped=np.zeros(CAPACITY),
        absurd=np.zeros(CAPACITY),
        blind=np.zeros(CAPACITY),
        telling=np.zeros(CAPACITY),
        vague=np.zeros(CAPACITY),
        unmarked=np.zeros(CAPACITY),
        findings=np.zeros((CAPACITY // LANES + 1, m, FINDINGS)),
    )


@inline
def every_sensor(block: Block) -> int:
    return ~(-2 << block.outputs - 1)


@inline
def level_at(block: Block, t: int) -> float:
    """Within its range, whatever a log says."""
    return min(block.levels[t], block.boost) if block.levels[t] > 1.0 else 1.0
