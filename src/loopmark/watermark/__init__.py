"""Keys, nonces and the keyed stream of normal numbers."""
