# The image of compose.yaml's controller and fabric. Any Debian image with Python 3.11 or later will do.
ARG PYTHON_IMAGE=python:3.11.13-slim-bookworm

FROM ${PYTHON_IMAGE} AS build
WORKDIR /source
RUN python3 -m venv /opt/pecmp
# Dependencies first, so that a change to the code leaves their layer alone.
COPY pyproject.toml constraints.txt ./
RUN python3 -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' >requirements.txt \
    && /opt/pecmp/bin/pip install --no-cache-dir --constraint constraints.txt --requirement requirements.txt
COPY . .
RUN /opt/pecmp/bin/pip install --no-cache-dir --no-deps .

FROM ${PYTHON_IMAGE}
RUN dpkg --status libbpf1 iputils-ping >/dev/null 2>&1 || { apt-get update \
    && apt-get install --yes --no-install-recommends libbpf1 iputils-ping \
    && rm -rf /var/lib/apt/lists/*; }
RUN install --directory --owner 65534 --group 65534 /var/lib/pecmp
COPY --from=build /opt/pecmp /opt/pecmp
COPY deploy/compose/bin/ /opt/pecmp/bin/
ENV PATH=/opt/pecmp/bin:$PATH LANG=C.UTF-8
CMD ["pecmp", "--help"]
