"""Logs of a plant: the tables that hold them, the rounds that they tell of, and `torchalqc fit`."""
