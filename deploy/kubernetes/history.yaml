# The recorder and the dashboard share one SQLite file, which works only on one machine: so, one pod.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: history}
spec:
  serviceName: dashboard
  replicas: 1
  selector: {matchLabels: {app: history}}
  template:
    metadata: {labels: {app: history}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      volumes: [{name: scratch, emptyDir: {}}]
      containers:
        - name: recorder
          image: unlap
          args: [run, recorder]
          env:
            - {name: BUS_PASSWORD, valueFrom: {secretKeyRef: {name: unlap, key: BUS_PASSWORD}}}
            - {name: UNLAP_REDIS, value: "redis://:$(BUS_PASSWORD)@bus:6379"}
            - {name: UNLAP_LOG_FORMAT, value: json}
          resources: {requests: {cpu: 100m, memory: 256Mi}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /cache}
            - {name: scratch, mountPath: /tmp}
            - {name: data, mountPath: /data}
        - name: dashboard
          image: unlap
          args: [run, dashboard, --host, 0.0.0.0]
          env:
            - {name: BUS_PASSWORD, valueFrom: {secretKeyRef: {name: unlap, key: BUS_PASSWORD}}}
            - {name: UNLAP_REDIS, value: "redis://:$(BUS_PASSWORD)@bus:6379"}
            - {name: UNLAP_LOG_FORMAT, value: json}
            - {name: UNLAP_PASSWORD, valueFrom: {secretKeyRef: {name: unlap, key: UNLAP_PASSWORD}}}
          ports: [{containerPort: 5006}]
          # Not /healthz, which fails when any service does: that is when the dashboard is needed most.
          readinessProbe: {tcpSocket: {port: 5006}}
          resources: {requests: {cpu: 250m, memory: 512Mi}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /cache}
            - {name: scratch, mountPath: /tmp}
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 20Gi}}
---
apiVersion: v1
kind: Service
metadata: {name: dashboard}
spec:
  selector: {app: history}
  ports: [{port: 5006}]
