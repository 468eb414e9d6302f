#!/bin/sh
# Installs a wheel, then the committed HEAD by its git URL, and uses each outside the checkout.
set -eu
root=$(pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
awk '/^```python/{on=1; next} on && /^```/{exit} on' README.md > "$scratch/readme.py"
cd "$scratch"

for source in wheel git; do
    "${PYTHON:-python3}" -m venv "$source"
    if [ "$source" = wheel ]; then
        wheel/bin/pip wheel --quiet --no-deps --wheel-dir dist "$root"
        wheel/bin/pip install --quiet dist/fbsnns-*.whl
    else
        git/bin/pip install --quiet "git+file://$root"
    fi
    ls "$source"/lib/*/site-packages/fbsnns/py.typed
    "$source/bin/fbsnns" solve bsb --out "run-$source"
    "$source/bin/python" readme.py
    rm -rf "$source"
done
echo "Both installs work."
