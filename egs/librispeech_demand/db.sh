# shellcheck shell=bash
# Where the corpora are. The environment overrides these, and "downloads" means: fetch it.
MINI_LIBRISPEECH=${MINI_LIBRISPEECH:-downloads}
DEMAND=${DEMAND:-downloads}

# Other addresses to fetch the archives from.
MINI_LIBRISPEECH_URL=${MINI_LIBRISPEECH_URL:-}
DEMAND_URL=${DEMAND_URL:-}
