# One image for every role. Build it from the repository's root: docker build -f deploy/Dockerfile -t unlap .
FROM python:3.13-slim AS build
WORKDIR /src
COPY pyproject.toml constraints.txt hatch_build.py README.md LICENSE ./
COPY shared shared
COPY services services
COPY dashboard dashboard
RUN python -m venv /opt/unlap \
 && UNLAP_COMPILE=0 /opt/unlap/bin/pip wheel --no-cache-dir --no-deps --wheel-dir dist . \
 && /opt/unlap/bin/pip install --no-cache-dir --constraint constraints.txt "$(ls dist/*.whl)[scpi]" \
 && /opt/unlap/bin/unlap compile

FROM python:3.13-slim
COPY --from=build /opt/unlap /opt/unlap
RUN install -d -o 10001 -g 10001 /data /cache
# Each service is one core's work. On another processor, the kernels' machine code is made anew in /cache.
ENV PATH=/opt/unlap/bin:$PATH \
    HOME=/cache \
    NUMBA_CACHE_DIR=/cache \
    OPENBLAS_NUM_THREADS=1 \
    UNLAP_DATA=/data \
    UNLAP_NO_BROWSER=1
USER 10001:10001
WORKDIR /data
EXPOSE 5006
ENTRYPOINT ["unlap"]
CMD ["demo", "--host", "0.0.0.0"]
