# Sourced by the scripts beside it, which set $root to the checkout.
#
# `prepare [EXTRA]` makes the virtual environment if there is none, installs hierdo in it with that
# extra, and sets $python. It does nothing again until setup.cfg changes.
#
#   HIERDO_VENV   where the environment lives (default: .venv in the checkout)
#   PYTHON        the interpreter to make it from (default: the first of 3.11 or later on PATH)

venv=${HIERDO_VENV:-$root/.venv}
python=$venv/bin/python

find_python() {
    for candidate in ${PYTHON:-python3 python python3.14 python3.13 python3.12 python3.11}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "hierdo needs Python 3.11 or later. Install it, or name it: PYTHON=/path/to/python $0" >&2
    return 1
}

prepare() {
    if ! "$python" -c 'import pip' 2>/dev/null; then
        base=$(find_python)
        echo "Making a virtual environment in $venv" >&2
        "$base" -m venv "$venv" >&2
        rm -f "$venv"/.hierdo-*
    fi
    stamp=$venv/.hierdo-${1:-core}
    wanted="$root $(cksum <"$root/setup.cfg")"
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing hierdo${1:+[$1]} and what it needs" >&2
        "$python" -m pip install --quiet --disable-pip-version-check -e "$root${1:+[$1]}" >&2
        echo "$wanted" >"$stamp"
    fi
}
