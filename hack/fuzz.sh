#!/usr/bin/env bash
# Runs each fuzz target of the module for DURATION, or only those named, and fails on any finding.
# Go leaves the input of a finding under the package's testdata/fuzz. FUZZ_WORKERS sets the number
# of processes that fuzz, by default one for each CPU.
#
# usage: hack/fuzz.sh DURATION [TARGET...]
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"
[ $# -ge 1 ] || usage
duration=$1
shift
[[ $duration =~ ^(0*[1-9][0-9]*(ms|s|m|h))+$ ]] || die "$duration is not a duration such as 5s or 10m"
cd "$repo"

# Each line is PACKAGE TARGET. Asking the test binaries would mean building every one of them.
targets=$(
  go list -f '{{range .TestGoFiles}}{{$.Dir}}/{{.}}{{"\n"}}{{end}}{{range .XTestGoFiles}}{{$.Dir}}/{{.}}{{"\n"}}{{end}}' ./... |
    while read -r file; do
      sed -n 's/^func \(Fuzz[[:alnum:]_]*\)(.*testing\.F).*/\1/p' "$file" | while read -r name; do
        echo ".$(dirname "${file#"$repo"}") $name"
      done
    done
)
[ -n "$targets" ] || die "found no fuzz target"
for name in "$@"; do
  cut -d' ' -f2 <<<"$targets" | grep -qxF -- "$name" || die "there is no fuzz target $name"
done

failed=()
while read -r package name; do
  [[ $# = 0 || " $* " = *" $name "* ]] || continue
  say "Fuzzing $name in $package for $duration"
  # Go would spend up to a minute shrinking each input that is merely new, and fuzz nothing meanwhile.
  go test -vet=off -run '^$' -fuzz "^$name\$" -fuzztime "$duration" -fuzzminimizetime 100x -timeout 0 \
    ${FUZZ_WORKERS:+-parallel "$FUZZ_WORKERS"} "$package" </dev/null || failed+=("$name")
done <<<"$targets"
[ ${#failed[@]} = 0 ] || die "these targets failed: ${failed[*]}"
