#!/usr/bin/env bash
# Run every vignette as a notebook, and write it as HTML in build/vignettes.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-python}
mkdir -p build/vignettes
for vignette in vignettes/*.py; do
    name=$(basename "$vignette" .py)
    "$python" -m jupytext --quiet --to ipynb --output "build/vignettes/$name.ipynb" "$vignette"
done
"$python" -m nbconvert --to html --execute build/vignettes/*.ipynb
