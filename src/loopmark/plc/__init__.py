"""Loops that live in a PLC, reached over OPC UA."""

import logging

logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)  # it logs, with tracebacks, what it also raises
