#!/usr/bin/env bash
# Installs the Debian package of each command or file that is missing.
#
# usage: hack/need.sh COMMAND_OR_FILE:PACKAGE...
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"
need "$@"
