# shellcheck shell=bash
# Where the corpus is. The environment overrides this, and "downloads" means: fetch it.
VOICEBANK_DEMAND=${VOICEBANK_DEMAND:-downloads}

# Another address to fetch the archives from.
VOICEBANK_DEMAND_URL=${VOICEBANK_DEMAND_URL:-}
