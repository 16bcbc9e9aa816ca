"""The keyed watermark, stream version 1. docs/watermark-stream.md is its specification."""

import math
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.native.jit import inline, kernel
from loopmark.native.simd import dot
from loopmark.native.struct import Floats, Ints, Struct
from loopmark.watermark.keys import Key
from loopmark.watermark.shape import Shaper, Watermark, colour, start_shaper

MAX_INDEX = 2**53
_WORDS = 8  # in a block; each makes one normal number
_BLOCK_BYTES = 64
_BLOCKS_PER_SEGMENT = 2**32
_ZEROS = memoryview(bytes(2**15))


def _cipher(key: bytes, counter: int, nonce: bytes) -> Any:
    return Cipher(algorithms.ChaCha20(key, counter.to_bytes(4, "little") + nonce), mode=None).encryptor()


class Words(Struct):
    """A stretch of keystream on its way to becoming watermark."""

    inputs: int
    rank: int
    root: Floats
    words: Ints
    used: int = 0
    spare: float = 0.0  # the second number of a pair
    normals: Floats
    shaper: Shaper
    out: Floats


@inline
def _uniform(word: int) -> float:
    return ((word >> 12 & 2**52 - 1) + 0.5) * 2.0**-52


@inline
def _next_normal(s: Words) -> float:
    """Box and Muller's transform."""
    s.used += 1
    if s.used % 2 == 0:
        return s.spare
    radius = math.sqrt(-2.0 * math.log(_uniform(s.words[s.used - 1])))
    angle = 2.0 * math.pi * _uniform(s.words[s.used])
    s.spare = radius * math.sin(angle)
    return radius * math.cos(angle)


@inline
def next_watermark(s: Words, e: Floats) -> None:
    for k in range(s.rank):
        s.normals[k] = _next_normal(s)
    for j in range(s.inputs):
        e[j] = dot(s.root + j * s.rank, s.normals, s.rank)
    colour(s.shaper, e)


@kernel
def generate(s: Words, skip: int, count: int) -> None:
    for _ in range(skip):
        _next_normal(s)
    for t in range(count):
        next_watermark(s, s.out + t * s.inputs)


class Stream:
    """The watermark of one run, readable from any sample index."""

    def __init__(self, key: Key, nonce: bytes, watermark: Watermark) -> None:
        self._run_key = _cipher(key.reveal(), 0, nonce).update(bytes(32))
        self._watermark = watermark
        self._cipher: Any = None
        self._next_block = -1

    def samples(self, start: int, count: int) -> Array:
        """The watermark of samples `start` to `start + count - 1`, one row each."""
        if not 0 <= start <= start + count <= MAX_INDEX:
            raise LoopmarkError(f"Sample indices must be from 0 to 2**53, not {start} to {start + count}.")
        lead, rank = min(int(start), self._watermark.memory), self._watermark.rank
        (block, skip), count = divmod((int(start) - lead) * rank, _WORDS), lead + int(count)
        words = self.words(block, -(-(skip + count * rank) // _WORDS), count)
        generate(words, skip, count)
        return words.out[lead:]

    def past(self, sample: int) -> Array:
        """The filter's state before that sample."""
        order = self._watermark.order
        known = min(order, sample)
        return np.pad(self.samples(sample - known, known)[::-1].T, ((0, 0), (0, order - known)))

    def words(self, block: int, blocks: int, samples: int) -> Words:
        """Keystream from `block` on, with room for `samples` of watermark."""
        inputs, rank = self._watermark.root.shape
        words = Words(
            inputs=inputs,
            rank=rank,
            root=self._watermark.root,
            words=np.zeros(blocks * _WORDS),
            normals=np.zeros(rank),
            shaper=start_shaper(self._watermark),
            out=np.zeros((samples, inputs)),
        )
        self.fill(words.words.view(np.uint8).data, block)
        return words

    def fill(self, target: memoryview, block: int) -> None:
        """Write whole blocks of keystream. Its words are little-endian, as Numba's machines are."""
        while target:
            # Libraries disagree on what follows the last 32-bit counter, so no cipher runs past it.
            segment, counter = divmod(block, _BLOCKS_PER_SEGMENT)
            # After an exception on the way, nobody knows how far the cipher has run.
            follows, self._next_block = block == self._next_block, -1
            if not follows or counter == 0:
                self._cipher = _cipher(self._run_key, counter, segment.to_bytes(12, "little"))
            size = min(len(target), len(_ZEROS), (_BLOCKS_PER_SEGMENT - counter) * _BLOCK_BYTES)
            self._cipher.update_into(_ZEROS[:size], target)
            self._next_block = block = block + size // _BLOCK_BYTES
            target = target[size:]
