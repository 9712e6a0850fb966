apiVersion: apps/v1
kind: StatefulSet
metadata: {name: bus}
spec:
  serviceName: bus
  replicas: 1
  selector: {matchLabels: {app: bus}}
  template:
    metadata: {labels: {app: bus}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: bus
          image: valkey/valkey:9.1
          args:
            - valkey-server
            - --requirepass
            - $(BUS_PASSWORD)
            - --appendonly
            - "yes"
            - --save
            - ""
            - --maxmemory
            - 1gb
            - --maxmemory-policy
            - noeviction
          env:
            - {name: BUS_PASSWORD, valueFrom: {secretKeyRef: {name: unlap, key: BUS_PASSWORD}}}
          ports: [{containerPort: 6379}]
          readinessProbe: {tcpSocket: {port: 6379}}
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 3Gi}  # rewriting its log takes a forked copy
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: [{name: data, mountPath: /data}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 8Gi}}
---
apiVersion: v1
kind: Service
metadata: {name: bus}
spec:
  selector: {app: bus}
  ports: [{port: 6379}]
