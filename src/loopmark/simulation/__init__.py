"""The simulated closed loop, attacks on it, and Monte Carlo campaigns."""
