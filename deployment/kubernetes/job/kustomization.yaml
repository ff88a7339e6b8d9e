# Do not add a namePrefix: it would not reach the dask.org/cluster-name selector.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - job.yaml
images:
  - name: bsde-pipeline
    newName: bsde-pipeline  # where you pushed the image
    newTag: "0.1.0"
configMapGenerator:
  - name: bsde-problem
    files: [problem.toml]
configurations:
  - names.yaml
