#!/usr/bin/env bash
# Run the vignettes, or only those named, and write each to build/vignettes as a notebook with its
# output and as a web page.   Usage: bash vignettes/render.sh [quickstart ...]
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-python}
unset MPLBACKEND  # any backend but the notebook's own would leave the plots out
mkdir -p build/vignettes

names=("$@")
if [ $# -eq 0 ]; then
    rm -f build/vignettes/*.ipynb build/vignettes/*.html
    for vignette in vignettes/*.py; do
        names+=("$(basename "$vignette" .py)")
    done
fi

notebooks=()
for name in "${names[@]}"; do
    notebooks+=("build/vignettes/$name.ipynb")
    "$python" -m jupytext --quiet --to ipynb --output "build/vignettes/$name.ipynb" "vignettes/$name.py"
done
"$python" -m nbconvert --to notebook --execute --inplace "${notebooks[@]}"
"$python" -m nbconvert --to html "${notebooks[@]}"
