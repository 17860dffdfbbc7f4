"""Measures everything that the README claims, and compares it with the committed figures."""
