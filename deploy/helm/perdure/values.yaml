# The image that you built from deploy/docker/Dockerfile, which holds your app.
image:
  repository: my-worker
  tag: "1"
  digest: "" # such as sha256:…; it takes the place of the tag
  pullSecrets: [] # names of Secrets

# A Secret that you make, with PERDURE_DATABASE_URL and whatever else must stay secret.
secret: perdure

# Each pod runs `perdure migrate` before its worker starts. Turn that off if you migrate in another way.
migration:
  enabled: true
  # If the workers' role may not change the schema, put the owner's PERDURE_DATABASE_URL in this Secret.
  ownerSecret: perdure-owner

replicas: 2 # unless KEDA decides

# Steps in flight get this long after SIGTERM. A pod gets 60 s more before it is killed.
graceSeconds: 20

# Every other flag of `perdure worker` can be set here, and so can your app's variables. null takes one out.
env:
  PERDURE_SLOTS: 8
  PERDURE_SHARED_PROCESSES: 1 # the cores that a pod requests; the default is all of the node's
  PERDURE_MEMORY_LIMIT: 512MB
  PERDURE_SPILL_LIMIT: 1GB
  PERDURE_RETENTION: 30d # finished runs are deleted for good after this long

# At the memory limit the whole container is killed, so it is more than the slots times PERDURE_MEMORY_LIMIT.
# There is no CPU limit, since throttling would delay heartbeats.
resources:
  requests: {cpu: "1", memory: 2Gi}
  limits: {memory: 5Gi}

tmpSize: 20Gi # the slots times PERDURE_SPILL_LIMIT, and the tables that they work on

serviceAccountName: "" # for a cloud's workload identity, as for S3
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}

# It needs KEDA, which connects from its own namespace, so the URL needs the database's full name.
keda:
  enabled: false
  minReplicas: 2 # never 0: it is workers that fire timers and triggers, and take webhooks
  maxReplicas: 10 # mind Postgres's max_connections

# It needs the Prometheus Operator.
podMonitor:
  enabled: false
  interval: 15s
  labels: {} # by which your Prometheus selects monitors
