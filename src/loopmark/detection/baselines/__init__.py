"""The tests that researchers compare with. A file here that defines a `Baseline` is a `--test`."""
