#!/bin/sh
# Stands in for rustc on the workspace's own crates in a `cargo build`: it lints them, and makes no
# code. `cargo clippy` would first check every dependency, which the build then does again.
set -eu
driver=${1%rustc}clippy-driver
case ${CARGO_CRATE_NAME-} in
# The build script and its library must run.
build_script_build | bpf_toolchain) ;;
*)
    for argument; do
        shift
        case $argument in
        --emit=*) argument=--emit=dep-info,metadata ;;
        *=*.rlib) argument=${argument%.rlib}.rmeta ;;
        esac
        set -- "$@" "$argument"
    done
    ;;
esac
exec "$driver" "$@" -D warnings
