# It runs on the cluster in ../cluster: apply that first.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - sweep.yaml
images:
  - name: bsde-pipeline
    newName: bsde-pipeline  # where you pushed the image
    newTag: "0.1.0"
configMapGenerator:
  - name: bsde-sweep
    files: [problem.toml]
configurations:
  - names.yaml
