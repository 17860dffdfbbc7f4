"""Measures the default on every kind of problem, and compares it with the committed figures."""
