# BUILDER is any image with Go and CA roots.
ARG BUILDER=golang:1.26

FROM --platform=$BUILDPLATFORM $BUILDER AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS
ARG TARGETARCH
ARG VERSION=dev
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH go build -trimpath \
    -ldflags "-s -w -X harvest-proxy/internal/app.version=$VERSION" -o /harvest-proxy ./cmd/harvest-proxy

# Without PROXY_CA_DIR the proxy writes no file, so this runs with a read-only root and no volume.
FROM scratch
ARG VERSION=dev
ARG REVISION=unknown
LABEL org.opencontainers.image.title="harvest-proxy" \
      org.opencontainers.image.description="A sidecar that adds users' OAuth tokens to calls to the Harvest API" \
      org.opencontainers.image.version=$VERSION \
      org.opencontainers.image.revision=$REVISION
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /harvest-proxy /usr/local/bin/
ENV PATH=/usr/local/bin
USER 65532:65532
EXPOSE 7481 7482
HEALTHCHECK --interval=30s --timeout=5s CMD ["harvest-proxy", "healthcheck"]
ENTRYPOINT ["harvest-proxy"]
