apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - deployment.yaml
  - service.yaml
  - disruption-budget.yaml

components:
  - keda # without KEDA, take this out and give the Deployment `replicas`
  - monitoring # needs the Prometheus Operator

# The image that you built from deploy/docker/Dockerfile.
images:
  - name: perdure-worker
    newName: my-worker
    newTag: "1"

# Every flag of `perdure worker` can be set here. PERDURE_DATABASE_URL goes in a Secret called `perdure`.
configMapGenerator:
  - name: perdure
    literals:
      - PERDURE_SLOTS=8
      - PERDURE_SHARED_PROCESSES=1 # the cores that a pod requests; the default is all of the node's
      - PERDURE_MEMORY_LIMIT=512MB
      - PERDURE_SPILL_LIMIT=1GB
      - PERDURE_GRACE=20s
      - PERDURE_RETENTION=30d # finished runs are deleted for good after this long
