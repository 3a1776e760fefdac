# shellcheck shell=bash
# Where the corpora are. The environment overrides these, and "downloads" means: fetch it.
TIMIT=${TIMIT:-}
DEMAND=${DEMAND:-downloads}

# Another address to fetch the archives from.
DEMAND_URL=${DEMAND_URL:-}
