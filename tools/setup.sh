#!/usr/bin/env bash
# Makes the folder $1: Psi4's own Python and packages, plus what builds and tests the plugin.
# PSI4 may name a Psi4 by its path, or insist on a new one: "conda" or "debian".
set -euo pipefail
cd "$(dirname "$0")/.."
venv=$(mkdir -p "$1" && cd "$1" && pwd)
launcher_mark="# Psi4, with the diagccmc plugin on its path."

apt_get() {
    local as_root=(env DEBIAN_FRONTEND=noninteractive)
    [[ $EUID == 0 ]] || as_root=(sudo "${as_root[@]}")
    command -v apt-get >/dev/null && command -v "${as_root[0]}" >/dev/null &&
        "${as_root[@]}" apt-get -qq "$@" >/dev/null
}

# Installs Debian packages or, where it cannot, says what to install.
install_packages() {
    [[ $(dpkg --status "$@" 2>/dev/null | grep -c '^Status: .* installed') == "$#" ]] && return
    echo "Installing $*"
    # One unreachable source fails the update, and need not fail the installation.
    apt_get update || true
    apt_get install --no-install-recommends "$@" && return
    cat >&2 <<EOF
Could not install: $*
On Debian, run this as root and try again:
    apt-get update && apt-get install $*
Elsewhere, use conda:
    conda env create -f environment.yml && conda activate diagccmc
EOF
    exit 1
}

# The launcher made below is on the PATH of an activated .venv, and is not a Psi4 to build on.
find_psi4() {
    local candidate
    { type -ap psi4 || true; } | while read -r candidate; do
        if ! grep -qF "$launcher_mark" "$candidate"; then
            echo "$candidate"
            return
        fi
    done
}

# The python3 on the PATH may not be the one that Psi4 was compiled for.
python_of() {
    local interpreter
    interpreter=$(sed -n '1s/^#! *//p' "$1")
    if [[ $interpreter == */python* && -x $interpreter ]]; then
        echo "$interpreter"
    else
        (set +u && eval "$("$1" --psiapi-path)" && command -v python3)
    fi
}

# What a Python lacks to build the plugin, by Debian's package names.
missing_packages() {
    command -v "${CXX:-c++}" >/dev/null || echo g++
    "$1" -c 'import ensurepip' 2>/dev/null || echo python3-venv
    [[ -f $("$1" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h ]] ||
        echo python3-dev
}

# Debian's Psi4 and NumPy fall back on the reference BLAS, which is many times slower.
has_slow_blas() {
    [[ $(readlink /etc/alternatives/libblas.so.3-* 2>/dev/null) == */blas/libblas.so.3 ]]
}

# conda and mamba are often shell functions, whose programs only these variables name.
conda_clients() {
    local name
    for name in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
        [[ -z $name ]] || type -p "$name" || true
    done | awk '!seen[$0]++'
}

from_conda() {
    local client
    while read -r client; do
        echo "Making a Psi4 1.11 environment with ${client##*/}"
        if CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true "$client" env create --quiet \
            --prefix "$venv/conda" --file environment.yml </dev/null >"$venv/conda.log" 2>&1; then
            psi4=$venv/conda/bin/psi4
            return
        fi
        echo "${client##*/} could not supply it: see $venv/conda.log" >&2
        rm -rf "$venv/conda"
    done < <(conda_clients)
    return 1
}

from_debian() {
    if grep -qsx VERSION_CODENAME=trixie /etc/os-release; then
        install_packages g++ patchelf python3-pip-whl python3-setuptools-whl
        echo "Debian 13 has no Psi4: unpacking Debian 12's into $venv"
        [[ -n $(apt-get indextargets) ]] || apt_get update
        bash tools/unpack_psi4.sh "$venv/debian12"
        psi4=$venv/debian12/usr/bin/psi4
    else
        install_packages psi4 libopenblas0-pthread python3-scipy python3-venv python3-dev g++
        psi4=/usr/bin/psi4
    fi
}

# Makes the command $1, which runs the rest. Sub-jobs ask the first psi4 on the PATH for its version.
launcher() {
    rm -f "$venv/bin/$1"
    printf '#!/usr/bin/env bash\n%s\nPATH=%q:$PATH exec%s "$@"\n' \
        "$launcher_mark" "$venv/bin" "$(printf ' %q' "${@:2}")" >"$venv/bin/$1"
    chmod +x "$venv/bin/$1"
}

psi4=$(cat "$venv/psi4.path" 2>/dev/null || echo "${PSI4:-$(find_psi4)}")
if [[ $psi4 == conda ]]; then
    from_conda || { echo "No conda client could supply Psi4 1.11." >&2 && exit 1; }
elif [[ $psi4 == debian ]]; then
    from_debian
elif [[ -z $psi4 ]] && ! from_conda; then
    echo "There is no Psi4, and no conda client that can supply one: falling back on Debian's" \
        "Psi4 1.3.2. For a current one, install micromamba and run 'make clean'."
    from_debian
fi
if [[ ! -x $psi4 ]]; then
    echo "There is no Psi4 at $psi4. Run 'make clean', and set PSI4 to its full path." >&2
    exit 1
fi

python=$(python_of "$psi4")
# A conda environment need not be active, and has its own compiler and MPI.
beside=${python%/*}
[[ $beside == /usr/bin ]] || PATH=$beside:$PATH
missing=$(missing_packages "$python")
# shellcheck disable=SC2086
[[ -z $missing ]] || install_packages $missing
if [[ $python == /usr/bin/* ]] && has_slow_blas; then
    (install_packages libopenblas0-pthread) || echo "Going on with a slow BLAS." >&2
fi

[[ -x $venv/bin/pip ]] || "$python" -m venv --system-site-packages "$venv"
echo "$psi4" >"$venv/psi4.path"
site=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
(set +u && PYTHONPATH= && eval "$("$psi4" --psiapi-path)" && echo "${PYTHONPATH%%:*}") \
    >"$site/psi4.pth"
# As in the launchers, for scripts and notebooks that start from this Python.
echo 'import os, sys; os.environ["PATH"] = sys.prefix + "/bin:" + os.environ.get("PATH", "")' \
    >>"$site/psi4.pth"
launcher psi4 "$venv/bin/python" "$psi4"
for program in c++ g++ mpiexec; do
    [[ $beside == /usr/bin || ! -x $beside/$program ]] || launcher "$program" "$beside/$program"
done

# NumPy is held at Psi4's version: under a newer one, Psi4's matrices hold wrong numbers.
"$venv/bin/python" - >"$venv/requirements.txt" <<'EOF'
import sys
from importlib.metadata import version
from pathlib import Path

try:
    import tomllib
except ImportError:  # Python 3.10
    from pip._vendor import tomli as tomllib

with open("pyproject.toml", "rb") as file:
    settings = tomllib.load(file)
print(f"numpy=={version('numpy')}", "cmake", "ninja", sep="\n")
print(*settings["build-system"]["requires"], sep="\n")
print(*settings["project"]["dependencies"], sep="\n")
extras = settings["project"]["optional-dependencies"]
if Path(sys.base_prefix, "bin", "mpiexec").exists() and sys.base_prefix != "/usr":
    del extras["mpich"]  # it would hide the environment's own MPI
for extra in extras.values():
    print(*extra, sep="\n")
EOF
"$venv/bin/python" -m pip install --quiet --requirement "$venv/requirements.txt"
echo "Using Psi4 $("$venv/bin/psi4" --version) at $psi4"
