# From the repository's root: docker build -f docker/Dockerfile -t oftener:0.2.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out

FROM python:3.12-slim-bookworm AS onnx-runtime
RUN pip install --no-cache-dir --no-deps --target /wheel onnxruntime==1.24.4 \
    && cp /wheel/onnxruntime/capi/libonnxruntime.so.1.24.4 /libonnxruntime.so

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/bin/oftener /usr/local/bin/
COPY --from=onnx-runtime /libonnxruntime.so /usr/local/lib/
COPY --from=onnx-runtime /wheel/onnxruntime/LICENSE /wheel/onnxruntime/ThirdPartyNotices.txt /usr/share/doc/onnxruntime/
COPY LICENSE /usr/share/doc/oftener/
# A new named volume takes its owner from the directory that it covers.
RUN install -d -o 65532 -g 65532 /var/lib/oftener /run/oftener
ENV ORT_DYLIB_PATH=/usr/local/lib/libonnxruntime.so
WORKDIR /var/lib/oftener
USER 65532:65532
# The last is Redis's protocol, which OFTENER_REDIS_LISTEN=0.0.0.0:6379 turns on.
EXPOSE 7411 7412 6379
ENTRYPOINT ["oftener"]
CMD ["serve", "--listen", "0.0.0.0:7411", "--admin-listen", "0.0.0.0:7412", "--data-dir", "/var/lib/oftener/data"]
