apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {name: decoder}
spec:
  scaleTargetRef: {name: decoder}
  minReplicaCount: 1  # with none, /healthz fails and an alert fires
  maxReplicaCount: 16
  advanced:
    # The sum of the triggers' names, as field_1 + field_2. Without it, only the largest backlog would count.
    scalingModifiers:
      formula: field_1
      target: "8"  # waiting frames for each decoder
  triggers:
    # One for each instrument. Finished frames are deleted, so the stream's length is the backlog.
    # Give no consumerGroup: KEDA would then count only the frames that the decoders hold.
    - type: redis-streams
      name: field_1
      metadata:
        address: bus.unlap.svc:6379
        stream: "unlap:{field-1}:raw"
      authenticationRef: {name: bus}
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata: {name: bus}
spec:
  secretTargetRef:
    - {parameter: password, name: unlap, key: BUS_PASSWORD}
