#!/bin/sh
# Installs afsp.h, libafsp and afsp.pc on Linux. DESTDIR and LIBDIR are heeded.
set -eu

fail() {
    echo "install.sh: $1" >&2
    exit 1
}

[ $# -eq 1 ] || [ $# -eq 2 ] || fail "usage: install.sh PREFIX [FOLDER-OF-THE-BUILD]"
here=$(dirname "$0")
prefix=$1
built=${2:-${CARGO_TARGET_DIR:-$here/../target}/release}
libdir=${LIBDIR:-$prefix/lib}
root=${DESTDIR:-}
soname=libafsp.so.1
version=$(sed -n 's/^version = "\(.*\)"$/\1/p' "$here/../Cargo.toml")

for folder in "$prefix" "$libdir"; do
    case $folder in
    /*) ;;
    *) fail "$folder is not an absolute path" ;;
    esac
done
for file in libafsp_c.so libafsp_c.a; do
    [ -f "$built/$file" ] || fail "$built/$file does not exist; build it with cargo build"
done

install -d "$root$prefix/include" "$root$libdir/pkgconfig"
install -m 644 "$here/include/afsp.h" "$root$prefix/include/afsp.h"
install -m 644 "$built/libafsp_c.a" "$root$libdir/libafsp.a"
install -m 755 "$built/libafsp_c.so" "$root$libdir/$soname"
ln -sf "$soname" "$root$libdir/libafsp.so"
cat >"$root$libdir/pkgconfig/afsp.pc" <<END
prefix=$prefix
includedir=\${prefix}/include
libdir=$libdir

Name: afsp
Description: Multicast that is filtered by its content
Version: $version
Cflags: -I"\${includedir}"
Libs: -L"\${libdir}" -lafsp
Libs.private: -lutil -lrt -lpthread -lm -ldl
END
chmod 644 "$root$libdir/pkgconfig/afsp.pc"
