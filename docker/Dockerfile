# From the project's root:  docker build -f docker/Dockerfile -t mries:local .
# Every dependency has wheels for amd64 and arm64, so neither needs a compiler.
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY messages messages
COPY edge_agent edge_agent
COPY cloud_broker cloud_broker
COPY sim sim
COPY mries mries
RUN python -m venv /opt/mries && /opt/mries/bin/pip install --no-cache-dir --only-binary :all: .

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --create-home mries
COPY --from=build /opt/mries /opt/mries
ENV PATH=/opt/mries/bin:$PATH
USER 10001
WORKDIR /home/mries
CMD ["mries", "--help"]
