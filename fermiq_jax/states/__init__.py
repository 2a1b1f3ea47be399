"""The kinds of state. Each answers the questions of `State`."""
