"""A PLC to try the commands on."""
