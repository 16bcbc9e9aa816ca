"""The figures, one subject a file. Each draws on a `Sheet`, of whatever width."""
