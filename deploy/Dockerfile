# The image of the scheduler's and workers' pods. From the top of the checkout:
#   docker build --file deploy/Dockerfile --build-arg PYTHON=3.13 --tag nbdask:1.2.0 .
# PYTHON must be the version that runs the command.
ARG PYTHON=3.13
FROM python:${PYTHON}-slim

COPY pyproject.toml README.md LICENSE /source/
COPY nbdask /source/nbdask
COPY deploy /source/deploy
RUN pip install --no-cache-dir "/source[frames,s3]" && rm -r /source && useradd --create-home --uid 1000 nbdask

USER 1000
WORKDIR /home/nbdask
