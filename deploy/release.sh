#!/usr/bin/env bash
# Builds the release archives and their checksums, in dist/VERSION or under $DIST.
# Usage: deploy/release.sh VERSION [OS/ARCH...]
set -euo pipefail

if [[ ! ${1:-} =~ ^[0-9A-Za-z][0-9A-Za-z.+-]*$ ]]; then
  echo "usage: $0 VERSION [OS/ARCH...]" >&2
  exit 2
fi
version=$1
shift
(($#)) || set -- {linux,darwin,windows}/{amd64,arm64}

root=$(cd "$(dirname "$0")/.." && pwd)
out=${DIST:-$root/dist}/$version
mkdir -p "$out"
out=$(cd "$out" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$root"

for target; do
  name=harvest-proxy_${version}_${target/\//_}
  mkdir "$work/$name"
  CGO_ENABLED=0 GOOS=${target%/*} GOARCH=${target#*/} go build -trimpath \
    -ldflags "-s -w -X harvest-proxy/internal/app.version=$version" -o "$work/$name" ./cmd/...
  git ls-files -z README.md docs deploy | tar --null -T - -cf - | tar -C "$work/$name" -xf -
  if [[ $target == windows/* ]]; then
    (cd "$work" && zip -qr - "$name") >"$out/$name.zip"
  else
    tar -C "$work" -czf "$out/$name.tar.gz" "$name"
  fi
done

cd "$out"
if command -v sha256sum >/dev/null; then sum=(sha256sum); else sum=(shasum -a 256); fi
"${sum[@]}" harvest-proxy_* | tee SHA256SUMS
