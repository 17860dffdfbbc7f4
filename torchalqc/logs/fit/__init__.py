"""`torchalqc fit`: what a log says of its plant, and a controller that has learned it."""
