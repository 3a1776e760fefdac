"""Names that stages share. They stand apart so that planning a stage need not import numpy."""

SPLITS = ("train", "valid", "test")
KINDS = ("noisy", "noise", "clean")
TRAINING_SETS = ("train_noisy", "train_noise", "valid_noisy", "valid_noise")
MIX_LIST = "mix.list"
