#!/bin/sh
# Run the kernel's tests on a copy of the package that has the module built with ASan and UBSan.
# Usage: sanitize.sh PYTHON MODULE. `make sanitize` builds the module and sets ASAN_OPTIONS.
set -eu
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -R mojette_ecc tests pyproject.toml "$copy"
rm -f "$copy"/mojette_ecc/kernel/_native*.so
cp "$2" "$copy/mojette_ecc/kernel/_native.so"
cd "$copy"
unset PYTHONPATH

# Python's own allocator would hide small buffers from ASan.
export PYTHONMALLOC=malloc
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)"
export LD_PRELOAD
"$python" -c 'import mojette_ecc.kernel._native as n; assert n.__file__.endswith("/_native.so")'
# Imports are slow under ASan, and these tests need no plug-in but one.
export PYTEST_DISABLE_PLUGIN_AUTOLOAD=1
# fuzz_small has done the work of the sweeps over lengths and forgeries, many times faster.
"$python" -m pytest -q -p xdist.plugin -n auto --capture=sys \
    -k 'not (numpy or every_length_gives or each_boundary or forged)' \
    tests/kernel tests/codec/test_symbols.py tests/shards/test_hostile.py
