# Untried: this file has never been built. docs/recipes.md shows how to run it.
FROM rust:1-trixie AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bin rangewatch

FROM debian:trixie-slim
# Webhooks and brokers need the root certificates, and --timezone the zones.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates tzdata \
    && rm -r /var/lib/apt/lists/* \
    && install -d -o 10001 /data
COPY --from=build /source/target/release/rangewatch /usr/local/bin/
USER 10001
ENV RANGEWATCH_TCP=0.0.0.0:7450 RANGEWATCH_HTTP=0.0.0.0:7451 RANGEWATCH_DATA=/data
VOLUME /data
EXPOSE 7450 7451
ENTRYPOINT ["rangewatch"]
CMD ["serve"]
