- {op: replace, path: /spec/replicas, value: 6}
- op: add
  path: /spec/template/spec/topologySpreadConstraints
  value:
    - maxSkew: 1
      topologyKey: kubernetes.io/hostname
      whenUnsatisfiable: ScheduleAnyway
      labelSelector: {matchLabels: {app: bus}}
- {op: add, path: /spec/template/spec/containers/0/args/-, value: --masterauth}
- {op: add, path: /spec/template/spec/containers/0/args/-, value: $(BUS_PASSWORD)}
- {op: add, path: /spec/template/spec/containers/0/args/-, value: --cluster-enabled}
- {op: add, path: /spec/template/spec/containers/0/args/-, value: "yes"}
- {op: add, path: /spec/template/spec/containers/0/args/-, value: --cluster-node-timeout}
- {op: add, path: /spec/template/spec/containers/0/args/-, value: "5000"}
# A pod that starts again has a new address, which it must tell in place of the one that it has stored.
- op: add
  path: /spec/template/spec/containers/0/env/-
  value: {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
- {op: add, path: /spec/template/spec/containers/0/args/-, value: --cluster-announce-ip}
- {op: add, path: /spec/template/spec/containers/0/args/-, value: $(POD_IP)}
