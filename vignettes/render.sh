#!/usr/bin/env bash
# Run the vignettes, or only those named, and write each to build/vignettes as a notebook with its
# output, as a web page, and as Markdown with a folder of figures.
# Usage: bash vignettes/render.sh [quickstart ...]
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-python}
unset MPLBACKEND  # any backend but the notebook's own would leave the plots out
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
    "$python" -m jupytext --quiet --to ipynb --output "build/vignettes/$name.ipynb" "vignettes/$name.py"
done
"$python" -m nbconvert --to notebook --execute --inplace "${notebooks[@]}"

# A terminal rubs out a progress bar, but a saved notebook keeps it. Warnings stay.
"$python" - "${notebooks[@]}" <<'END'
import re, sys, nbformat

for path in sys.argv[1:]:
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.get("name") == "stderr":
                output.text = re.sub(r"\r(\[[# ]+\][^\r]*| +\r)", "", output.text)
                if not output.text.strip():
                    cell.outputs.remove(output)
    nbformat.write(notebook, path)
END
"$python" -m nbconvert --to html "${notebooks[@]}"
"$python" -m nbconvert --to markdown "${notebooks[@]}"
