"""The response test: how has each sensor answered the watermark, and does it still?"""
