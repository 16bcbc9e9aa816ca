"""The `creep` attack: the largest offset on true readings that raises no alarm.

The forger runs the very detector that it faces, on the very same data, so it knows more than a real one
could. It raises the offset as steeply as `max_error` allows for, and gives way wherever a statistic nears
its threshold. It never looks at `max_error` itself.
"""
