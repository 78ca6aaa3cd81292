# From the top of the checkout: docker build -f deploy/docker/Dockerfile --build-arg APP=path/to/app -t my-worker .

FROM python:3.13-slim AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY worker worker
RUN python -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir ".[data,otel,s3]"
ARG APP=examples/order
COPY ${APP} /app
RUN if [ -f /app/requirements.txt ]; then /opt/venv/bin/pip install --no-cache-dir -r /app/requirements.txt; fi

FROM python:3.13-slim
RUN apt-get update && apt-get install -y --no-install-recommends tini && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-create-home perdure
COPY --from=build /opt/venv /opt/venv
COPY --from=build /app /app
WORKDIR /app
ENV PATH=/opt/venv/bin:$PATH PERDURE_APPS=app.py PERDURE_METRICS=:9464

# A number, so that Kubernetes can tell that it is not root. It writes only to /tmp, so the root can be read-only.
USER 10001:10001
EXPOSE 9464 8787
HEALTHCHECK CMD ["python", "-c", "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:9464/healthz')"]
# tini reaps what steps leave behind, and passes SIGTERM to the daemon alone.
ENTRYPOINT ["tini", "--", "perdure"]
CMD ["worker"]
