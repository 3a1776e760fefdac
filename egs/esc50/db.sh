# shellcheck shell=bash
# Where the corpus is. The environment overrides this, and "downloads" means: fetch it.
ESC50=${ESC50:-downloads}

# Another address to fetch the archive from.
ESC50_URL=${ESC50_URL:-}
