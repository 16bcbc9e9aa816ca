"""Proof of life: do the readings know the watermark?"""
