"""Keeping the plant under control while sensors are forged."""
