# Sourced by the other scripts. `use_environment [EXTRA]` makes .venv if need be, installs the checkout into it
# whenever the dependencies have changed, and puts it first on PATH.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

use_environment() {
    local venv=$root/.venv python=${PYTHON:-python3} wanted
    local stamp=$venv/installed-${1:-base}
    wanted="$root $(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum)"
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "deepshjb needs Python 3.11 or newer. Set PYTHON to one." >&2
            exit 1
        fi
        echo "Setting up $venv; this happens once." >&2
        "$python" -m venv "$venv"
        "$venv/bin/python" -m pip install --quiet --no-compile -c "$root/constraints.txt" -e "$root${1:+[$1]}" >&2
        echo "$wanted" >"$stamp"
    fi
    export PATH=$venv/bin:$PATH
    unset PYTHONDONTWRITEBYTECODE  # modules are compiled when first imported, since most never are
}
