# From the project's root:  docker build -f docker/Dockerfile -t mries:local .
# Any Debian image with Python 3.11 or later, its venv module and libstdc++6 will do.
ARG BASE_IMAGE=python:3.13-slim-trixie

# A stage of its own, so that the dependencies are installed again only when their list changes.
FROM ${BASE_IMAGE} AS requirements
COPY pyproject.toml /
RUN python3 -c "import tomllib; print(*tomllib.load(open('/pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
    > /requirements.txt

FROM ${BASE_IMAGE}
RUN useradd --uid 10001 --create-home mries && python3 -m venv /opt/mries
ENV PATH=/opt/mries/bin:$PATH
COPY --from=requirements /requirements.txt /opt/mries/
# Every dependency has wheels for amd64 and arm64, so neither needs a compiler.
# The imports fail the build, and not every container, if the base lacks a library.
RUN pip install --no-cache-dir --only-binary :all: --requirement /opt/mries/requirements.txt \
    && python -c "import clarabel, highspy, numpy, pyscipopt, scipy"
RUN --mount=type=bind,target=/source,rw pip install --no-cache-dir --no-deps /source
USER 10001
WORKDIR /home/mries
CMD ["mries", "--help"]
