"""One file a corpus. Each has `add_arguments(parser)` and `data_sets(options, settings)`."""

from types import ModuleType

from pulse.corpora import librispeech, synthetic, synthetic_card, timit, voicebank

CORPORA: dict[str, ModuleType] = {
    "timit": timit,
    "librispeech": librispeech,
    "voicebank": voicebank,
    "synthetic": synthetic,
    "synthetic-card": synthetic_card,
}
