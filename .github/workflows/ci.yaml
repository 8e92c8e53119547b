name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    name: ${{ matrix.name }}
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        include:
          - name: lint
            run: make lint vet verify-generated verify-install
          - name: tests
            run: make test test-root test-clients test-arm64 GOTESTFLAGS=-race
          - name: oldest
            run: |
              curl --fail --location --output-dir "$RUNNER_TEMP" --remote-name https://dl.k8s.io/v1.30.3/bin/linux/amd64/kube-apiserver
              chmod +x "$RUNNER_TEMP/kube-apiserver"
              make test-oldest KUBERNETES_DIR="$RUNNER_TEMP"
          - name: kind
            run: |
              # Nine nodes need more inotify instances than the default.
              sudo sysctl fs.inotify.max_user_instances=1024 fs.inotify.max_user_watches=524288
              make docker-build
              docker save --output "$RUNNER_TEMP/image.tar" ecvolume:dev
              make e2e CLUSTER=kind IMAGE_ARCHIVE="$RUNNER_TEMP/image.tar"
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # tests build the first release, and verify-install pushes the history to a local repository
      - uses: actions/setup-go@v5
        with:
          go-version-file: go.mod
      - uses: actions/cache@v4
        with:
          path: |
            ~/.cache/ecvolume/tools
            ~/.cache/ecvolume/layers
            ~/.cache/ecvolume/releases
          key: tools-${{ matrix.name }}-${{ hashFiles('hack/tools/*/go.*') }}
      - run: ${{ matrix.run }}
