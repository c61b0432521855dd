#!/usr/bin/env bash
# Usage: make-certificates.sh FOLDER
# Makes a private authority, and one certificate that a driver, its scheduler and its workers share.
set -euo pipefail
umask 077
mkdir -p "$(dirname "${1:?name a new folder for the certificates}")"
mkdir "$1"
cd "$1"

request() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 730 "$@"; }
request -subj "/CN=crowdsource authority" -keyout ca-key.pem -out ca.pem -addext keyUsage=critical,keyCertSign
request -subj "/CN=crowdsource" -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca-key.pem \
    -addext basicConstraints=critical,CA:FALSE
rm ca-key.pem
