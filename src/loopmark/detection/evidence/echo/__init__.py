"""The watermark test, which raises `spoofed`."""
