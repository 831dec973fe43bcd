# From the root of the repository: docker build --file deploy/Dockerfile --tag ringcache:0.1.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release --bins

FROM debian:bookworm-slim
COPY --from=build /source/target/release/ringcache /source/target/release/cachectl /usr/local/bin/
RUN install --directory --owner=65532 --group=65532 /var/lib/ringcache
USER 65532:65532
ENV RINGCACHE_LISTEN=0.0.0.0:7400 RINGCACHE_DATA_DIR=/var/lib/ringcache
VOLUME /var/lib/ringcache
EXPOSE 7400 7401 7402 6379 6380
ENTRYPOINT ["ringcache"]
