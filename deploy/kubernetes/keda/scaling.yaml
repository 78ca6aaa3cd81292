apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: perdure
  labels:
    app.kubernetes.io/name: perdure
spec:
  scaleTargetRef:
    name: perdure
  # Never 0: it is workers that fire timers and triggers, and take webhooks.
  minReplicaCount: 2
  maxReplicaCount: 10 # mind Postgres's max_connections
  triggers:
    - type: postgresql
      authenticationRef:
        name: perdure
      metadata:
        # The backlog that a free slot could take, and the runs that are in a slot.
        query: SELECT perdure.demand()
        targetQueryValue: "6" # for each replica: a little under PERDURE_SLOTS
    # The same for flows with isolation="shared". Whichever trigger asks for more replicas decides.
    - type: postgresql
      authenticationRef:
        name: perdure
      metadata:
        query: SELECT perdure.shared_demand()
        targetQueryValue: "750" # a little under PERDURE_SHARED_SLOTS, which is 1,000 by default
---
# KEDA connects from its own namespace, so the URL needs the database's full name.
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  name: perdure
  labels:
    app.kubernetes.io/name: perdure
spec:
  secretTargetRef:
    - parameter: connection
      name: perdure
      key: PERDURE_DATABASE_URL
