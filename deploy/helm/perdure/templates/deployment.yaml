apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "perdure.metadata" . | nindent 2 }}
spec:
  {{- if not .Values.keda.enabled }}
  replicas: {{ int .Values.replicas }}
  {{- end }}
  selector:
    matchLabels:
      {{- include "perdure.selector" . | nindent 6 }}
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  template:
    metadata:
      labels:
        {{- include "perdure.selector" . | nindent 8 }}
      annotations:
        # A worker reads its settings once, so a change of them must replace the pods.
        checksum/settings: {{ include (print .Template.BasePath "/config-map.yaml") . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # they would be PERDURE_* variables
      # The pause below, the grace, the last commit, and 45 s for an OAuth refresh in flight.
      terminationGracePeriodSeconds: {{ add .Values.graceSeconds 60 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      {{- range $field, $value := pick .Values "serviceAccountName" "nodeSelector" "tolerations" "affinity" }}
      {{- if $value }}
      {{- dict $field $value | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "perdure.selector" . | nindent 14 }}
      {{- if .Values.migration.enabled }}
      initContainers:
        - name: migrate
          image: {{ include "perdure.image" .Values.image | quote }}
          args: [migrate]
          envFrom:
            - secretRef:
                name: {{ quote .Values.secret }}
            {{- with .Values.migration.ownerSecret }}
            - secretRef: # the last one wins
                name: {{ quote . }}
                optional: true
            {{- end }}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 256Mi}
          securityContext:
            {{- include "perdure.unprivileged" . | nindent 12 }}
      {{- end }}
      containers:
        - name: worker
          image: {{ include "perdure.image" .Values.image | quote }}
          args: [worker, --no-migrate, "--metrics=:9464", "--http=:8787"]
          envFrom:
            - configMapRef:
                name: {{ include "perdure.name" . }}
            - secretRef:
                name: {{ quote .Values.secret }}
          ports:
            - name: metrics
              containerPort: 9464
            - name: http
              containerPort: 8787
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 90
          # It stays healthy while the database is down, which no restart would fix.
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            preStop: # so that the Service stops sending webhooks before the port closes
              exec:
                command: [sleep, "5"]
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            {{- include "perdure.unprivileged" . | nindent 12 }}
          volumeMounts:
            - name: tmp
              mountPath: /tmp
      volumes:
        - name: tmp
          emptyDir:
            sizeLimit: {{ quote .Values.tmpSize }}
