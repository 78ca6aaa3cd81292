{{- if .Values.keda.enabled }}
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  {{- include "perdure.metadata" . | nindent 2 }}
spec:
  scaleTargetRef:
    name: {{ include "perdure.name" . }}
  minReplicaCount: {{ int .Values.keda.minReplicas }}
  maxReplicaCount: {{ int .Values.keda.maxReplicas }}
  triggers:
    - type: postgresql
      authenticationRef:
        name: {{ include "perdure.name" . }}
      metadata:
        # The backlog that a free slot could take, and the runs that are in a slot.
        query: SELECT perdure.demand()
        # For each replica: three quarters of its slots, of which a worker has 16 by default.
        targetQueryValue: {{ div (mul 3 (.Values.env.PERDURE_SLOTS | default 16)) 4 | max 1 | quote }}
    # The same for flows with isolation="shared". Whichever trigger asks for more replicas decides.
    - type: postgresql
      authenticationRef:
        name: {{ include "perdure.name" . }}
      metadata:
        query: SELECT perdure.shared_demand()
        targetQueryValue: {{ div (mul 3 (.Values.env.PERDURE_SHARED_SLOTS | default 1000)) 4 | max 1 | quote }}
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  {{- include "perdure.metadata" . | nindent 2 }}
spec:
  secretTargetRef:
    - parameter: connection
      name: {{ quote .Values.secret }}
      key: PERDURE_DATABASE_URL
{{- end }}
