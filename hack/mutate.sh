#!/usr/bin/env bash
# Plants each bug of hack/mutations.sh in turn, or only those named, and fails unless the tests catch every one.
# It also fails on a mutation that no longer applies or compiles, and on a test that fails with no bug planted.
# The tree is not touched: go test reads the changed file through an overlay.
#
# usage: hack/mutate.sh [NAME...]
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"
[[ ${1:-} != -* ]] || usage
cd "$repo"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
only=("$@") known=() problems=() caught=0
declare -A sound=()

# run_tests PACKAGE:TESTS [FLAG...] leaves the output in $work/output.
run_tests() {
  go test -vet=off -failfast -timeout 3m "${@:2}" -run "^(${1#*:})\$" "./${1%%:*}" >"$work/output" 2>&1
}

# plant DIRECTORY OLD NEW writes the overlay, if exactly one place in the package's product code reads OLD.
plant() {
  local file source found=''
  for file in "$1"/*.go; do
    [[ -f $file && $file != *_test.go ]] || continue
    source=$(<"$file")
    [[ $source = *"$2"* ]] || continue
    [[ -z $found && ${source#*"$2"} != *"$2"* ]] || return 1
    found=$file
    printf '%s\n' "${source%%"$2"*}$3${source#*"$2"}" >"$work/mutant.go"
  done
  [ -n "$found" ] && printf '{"Replace": {"%s": "%s"}}\n' "$found" "$work/mutant.go" >"$work/overlay.json"
}

problem() {
  say "FAILED  $1"
  [ ! -s "$work/output" ] || tail -n 20 "$work/output" >&2
  problems+=("$1")
}

# mutation NAME DIRECTORY OLD NEW PACKAGE:TESTS... demands that each set of tests catches the bug by itself.
mutation() {
  local name=$1 tests
  known+=("$name")
  [[ ${#only[@]} = 0 || " ${only[*]} " = *" $name "* ]] || return 0
  : >"$work/output"
  plant "$2" "$3" "$4" || { problem "$name: its text is not in exactly one place in $2"; return; }
  for tests in "${@:5}"; do
    if [ -z "${sound[$tests]:-}" ]; then
      run_tests "$tests" || { problem "$name: $tests fails with no bug planted"; return; }
      sound[$tests]=yes
    fi
    if run_tests "$tests" -count=1 -overlay "$work/overlay.json"; then
      problem "$name: it survives $tests"
      return
    elif ! grep -qE '^ *--- FAIL|^panic: ' "$work/output"; then
      problem "$name: it does not compile"
      return
    fi
  done
  say "caught  $name"
  caught=$((caught + 1))
}

# shellcheck source=hack/mutations.sh
source "$hack/mutations.sh"

for name in "${only[@]}"; do
  [[ " ${known[*]} " = *" $name "* ]] || die "there is no mutation $name"
done
[ ${#problems[@]} = 0 ] || die "${#problems[@]} of $((caught + ${#problems[@]})) mutations were not shown to be caught"
say "The tests caught all $caught mutations."
