#!/usr/bin/env bash
# Run the vignettes, or only those named, and write each to build/vignettes as a notebook with its
# output, as a web page, and as Markdown with a folder of figures.
# Usage: bash vignettes/render.sh [quickstart ...]
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-python}
unset MPLBACKEND  # any backend but the notebook's own would leave the plots out
export TQDM_DISABLE=1  # a saved notebook would keep a progress bar
mkdir -p build/vignettes

names=("$@")
if [ $# -eq 0 ]; then
    rm -rf build/vignettes/*
    for vignette in vignettes/*.py; do
        names+=("$(basename "$vignette" .py)")
    done
fi

notebooks=()
for name in "${names[@]}"; do
    notebooks+=("build/vignettes/$name.ipynb")
    "$python" -m jupytext --quiet --to ipynb --set-kernel python3 \
        --output "build/vignettes/$name.ipynb" "vignettes/$name.py"
done
"$python" -m nbconvert --to notebook --execute --inplace "${notebooks[@]}"

"$python" -m nbconvert --to html "${notebooks[@]}"
"$python" -m nbconvert --to markdown "${notebooks[@]}"
