# No run is lost without it. It keeps webhooks answered while nodes are drained.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "perdure.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  # While the database is down no pod is ready, and that must not block a drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "perdure.selector" . | nindent 6 }}
