{{- define "perdure.name" -}}
{{- $name := contains "perdure" .Release.Name | ternary .Release.Name (printf "%s-perdure" .Release.Name) -}}
{{- $name | trunc 63 | trimSuffix "-" | quote -}}
{{- end -}}

{{- define "perdure.metadata" -}}
name: {{ include "perdure.name" . }}
namespace: {{ quote .Release.Namespace }}
labels:
  app.kubernetes.io/name: perdure
  app.kubernetes.io/instance: {{ quote .Release.Name }}
  app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{/* A Deployment's selector cannot be changed, so this holds nothing that an upgrade may change. */}}
{{- define "perdure.selector" -}}
app.kubernetes.io/name: perdure
app.kubernetes.io/instance: {{ quote .Release.Name }}
app.kubernetes.io/component: worker
{{- end -}}

{{/* Helm reads a file's whole numbers as floats, and would print 20260101 as 2.0260101e+07. */}}
{{- define "perdure.text" -}}
{{- if kindIs "float64" . }}{{ int64 . }}{{ else }}{{ . }}{{ end -}}
{{- end -}}

{{- define "perdure.image" -}}
{{- if .digest }}{{ .repository }}@{{ .digest }}{{ else }}{{ .repository }}:{{ include "perdure.text" .tag }}{{ end -}}
{{- end -}}

{{- define "perdure.unprivileged" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities:
  drop: [ALL]
{{- end -}}
