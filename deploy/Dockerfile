# Build from the repository's root: docker build -f deploy/Dockerfile -t aff-onboard .
FROM python:3.12-slim AS build
COPY pyproject.toml README.md /src/
COPY aff_onboard /src/aff_onboard
COPY simulator /src/simulator
COPY aff_ground /src/aff_ground
RUN python -m venv /opt/aff && /opt/aff/bin/pip install --no-cache-dir /src

FROM python:3.12-slim
COPY --from=build /opt/aff /opt/aff
COPY deploy/formation.toml /etc/aff/formation.toml
RUN useradd --system aff && install -d -o aff /var/lib/aff /etc/aff/keys
ENV PATH=/opt/aff/bin:$PATH
USER aff
ENTRYPOINT ["aff"]
CMD ["run"]
