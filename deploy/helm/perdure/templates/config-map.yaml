{{- if hasKey .Values.env "PERDURE_GRACE" }}
{{- fail "Set graceSeconds in place of env.PERDURE_GRACE, so that a pod's time to stop follows it." }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "perdure.metadata" . | nindent 2 }}
data:
  PERDURE_GRACE: {{ int .Values.graceSeconds }}s
  {{- range $name, $value := .Values.env }}
  {{- if not (kindIs "invalid" $value) }}
  {{ quote $name }}: {{ include "perdure.text" $value | toJson }}
  {{- end }}
  {{- end }}
