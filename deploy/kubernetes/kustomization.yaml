# It needs KEDA, and a secret named unlap: see docs/how-to/deploying.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: unlap
resources: [bus.yaml, workers.yaml, history.yaml, scaling.yaml]
images:
  - name: unlap
    newName: your-registry/unlap  # where you pushed the image
    newTag: "0.2.0"
