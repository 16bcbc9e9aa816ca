"""The protocol: addresses, certificates, sessions and nodes."""
