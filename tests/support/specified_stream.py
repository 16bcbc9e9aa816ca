"""The watermark stream in plain Python, written from its specification."""

import math
import struct

THREE = {"dt": 1, "A": [[0.5]], "B": [[1, 1, 1]], "C": [[1]]}


def chacha_block(key, counter, nonce):
    start = [
        *struct.unpack("<4I", b"expand 32-byte k"),
        *struct.unpack("<8I", key),
        counter,
        *struct.unpack("<3I", nonce),
    ]
    x = list(start)
    for turn in range(20):
        for a in range(4):
            b, c, d = (4 * row + (a + row * (turn % 2)) % 4 for row in (1, 2, 3))
            for p, q, r, shift in ((a, b, d, 16), (c, d, b, 12), (a, b, d, 8), (c, d, b, 7)):
                x[p] = (x[p] + x[q]) % 2**32
                x[r] = ((x[r] ^ x[p]) << shift | (x[r] ^ x[p]) >> 32 - shift) % 2**32
    return struct.pack("<16I", *((a + b) % 2**32 for a, b in zip(x, start, strict=True)))


def specified_normal(key, nonce, index):
    """docs/watermark-stream.md, step by step."""
    block = chacha_block(
        chacha_block(key, 0, nonce)[:32], index // 8 % 2**32, (index // 8 >> 32).to_bytes(12, "little")
    )
    first, second = (
        ((word >> 12) + 0.5) / 2**52 for word in struct.unpack("<8Q", block)[index % 8 // 2 * 2 :][:2]
    )
    return math.sqrt(-2 * math.log(first)) * (math.sin if index % 2 else math.cos)(2 * math.pi * second)
