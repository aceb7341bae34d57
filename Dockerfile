# Any Debian-like image with python3 (3.11 or newer) and its venv module will do.
ARG BASE=python:3.11-slim

FROM ${BASE} AS common
# numba keys its cache by the CPU. Left alone, it would compile for the build machine's.
ARG CPU=generic
ENV PATH=/opt/streamsvc/bin:$PATH \
    NUMBA_CPU_NAME=${CPU} \
    NUMBA_CPU_FEATURES=""

FROM common AS build
ARG EXTRAS=cluster
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY drivers drivers
COPY models models
COPY streamsvc streamsvc
RUN python3 -m venv /opt/streamsvc && /opt/streamsvc/bin/pip install --no-cache-dir ".[${EXTRAS}]"
WORKDIR /opt/streamsvc
COPY deploy/image/best_cpu.sh deploy/image/compile_kernels.py deploy/image/entrypoint.sh \
    deploy/image/healthcheck.py ./
RUN export NUMBA_CACHE_DIR=/opt/streamsvc/kernels \
    && bin/python compile_kernels.py \
    && NUMBA_CPU_NAME=$(sh best_cpu.sh) bin/python compile_kernels.py \
    && chmod -R a+rX /opt/streamsvc

FROM common
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp streamsvc \
    && install -d -o streamsvc -g streamsvc /data
COPY --from=build /opt/streamsvc /opt/streamsvc
ENV NUMBA_CACHE_DIR=/tmp/kernels \
    STREAMSVC_DATA=/data \
    STREAMSVC_HOST=0.0.0.0
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 1883 8000
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s CMD ["python", "/opt/streamsvc/healthcheck.py"]
ENTRYPOINT ["sh", "/opt/streamsvc/entrypoint.sh"]
CMD ["serve"]
