#!/usr/bin/env bash
# Unpacks Debian 12's Psi4, with the Python and libraries it was built for, into the folder $1.
# Debian 13 has no Psi4 package, and cannot install the older one. The system is not changed.
set -euo pipefail
root=$1
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

mkdir -p "$root" "$work/lists/partial" "$work/archives/partial"
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
keyring=/usr/share/keyrings/debian-archive-keyring.gpg
echo "deb [signed-by=$keyring] $mirror bookworm main" >"$work/sources.list"
touch "$work/status"
chmod a+rx "$work" # apt downloads as a user of its own
apt=(apt-get -qq -o Dir::Etc::SourceList="$work/sources.list" -o Dir::Etc::SourceParts=-
    -o Dir::State="$work" -o Dir::State::Status="$work/status" -o Dir::Cache="$work")
"${apt[@]}" update
"${apt[@]}" install --download-only --no-install-recommends \
    psi4 libopenblas0-pthread python3-scipy python3-venv libpython3-dev

for package in "$work"/archives/*.deb; do
    case ${package##*/} in
    # The kernel is compiled against the system's runtime, which also serves older programs.
    libc6_* | libc6-dev_* | libgcc-s1_* | libgomp1_* | libstdc++6_*) ;;
    *) dpkg-deb --extract "$package" "$root" ;;
    esac
done

# An RPATH, unlike LD_LIBRARY_PATH, is not inherited by the compiler and other programs.
python=$root/usr/bin/python3.11
triplet=$("${CXX:-c++}" -print-multiarch)
libraries=$root/usr/lib/$triplet
for binary in "$python" "$libraries"/psi4/core.*.so "$libraries"/openblas-pthread/*.so.3; do
    patchelf --force-rpath --set-rpath \
        "$libraries/openblas-pthread:$libraries:$root/lib/$triplet" "$binary"
done
cp "$root/usr/include/$triplet/python3.11/pyconfig.h" "$root/usr/include/python3.11/"
sed -i "1s|.*|#!$python|" "$root/usr/bin/psi4"
