apiVersion: apps/v1
kind: Deployment
metadata:
  name: perdure
  labels:
    app.kubernetes.io/name: perdure
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: perdure
      app.kubernetes.io/component: worker
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  template:
    metadata:
      labels:
        app.kubernetes.io/name: perdure
        app.kubernetes.io/component: worker
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # they would be PERDURE_* variables
      # The pause below, PERDURE_GRACE, the last commit, and 45 s for an OAuth refresh in flight.
      terminationGracePeriodSeconds: 80
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: perdure
              app.kubernetes.io/component: worker
      # It does nothing unless the schema is behind, and any number may try at once. A Job would not do: it cannot be
      # changed, so the next release could not be applied while it exists.
      initContainers:
        - name: migrate
          image: perdure-worker
          args: [migrate]
          envFrom:
            - secretRef:
                name: perdure
            # If the workers' role may not change the schema, put the owner's URL in this one. The last one wins.
            - secretRef:
                name: perdure-owner
                optional: true
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
      containers:
        - name: worker
          image: perdure-worker
          args: [worker, --no-migrate, "--metrics=:9464", "--http=:8787"]
          envFrom:
            - configMapRef:
                name: perdure
            - secretRef:
                name: perdure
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
          # At the memory limit the whole container is killed, so it is more than the slots times PERDURE_MEMORY_LIMIT.
          # There is no CPU limit, since throttling would delay heartbeats.
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 5Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: tmp
              mountPath: /tmp
      volumes:
        - name: tmp
          emptyDir:
            sizeLimit: 20Gi # the slots times PERDURE_SPILL_LIMIT, and the tables that they work on
