# From the repository's root: docker build -f deploy/Dockerfile -t crowdsource-survey .
FROM python:3.11-slim

WORKDIR /opt/crowdsource
COPY pyproject.toml README.md ./
COPY crowdsource_core crowdsource_core
COPY flows flows
RUN pip install --no-cache-dir '.[s3]'
COPY deploy/*.sh /usr/local/bin/

# Compose runs the image as the owner of the runs folder, who has no home in it.
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba PREFECT_SERVER_UI_STATIC_DIRECTORY=/tmp/prefect-ui DO_NOT_TRACK=1
USER 1000
WORKDIR /tmp
CMD ["crowdsource", "--help"]
