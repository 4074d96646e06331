#!/usr/bin/env bash
# Run the vignettes, and build the site in build/site. It needs the extra `docs`.
set -euo pipefail
cd "$(dirname "$0")/../.."
bash vignettes/render.sh
"${PYTHON:-python}" -m mkdocs build --strict
