"""One file a corpus. Each has `add_arguments(parser)` and `data_sets(options, settings)`.

One with labels also has `prepare_options(options)`, for a `pulse prepare` that runs first.
"""

from types import ModuleType

from pulse.corpora import esc50, librispeech, synthetic, synthetic_card, timit, voicebank

CORPORA: dict[str, ModuleType] = {
    "timit": timit,
    "librispeech": librispeech,
    "voicebank": voicebank,
    "esc50": esc50,
    "synthetic": synthetic,
    "synthetic-card": synthetic_card,
}
