"""Proof of life: what gives `verified`, raises `unverified` and `changed`, and confirms `spoofed`."""
