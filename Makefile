SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.DEFAULT_GOAL := help

# Recipes read these from the environment, so that the shell never interprets their values.
export IMG ?= ecvolume:dev
export KUBELET_DIR KUBERNETES_DIR LABEL FOCUS
export DURATION ?= 10m

CONTAINER_TOOL ?= docker
GOTESTFLAGS ?=
PACKAGES ?= ./...
ENVTEST_PACKAGES ?= ./api/... ./controllers/... ./internal/kube/... ./test/install
PROCS ?= 4

# Only the race detector needs cgo. With it off, all the other targets share one set of compiled packages.
export CGO_ENABLED := $(if $(findstring -race,$(GOTESTFLAGS)),1,0)

TAGS := benchmark,clients,e2e,root,soak,vm
KUBECTL ?= "$$(hack/tool.sh kubernetes kubectl)/kubectl"
CONTROLLER_GEN = "$$(hack/tool.sh generate controller-gen)/controller-gen"
LINT_TOOL = "$$(hack/tool.sh lint golangci-lint)/golangci-lint"
ENVTEST = KUBEBUILDER_ASSETS="$$(hack/tool.sh kubernetes etcd kube-apiserver kubectl)"; export KUBEBUILDER_ASSETS;
SUDO = $(if $(filter 0,$(shell id -u)),,-exec 'sudo --preserve-env')

##@ General

.PHONY: help
help: ## List the targets.
	@awk -F ':.*## ' '/^##@/ {print "\n" substr($$0, 5)} /^[a-z0-9-]+:.*## / {printf "  %-18s %s\n", $$1, $$2}' Makefile

.PHONY: all
all: build

.PHONY: demo
demo: ## Start a cluster, lose a disk and watch its repair, then clean up.
	@CLUSTER_NAME="$${CLUSTER_NAME:-ecvolume-demo}" hack/with-cluster.sh hack/demo.sh

##@ Development

.PHONY: manifests
manifests: ## Generate the CRDs and the RBAC rules.
	$(CONTROLLER_GEN) crd rbac:roleName=ecvolume-operator \
		paths=./api/... paths=./controllers/... paths=./cmd/ecvolume-operator/... \
		output:crd:dir=config/crd/bases output:rbac:dir=config/rbac

.PHONY: generate
generate: ## Generate deep copies, assembly, tables, gRPC and the generated docs.
	$(CONTROLLER_GEN) object paths=./api/...
	go generate ./...
	go run ./hack/repairchart docs

.PHONY: verify-generated
verify-generated: ## Fail if a generated file is stale.
	hack/verify-generated.sh

.PHONY: verify-install
verify-install: ## Fail if `go install` of the last commit does not work.
	hack/verify-install.sh

.PHONY: fmt
fmt: ## Format the Go code.
	go fmt ./...

.PHONY: vet
vet: ## Run go vet.
	go vet -tags $(TAGS) ./...
	go vet -C hack/kernels ./...

.PHONY: lint
lint: ## Run golangci-lint and shellcheck.
	$(LINT_TOOL) run --allow-serial-runners
	lint=$(LINT_TOOL) && cd hack/kernels && "$$lint" run --allow-serial-runners
	hack/need.sh shellcheck:shellcheck
	git ls-files -z '*.sh' .ci/run | xargs -0 shellcheck --external-sources

.PHONY: lint-fix
lint-fix: ## Apply golangci-lint's fixes.
	$(LINT_TOOL) run --fix

##@ Tests

.PHONY: test
test: ## Run the unit tests and envtest. Needs no root. GOTESTFLAGS=-race adds the race detector.
	$(ENVTEST) go test -timeout 30m $(GOTESTFLAGS) $(PACKAGES)

.PHONY: test-oldest
test-oldest: ## Run envtest on the oldest supported Kubernetes, from micromamba or from KUBERNETES_DIR.
	$(ENVTEST) TEST_ASSET_KUBE_APISERVER="$$(hack/oldest-apiserver.sh)"; export TEST_ASSET_KUBE_APISERVER; \
		go test -timeout 30m $(ENVTEST_PACKAGES) $(GOTESTFLAGS)

.PHONY: test-root
test-root: ## Run the tests that use loop devices and mounts, as root.
	hack/need.sh mkfs.ext4:e2fsprogs mkfs.xfs:xfsprogs losetup:mount setpriv:util-linux fio:fio
	$(ENVTEST) go test -tags root $(SUDO) $(GOTESTFLAGS) ./internal/frontend/blockdev/... ./internal/kube/csi/...
	go test -tags root $(SUDO) $(GOTESTFLAGS) -run '^TestRoot' ./pkg/shardserver ./test/process

.PHONY: test-vm
test-vm: ## Test growth, memory pressure, killed engines and a power cut in an emulated machine with Debian's kernel.
	test/vm/run.sh

.PHONY: test-clients
test-clients: ## Test the NBD server with fio, nbdcopy and qemu-img, and the alerts with promtool.
	hack/need.sh fio:fio nbdcopy:libnbd-bin qemu-img:qemu-utils promtool:prometheus \
		bzip2:bzip2 lz4:lz4 xz:xz-utils zstd:zstd zip:zip unzip:unzip
	go test -tags clients -run '^TestClients' ./test/process ./test/monitoring

.PHONY: test-arm64
test-arm64: ## Test the NEON kernels under emulation.
	hack/need.sh qemu-aarch64:qemu-user
	CGO_ENABLED=0 GOARCH=arm64 go test -exec qemu-aarch64 ./pkg/simdgf

.PHONY: e2e test-e2e
e2e: bin/ginkgo ## Run the end-to-end suite. LABEL=x picks specs by label, FOCUS=x by name.
	hack/with-cluster.sh bin/ginkgo --tags e2e --procs $(PROCS) -v --silence-skips --fail-on-empty \
		--label-filter "$$LABEL" $${FOCUS:+--focus "$$FOCUS"} ./test/e2e
test-e2e: e2e

.PHONY: test-storage-suite
test-storage-suite: ## Run Kubernetes' own suite for CSI drivers. FOCUS=x picks specs by name.
	hack/storage-suite.sh build
	WORKERS=$${WORKERS:-5} hack/with-cluster.sh hack/storage-suite.sh run --procs $(PROCS)

.PHONY: soak
soak: ## Run the fault simulation for DURATION.
	go test -tags soak ./test/simulation -run TestSoak -timeout 0 -soak "$$DURATION"

.PHONY: test-long
test-long: ## Run the engine at the sizes where the first release stopped, and the ledger with more seeds.
	hack/need.sh fio:fio
	go test -tags clients,soak -timeout 0 -run '^TestLong' ./internal/engine/volume ./internal/engine/backup ./test/process
	go test -timeout 0 ./internal/engine/ledger -rounds 20
	go test -timeout 0 ./internal/engine/volume -run 'Pager|CopiesThroughFaults' -window-seeds 100

.PHONY: mutate
mutate: ## Plant bugs one at a time, and fail if the tests miss one.
	hack/mutate.sh

.PHONY: fuzz
fuzz: ## Run each fuzz target for DURATION.
	hack/fuzz.sh "$$DURATION"

bin/ginkgo: go.mod
	go build -o $@ github.com/onsi/ginkgo/v2/ginkgo

##@ Benchmarks

.PHONY: bench
bench: ## Measure the code beside Reed-Solomon.
	go run ./hack/codecbench

.PHONY: bench-volume
bench-volume: ## Measure a volume's throughput and latency.
	hack/bench/volume.sh

.PHONY: bench-aging
bench-aging: ## Measure write amplification on a full volume. It needs 61 GiB of disk.
	hack/bench/aging.sh

.PHONY: bench-snapshots
bench-snapshots: ## Measure what snapshots cost in space, reads and pauses.
	go test -run '^$$' -bench Snapshot -benchtime 3s ./internal/engine/volume

.PHONY: bench-backup
bench-backup: ## Measure backup and restore beside export.
	hack/bench/backup.sh

.PHONY: bench-recovery
bench-recovery: ## Measure opening after a crash, and a shard's start and deletions, at 16 TiB.
	go test -run '^$$' -bench 'Open|LargestShard' -benchtime 1x -timeout 0 -p 1 ./internal/engine/volume ./pkg/shardserver

.PHONY: bench-operator
bench-operator: ## Measure the operator with many volumes, on envtest.
	$(ENVTEST) go test -run '^$$' -bench . -timeout 0 ./controllers/ecvolume

.PHONY: bench-cluster
bench-cluster: bin/ginkgo ## Measure how soon a volume is Ready, and how soon a repair starts.
	hack/with-cluster.sh bin/ginkgo --tags e2e,benchmark --silence-skips --label-filter benchmark ./test/e2e

##@ Test cluster (CLUSTER_NAME tells several apart)

.PHONY: cluster-up
cluster-up: ## Start the built-in cluster, or with CLUSTER=kind a kind cluster.
	@hack/cluster.sh up
	@echo 'To point kubectl at it: eval "$$(hack/cluster.sh env)"'

.PHONY: cluster-deploy
cluster-deploy: ## Build the images and install or update ecvolume in it.
	@hack/deploy.sh

.PHONY: cluster-down
cluster-down: ## Remove it.
	@hack/cluster.sh down

##@ Build

.PHONY: build
build: ## Build the programs into bin/.
	go build -o bin/ ./cmd/...

.PHONY: docker-build
docker-build: ## Build the image IMG from the Dockerfile.
	$(CONTAINER_TOOL) build --tag "$$IMG" .

.PHONY: docker-push
docker-push: ## Push the image IMG.
	$(CONTAINER_TOOL) push "$$IMG"

.PHONY: build-installer
build-installer: ## Write dist/install.yaml, which runs the image IMG.
	mkdir -p dist
	hack/manifests.sh "$$IMG" >dist/install.yaml

.PHONY: dist
dist: ## Fill dist/ with the programs for each platform, install.yaml and the Helm chart, for the image IMG.
	hack/dist.sh "$$IMG"

##@ Your own cluster (kubectl's current context)

.PHONY: install
install: ## Install the CRDs.
	$(KUBECTL) apply --server-side --kustomize config/crd

.PHONY: uninstall
uninstall: ## Remove the CRDs, and with them every ECVolume. Retained shards stay, with their snapshots.
	! $(KUBECTL) get crd ecvolumes.ecvolume.io >/dev/null 2>&1 || $(KUBECTL) delete ecvolumes --all --all-namespaces --wait=false
	$(KUBECTL) delete --ignore-not-found --kustomize config/crd

.PHONY: deploy
deploy: ## Install the CRDs and the operator, running the image IMG.
	hack/manifests.sh "$$IMG" | $(KUBECTL) apply --server-side --filename -

.PHONY: undeploy
undeploy: ## Remove the operator and the CSI driver. The CRDs, the volumes and their data stay.
	$(KUBECTL) delete --ignore-not-found --filename config/manager/manager.yaml --filename config/manager/quota.yaml
	$(KUBECTL) delete --ignore-not-found --kustomize config/csi
	$(KUBECTL) delete --ignore-not-found --kustomize config/rbac
	$(KUBECTL) delete --ignore-not-found --kustomize config/policy
