"""A fixed key and nonce, so that a watermark can be made again."""

KEY, NONCE = bytes(range(32)), bytes(range(12))
