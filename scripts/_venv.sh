# Sourced by the scripts beside it: `use_venv FOLDER EXTRAS` makes a virtual environment in the
# checkout, installs the package there when its build files have changed, and puts it on PATH.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

find_python() {
    for candidate in ${PYTHON:-} python3 python3.13 python3.12 python3.11 python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "streamsor needs Python 3.11 or later. Install it, or set PYTHON to its path." >&2
    return 1
}

# uv takes a third of pip's time, but does not read pip's settings, such as a private index.
install_into() {
    local pip=("$1" -m pip install --quiet --disable-pip-version-check)
    { "${pip[@]}" uv && "$1" -m uv pip install --quiet --python "$1" --reinstall-package streamsor \
        -e "$2"; } || "${pip[@]}" -e "$2"
}

use_venv() {
    local venv="$root/$1" python build
    build=$(cd "$root" && cat pyproject.toml setup.py $(find streamsor -name '*.[ch]' | sort) | cksum)
    if [ "$build" != "$(cat "$venv/installed" 2>/dev/null)" ]; then
        python=$(find_python)
        echo "Installing streamsor[$2] into $venv ..." >&2
        "$python" -m venv "$venv"
        install_into "$venv/bin/python" "$root[$2]"
        echo "$build" > "$venv/installed"
    fi
    export PATH="$venv/bin:$PATH"
}
