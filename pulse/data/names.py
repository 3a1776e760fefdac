"""Names that stages share. They stand apart so that planning a stage need not import numpy."""

SPLITS = ("train", "valid", "test")
KINDS = ("noisy", "noise", "clean")
TRAINING_SETS = ("train_noisy", "train_noise", "valid_noisy", "valid_noise")
MIX_LIST = "mix.list"
#: This file marks a data directory of noise as the pauses of the noisy recordings. It holds
#: one of the two words after it: whether PULSE found them, or the user gave them.
PAUSES, FOUND, GIVEN = "pauses", "found\n", "given\n"
PAUSES_LIMITS = (
    "The noise was taken from the recordings' own pauses. So whatever comes and goes is kept, a "
    "passing dog too, and whatever never pauses is removed: a steady signal needs a noise folder."
)
