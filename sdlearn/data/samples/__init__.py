"""The sample: a model's arguments, read together and checked."""
