ARG GO_IMAGE=docker.io/library/golang:1.26-bookworm
ARG BASE_IMAGE=docker.io/library/debian:bookworm-slim

FROM ${GO_IMAGE} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags '-s -w' -o /out/ ./cmd/ecvolume ./cmd/ecvolume-operator

FROM ${BASE_IMAGE}
# The CSI driver makes, mounts and grows file systems with these, and backups check certificates. hack/image.sh reads this line.
ARG PACKAGES="ca-certificates e2fsprogs mount util-linux xfsprogs"
RUN apt-get update \
 && apt-get install -y --no-install-recommends ${PACKAGES} \
 && rm -rf /var/lib/apt/lists
COPY --from=build /out/ /usr/local/bin/
USER 65532:65532
