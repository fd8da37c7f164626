# One image for the client, the scheduler and the workers. From the top of a clone:
#
#     docker build -f deploy/Dockerfile -t fpfpipe .
#     docker run --rm --user "$(id -u)" -v "$PWD:/data" fpfpipe fpfpipe run exposures -o field.fpf

FROM python:3.12-slim AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY pipeline pipeline
COPY stages stages
RUN python -m venv /opt/fpfpipe && /opt/fpfpipe/bin/pip install --no-cache-dir ".[s3]"
# For the CPU that builds the image, and in a portable form for the others.
RUN /opt/fpfpipe/bin/fpfpipe compile /opt/fpfpipe/kernels

FROM python:3.12-slim
COPY --from=build /opt/fpfpipe /opt/fpfpipe
ENV PATH=/opt/fpfpipe/bin:$PATH
ENV FPFPIPE_KERNELS=/opt/fpfpipe/kernels
# The install is read-only, so any kernel that it lacks goes under the home folder, which any user can write.
ENV HOME=/tmp
# With the value that Dask's nanny would set, glibc faults every array's memory in anew.
ENV MALLOC_TRIM_THRESHOLD_=33554432
ENV MALLOC_MMAP_THRESHOLD_=16777216
USER 10001:10001
WORKDIR /data
CMD ["fpfpipe", "--help"]
