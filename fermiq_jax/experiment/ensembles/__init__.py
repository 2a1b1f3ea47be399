"""The kinds of random setting: how each is drawn, checked, run and inverted."""
