"""The challenge: a watermark that is quiet until there is doubt."""
