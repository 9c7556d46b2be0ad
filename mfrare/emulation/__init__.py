"""One emulator of all levels, learnt from the calls made so far. Nothing here calls a model."""
