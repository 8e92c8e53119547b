#!/usr/bin/env bash
# Runs in the node plugin's container. For each question it prints a line: the question, a tab, and "yes" or why not.
# A question that cannot be settled gets no line.
export LC_ALL=C

answer() { printf '%s\t%s\n' "$1" "${2##*: }"; }

for question; do
  what=${question#*=}
  case $question in
  open=*) # As when a volume is attached, this has the kernel load the device's module if it can.
    answer "$question" "$({ true <"$what" && echo yes; } 2>&1)"
    ;;
  directory=*)
    answer "$question" "$([ -d "$what" ] && echo yes || echo no)"
    ;;
  source=*)
    found=unknown
    while read -r _ _ _ root point _; do
      if [ "$point" = "$what" ]; then found=$root; fi
    done </proc/self/mountinfo
    answer "$question" "$found"
    ;;
  dial=*)
    {
      # shellcheck disable=SC2016 # the inner shell expands it
      why=$(timeout 5 bash -c 'true <"/dev/tcp/$1"' dial "$what" 2>&1)
      case $? in
      0) answer "$question" yes ;;
      1) answer "$question" "$why" ;;
      124) answer "$question" "no answer in 5 s" ;;
      esac
    } &
    ;;
  esac
done
wait
