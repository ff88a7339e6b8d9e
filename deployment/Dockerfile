# One image for the scheduler, the workers and the coordinator. Build it from the top of the repository:
#   docker build -f deployment/Dockerfile -t bsde-pipeline .
FROM python:3.12-slim

COPY pyproject.toml README.md /source/
COPY bsde_pipeline /source/bsde_pipeline
COPY pipelines/problems /source/pipelines/problems
RUN pip install --no-cache-dir "/source[dashboard,gateway,plot,s3]" && rm -r /source

# Kernels are compiled for the CPU that they run on, so the cache is filled at run time, by whatever user that is.
ENV NUMBA_CACHE_DIR=/tmp/numba \
    OMP_NUM_THREADS=1 \
    DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES=10

RUN useradd --create-home --uid 1000 bsde
USER 1000
WORKDIR /home/bsde
CMD ["bsde", "--help"]
