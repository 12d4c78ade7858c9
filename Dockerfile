FROM python:3.12-slim

COPY pyproject.toml README.md /source/
COPY store /source/store
COPY incremental /source/incremental
COPY stream /source/stream
COPY evaluation /source/evaluation
COPY web /source/web
COPY cli /source/cli
RUN pip install --no-cache-dir /source && rm -r /source \
    && useradd --uid 10001 --create-home ripplerec \
    && install --directory --owner ripplerec /state

USER 10001
ENV HOME=/home/ripplerec RIPPLEREC_STATE=/state
# The compiled kernels are cached in the image, so that a worker and `serve` have them at once.
RUN python -c "from ripplerec.store.compiled.routines import compiled_routines; compiled_routines()"
RUN python -c "from ripplerec.stream.warm_up import compile_worker_kernels; compile_worker_kernels()"

VOLUME /state
ENTRYPOINT ["ripplerec"]
CMD ["worker"]
