# Joins the nodes the first time, and then ends. It is tried again until all six have started.
apiVersion: batch/v1
kind: Job
metadata: {name: bus-create}
spec:
  backoffLimit: 30
  template:
    spec:
      restartPolicy: OnFailure
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 999, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: bus-create
          image: valkey/valkey:9.1
          args:
            - sh
            - -c
            - >-
              valkey-cli --cluster check bus-0.bus:6379 ||
              valkey-cli --cluster create bus-0.bus:6379 bus-1.bus:6379 bus-2.bus:6379
              bus-3.bus:6379 bus-4.bus:6379 bus-5.bus:6379 --cluster-replicas 1 --cluster-yes
          env:
            - {name: REDISCLI_AUTH, valueFrom: {secretKeyRef: {name: unlap, key: BUS_PASSWORD}}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
