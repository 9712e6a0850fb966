# All of ../kubernetes, with a cluster of three primaries and their replicas as the bus.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: unlap
resources: [../kubernetes, create.yaml]
patches:
  - target: {kind: StatefulSet, name: bus}
    path: nodes.yaml
  # With no address of its own, the service names every node, and each one as bus-0.bus and so on.
  - target: {kind: Service, name: bus}
    patch: |
      - {op: add, path: /spec/clusterIP, value: None}
  # Repeat the last two lines for each trigger of ../kubernetes/scaling.yaml, with its number in place of 0.
  - target: {kind: ScaledObject, name: decoder}
    patch: |
      - {op: replace, path: /spec/triggers/0/type, value: redis-cluster-streams}
      - {op: move, from: /spec/triggers/0/metadata/address, path: /spec/triggers/0/metadata/addresses}
