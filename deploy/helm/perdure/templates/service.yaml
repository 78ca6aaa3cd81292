# Webhooks, the API and the web page. Put an Ingress with TLS in front of it.
apiVersion: v1
kind: Service
metadata:
  {{- include "perdure.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "perdure.selector" . | nindent 4 }}
  ports:
    - name: http
      port: 80
      targetPort: http
