#!/usr/bin/env bash
# Starts Debian's PostgreSQL from the variables that the postgres image takes.
set -euo pipefail
if [ "$EUID" = 0 ]; then
  install --directory --owner postgres --mode 700 "$PGDATA" /run/postgresql
  exec setpriv --reuid postgres --regid postgres --init-groups "$0"
fi
PATH=$(echo /usr/lib/postgresql/*/bin):$PATH
read -ra options <<<"${POSTGRES_INITDB_ARGS:-}"
[ -e "$PGDATA/PG_VERSION" ] || initdb --pwfile <(echo "$POSTGRES_PASSWORD") "${options[@]}"
exec postgres
